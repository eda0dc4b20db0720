"""One target's optimization problem, with the solver's settings taken from the problem."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.losses import LeastSquares, Likelihood, Loss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.likelihood.workers import stop_if_interrupted
from bayes_hawkes.penalized.newton import Objective, Solution, solve
from bayes_hawkes.penalized.terms import Separable

QUADRATURE_GOAL = 0.25  # standard errors
_FINEST_LEVEL = 4


def tolerance() -> float:
    """How closely the optimality conditions must hold, in standard errors, at the current precision."""
    return 1e-6 if jax.config.jax_enable_x64 else 3e-3


class Target(NamedTuple):
    problem: Problem
    index: int
    scales: Scales
    loss: Loss

    @classmethod
    def of(cls, problem: Problem, index: int, loss: str = "likelihood", level: int = 0) -> "Target":
        if loss == "likelihood":
            return cls.from_design(problem, index, problem.design(index, level))
        moments = moment(problem, index)  # first, as the Gram matrix may need every target's
        squares = LeastSquares(gram_matrix(problem, index), moments, problem.rates[index])
        return cls(problem, index, target_scales(problem, index), jax.device_put(squares))

    @classmethod
    def from_design(cls, problem: Problem, index: int, design: Design) -> "Target":
        scales = target_scales(problem, index)
        return cls(problem, index, scales, Likelihood(design, scales.rest))

    def restricted(self, blocks: np.ndarray) -> "Target":
        """The same target with edges held at zero outside `blocks`, which broadcasts to (block, basis)."""
        free = self.scales.free & self.problem.columns.join(True, True, blocks)
        return self._replace(scales=self.scales._replace(free=free))

    def objective(self, **changes: Any) -> Objective:
        """The unpenalized objective, with any fields replaced."""
        columns, scales = self.problem.columns, self.scales
        nothing = np.zeros((columns.n_blocks, columns.n_basis))
        term, signed = Separable(nothing, nothing), np.bool_(self.problem.link.signed)
        plain = Objective(
            self.loss, term, 0.0, 0 * scales.unit, scales.rest, scales.free, scales.unit, signed
        )
        return plain._replace(**changes | {"strength": np.float64(changes.get("strength", 0.0))})

    def solve(
        self, start: np.ndarray | None = None, *, within: float | None = None, **changes: Any
    ) -> Solution:
        """Minimize `objective(**changes)`. A looser `within` than `tolerance()` suits a search."""
        stop_if_interrupted()
        objective, within = self.objective(**changes), max(within or 0.0, tolerance())
        losses = [self.loss]
        if isinstance(self.loss, Likelihood) and self.loss.design.has_corners:
            # Newton needs curvature, so the corner is rounded, and less so at each stage.
            widths = [0.1] * (start is None) + [0.01] + [0.001] * (within == tolerance())
            rate = self.problem.rates[self.index]
            losses = [self.loss._replace(design=self.loss.design.rounded(width * rate)) for width in widths]
        point = self.scales.rest if start is None else start
        for loss in losses:
            solution = jax.device_get(
                solve(self.problem.columns, objective._replace(loss=loss), point, np.float64(within))
            )
            point = solution.coefficients
        if start is not None and not np.isfinite(solution.loss):  # the start made an event impossible
            return self.solve(within=within, **changes)
        return solution

    def pilot(self, start: np.ndarray | None = None, within: float = 0.02) -> Solution:
        """A quick fit under a faint ridge, which is finite and unique whatever the data."""
        return self.solve(start, within=within, precision=self.ridge)

    @property
    def ridge(self) -> np.ndarray:
        return 0.25 / self.scales.unit**2

    def covariance(self, hessian: np.ndarray) -> np.ndarray:
        """The inverse of a Hessian under the pilot's ridge, over the free coefficients."""
        free = self.scales.free
        matrix = np.where(free & free[:, None], hessian, 0.0) + np.diag(self.ridge + 1e-6 * np.diag(hessian))
        root = np.sqrt(np.diag(matrix))
        return np.linalg.inv(matrix / root / root[:, None]) / root / root[:, None] * free


class Settled(NamedTuple):
    """A target whose quadrature is fine enough."""

    target: Target
    level: int
    pilot: Solution
    error: float  # how far a rule twice as fine moves any edge weight, in standard errors


def settle(problem: Problem, index: int) -> Settled:
    """Refine a target's quadrature until its error is small beside the statistical one."""
    level, target = 0, Target.of(problem, index)
    pilot = target.pilot()
    while not problem.exact:
        finer = Target.of(problem, index, level=level + 1)
        check = finer.pilot(pilot.coefficients)
        errors = np.sqrt(np.diag(finer.covariance(check.hessian)))
        shifts = np.abs(check.coefficients - pilot.coefficients) / np.where(errors > 0, errors, np.inf)
        error = float(problem.columns.blocks(shifts).max())
        if error < QUADRATURE_GOAL or level == _FINEST_LEVEL:
            return Settled(target, level, pilot, error)
        level, target, pilot = level + 1, finer, check
    return Settled(target, level, pilot, 0.0)
