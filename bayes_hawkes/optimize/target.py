"""One target's optimization problem, with the solver's settings taken from the problem."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Values, in_float64
from bayes_hawkes.execution.batching import batched
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.losses import LeastSquares, Likelihood, Loss, derivatives
from bayes_hawkes.likelihood.problem import RULE_BYTES, Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.optimize.newton import Objective, Solution, solve
from bayes_hawkes.optimize.terms import Separable
from bayes_hawkes.optimize.working_set import solve_on_working_set

QUADRATURE_GOAL = 0.25  # standard errors
_ROUGH = 0.03  # standard errors: the tolerance of a pilot


def tolerance() -> float:
    """How closely the optimality conditions must hold, in standard errors, at the current precision."""
    return 1e-6 if in_float64() else 3e-3


class Target(NamedTuple):
    problem: Problem
    node: int
    scales: Scales
    loss: Loss

    @classmethod
    def of(cls, problem: Problem, index: int, loss: str = "likelihood", level: Level = COARSE) -> "Target":
        if loss == "likelihood":
            return cls.from_design(problem, index, problem.design(index, level))
        moments = moment(problem, index)  # first, as the Gram matrix may need every target's
        squares = LeastSquares(gram_matrix(problem, index), moments, problem.rates[index])
        return cls(problem, index, target_scales(problem, index), jax.device_put(squares))

    @classmethod
    def from_design(cls, problem: Problem, index: int, design: Design) -> "Target":
        scales = target_scales(problem, index)
        return cls(problem, index, scales, Likelihood(design, scales.rest))

    def restricted(self, blocks: Values) -> "Target":
        """The same target with edges held at zero outside `blocks`, which broadcasts to (block, basis)."""
        free = self.scales.free & self.problem.columns.join(True, True, blocks)
        return self._replace(scales=self.scales._replace(free=free))

    def smoothed(self, width: float = 0.01) -> Loss:
        """The loss, with any corner of the ReLU rounded over this share of the mean rate."""
        if not isinstance(self.loss, Likelihood):
            return self.loss
        return self.loss._replace(design=self.loss.design.rounded(width * self.problem.rates[self.node]))

    def objective(self, **changes: Any) -> Objective:
        """The unpenalized objective, with any fields replaced."""
        columns, scales = self.problem.columns, self.scales
        nothing = np.zeros((columns.n_blocks, columns.n_basis))
        term, signed = Separable(nothing, nothing), np.bool_(self.problem.link.signed)
        plain = Objective(self.loss, term, 0.0, 0 * scales.unit, scales.rest, scales.free, scales.unit, signed)
        changes["strength"] = np.float64(changes.get("strength", 0.0))  # one dtype, so one compilation
        return plain._replace(**changes)

    def solve(self, start: Point | None = None, *, within: float | None = None, **changes: Any) -> Solution:
        """Minimize `objective(**changes)`. A looser `within` than `tolerance()` suits a search."""
        stop_if_interrupted()
        objective, within = self.objective(**changes), max(within or 0.0, tolerance())
        losses = [self.loss]
        if isinstance(self.loss, Likelihood) and self.loss.design.has_corners:
            # Newton needs curvature, so the corner is rounded, and less so at each stage.
            widths = [0.1] * (start is None or within >= _ROUGH) + [0.01] * (within < _ROUGH)
            widths += [0.001] * (within == tolerance())
            losses = [self.smoothed(width) for width in widths]
        point: Point = self.scales.rest if start is None else start

        def newton(columns: Columns, objective: Objective, start: Point) -> Solution:
            return jax.device_get(batched(solve, columns)(objective, start, np.float64(within)))

        for loss in losses:
            solution = solve_on_working_set(self.problem.columns, objective._replace(loss=loss), point, newton)
            point = solution.coefficients
        if start is not None and not np.isfinite(solution.loss):  # the start made an event impossible
            return self.solve(within=within, **changes)
        return solution

    def pilot(self, start: Point | None = None, within: float = _ROUGH) -> Solution:
        """A quick fit under a faint ridge, which is finite and unique whatever the data."""
        return self.solve(start, within=within, precision=self.ridge)

    @property
    def ridge(self) -> np.ndarray:
        return 0.25 / self.scales.unit**2

    def covariance(self, hessian: Float[Array, "column column"]) -> np.ndarray:
        """The inverse of a Hessian under the pilot's ridge, over the free coefficients."""
        free = self.scales.free
        matrix = np.where(free & free[:, None], hessian, 0.0) + np.diag(self.ridge + 1e-6 * np.diag(hessian))
        root = np.sqrt(np.diag(matrix))
        return np.linalg.inv(matrix / root / root[:, None]) / root / root[:, None] * free


