"""One target's optimization problem, with the solver's settings taken from the problem."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Values, in_float64
from bayes_hawkes.execution.batching import fetched, kept
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.losses import LeastSquares, LikelihoodLoss, Loss
from bayes_hawkes.likelihood.problem import CORNER, Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.optimize.newton import Objective, Solution, solve
from bayes_hawkes.optimize.proximal import Separable
from bayes_hawkes.optimize.working_set import solve_on_working_set

_ROUGH = 0.03  # standard errors: the tolerance of a pilot


def tolerance() -> float:
    """How closely the optimality conditions must hold, in standard errors, at the current precision."""
    return 1e-6 if in_float64() else 3e-3


class Target(NamedTuple):
    problem: Problem
    node: int
    scales: Scales
    loss: Loss
    level: Level = COARSE

    @classmethod
    def of(cls, problem: Problem, index: int, loss: str = "likelihood", level: Level = COARSE) -> "Target":
        scales = target_scales(problem, index)
        if loss == "likelihood":
            return cls(problem, index, scales, LikelihoodLoss(problem.design(index, level), scales.rest), level)
        moments = moment(problem, index)  # first, as the Gram matrix may need every target's
        rate = problem.rates[index]  # divided out here, so that the solver's Hessian is the matrix itself
        squares = LeastSquares(gram_matrix(problem, index) / rate, moments / rate, np.float64(1.0))
        return cls(problem, index, scales, kept(squares))

    def restricted(self, blocks: Values) -> "Target":
        """The same target with edges held at zero outside `blocks`, which broadcasts to (block, basis)."""
        free = self.scales.free & self.problem.columns.join(True, True, blocks)
        return self._replace(scales=self.scales._replace(free=free))

    def smoothed(self, width: float = CORNER) -> Loss:
        """The loss, with any corner of the ReLU rounded over this share of the mean rate."""
        if not isinstance(self.loss, LikelihoodLoss):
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
        if isinstance(self.loss, LikelihoodLoss) and self.loss.design.has_corners:
            # Newton needs curvature, so the corner is rounded, and less so at each stage.
            widths = [0.1] * (start is None or within >= _ROUGH) + [CORNER] * (within < _ROUGH)
            widths += [0.001] * (within == tolerance())
            losses = [self.smoothed(width) for width in widths]
        point: Point = self.scales.rest if start is None else start

        def newton(columns: Columns, objective: Objective, start: Point) -> Solution:
            return fetched(solve, columns)(objective, start, np.float64(within))

        for loss in losses:
            solution = solve_on_working_set(self.problem.columns, objective._replace(loss=loss), point, newton)
            point = solution.coefficients
        if start is not None and not np.isfinite(solution.loss):  # the start made an event impossible
            return self.solve(within=within, **changes)
        return solution

    def pilot(self, start: Point | None = None, within: float = _ROUGH) -> Solution:
        """A quick fit under a faint ridge, which is finite and unique whatever the data."""
        return self.solve(start, within=within, precision=self.scales.ridge)

    def covariance(self, hessian: Float[Array, "column column"]) -> np.ndarray:
        """The inverse of a Hessian under the pilot's ridge, over the free coefficients."""
        free = self.scales.free
        matrix = np.where(free & free[:, None], hessian, 0.0) + np.diag(self.scales.ridge + 1e-6 * np.diag(hessian))
        root = np.sqrt(np.diag(matrix))
        return np.linalg.inv(matrix / root / root[:, None]) / root / root[:, None] * free