class Settled(NamedTuple):
    """A target whose quadrature is fine enough."""

    target: Target
    level: Level
    pilot: Solution
    error: float  # the estimated effect of the quadrature on any edge weight, in standard errors


def settle(problem: Problem, index: int) -> Settled:
    """Refine a target's quadrature until its error is small beside the statistical one."""
    level, blocks = COARSE, problem.columns.blocks
    if problem.exact and problem.condenses(
        index
    ):  # condense around the mean rate, so that the first pilot is cheap too
        level = Level(2, tuple(target_scales(problem, index).rest.tolist()))
    target = Target.of(problem, index, level=level)
    pilot = target.pilot()
    if not problem.condenses(index):
        return Settled(target, level, pilot, 0.0)
    covariance, fineness, drift = target.covariance(pilot.hessian), 2, 0.0
    for attempt in range(6):
        errors = _errors(covariance)
        if attempt == 1 and not problem.exact:  # the first pilot is too rough to judge by
            fineness, drift = _fine_enough(problem, index, pilot, covariance)
        level = Level(fineness, tuple(pilot.coefficients.tolist()))
        before, target, previous = target, Target.of(problem, index, level=level), pilot
        pilot = target.pilot(previous.coefficients)
        covariance = target.covariance(pilot.hessian)
        if attempt and (np.abs(pilot.coefficients - previous.coefficients) / errors).max() < 1:
            break
    # Two condensed rules differ in their curvature, and so in the standard errors.
    free, (old, new) = blocks(target.scales.free), (_posterior_errors(each, pilot) for each in (before, target))
    bend = np.abs(blocks(new)[free] / blocks(old)[free] - 1).max(initial=0.0)
    return Settled(target, level, pilot, max(drift, float(bend) / np.sqrt(2)))


def _fine_enough(problem: Problem, index: int, pilot: Solution, covariance: np.ndarray) -> tuple[int, float]:
    """The fineness that meets the goal or else fills the memory, and its error."""
    fineness, coarser = 2, _compensator_gradient(problem, index, Level(1), pilot)
    while True:
        finer = _compensator_gradient(problem, index, Level(fineness), pilot)
        # Halving a rule at least doubles its error's variance, so the difference has at least three times the finer's.
        shifts = np.abs(covariance @ (finer - coarser)) / _errors(covariance) / np.sqrt(3)
        drift = float(problem.columns.blocks(shifts).max())
        if drift < QUADRATURE_GOAL or problem.fine_size(fineness + 1) * finer.nbytes > RULE_BYTES:
            return fineness, drift
        fineness, coarser = fineness + 1, finer


def _posterior_errors(target: Target, pilot: Solution) -> np.ndarray:
    """At the pilot, with the ReLU's corner as blurred as the uncertainty of the intensity makes it."""
    return _errors(target.covariance(np.asarray(derivatives(target.smoothed(0.3), pilot.coefficients)[1])))


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))


def _compensator_gradient(problem: Problem, index: int, level: Level, pilot: Solution) -> np.ndarray:
    _, features, widths = problem.rule(index, level)
    return np.asarray(rates_and_totals(problem.link, features, widths, pilot.coefficients)[2])
