"""A target's optimization problem, and the batch in which several targets of one size are solved at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Scalar, Values, in_float64
from bayes_hawkes.execution.stacks import Stack, for_each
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
    def of(
        cls, problem: Problem, index: int, loss: str = "likelihood", level: Level = COARSE, stacked: Any = None
    ) -> "Target":
        """`stacked` is as for `Problem.design`."""
        scales = target_scales(problem, index)
        if loss == "likelihood":
            return cls(
                problem, index, scales, LikelihoodLoss(problem.design(index, level, stacked), scales.rest), level
            )
        moments = moment(problem, index)  # first, as the Gram matrix may need every target's
        rate = problem.rates[index]  # divided out here, so that the solver's Hessian is the matrix itself
        squares = LeastSquares(gram_matrix(problem, index) / rate, moments / rate, np.float64(1.0))
        return cls(problem, index, scales, jax.device_put(squares))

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
        return Batch.of([self]).solve([start], within, [changes])[0]

    def pilot(self, start: Point | None = None, within: float = _ROUGH) -> Solution:
        """A quick fit under a faint ridge, which is finite and unique whatever the data."""
        return self.solve(start, within=within, precision=self.scales.ridge)

    def covariance(self, hessian: Float[Array, "column column"]) -> np.ndarray:
        """The inverse of a Hessian under the pilot's ridge, over the free coefficients."""
        free = self.scales.free
        matrix = np.where(free & free[:, None], hessian, 0.0) + np.diag(self.scales.ridge + 1e-6 * np.diag(hessian))
        root = np.sqrt(np.diag(matrix))
        return np.linalg.inv(matrix / root / root[:, None]) / root / root[:, None] * free


class Batch(NamedTuple):
    """Targets of one size, whose losses are stacked once and stay on the device."""

    targets: Sequence[Target]
    losses: Stack

    @classmethod
    def of(cls, targets: Sequence[Target]) -> "Batch":
        stack = Stack.of([each.loss for each in targets])
        return cls(targets, stack if len(targets) == 1 else jax.device_put(stack))

    def restricted(self, blocks: Values) -> "Batch":
        return self._replace(targets=[each.restricted(blocks) for each in self.targets])

    def objectives(self, changes: Sequence[dict[str, Any]]) -> list[Objective]:
        """Each target's, without its loss."""
        return [each.objective(**own, loss=None) for each, own in zip(self.targets, changes, strict=True)]

    def roundings(self, width: float = CORNER) -> list[Scalar | None]:
        """Of each target's ReLU, whose corner is rounded over this share of the mean rate; or None."""
        loss = self.targets[0].loss
        needed = isinstance(loss, LikelihoodLoss) and loss.design.has_corners
        return [width * each.problem.rates[each.node] if needed else None for each in self.targets]

    def solve(
        self, starts: Sequence[Point | None], within: float | None, changes: Sequence[dict[str, Any]]
    ) -> list[Solution]:
        """As `Target.solve`, with a start and changes for each target."""
        stop_if_interrupted()
        first, objectives, within = self.targets[0], self.objectives(changes), max(within or 0.0, tolerance())
        cold, limits = [start is None for start in starts], [np.float64(within)] * len(starts)
        points: list[Any] = [each.scales.rest if x is None else x for each, x in zip(self.targets, starts, strict=True)]
        if len(starts) == 1 and isinstance(first.loss, LeastSquares):

            def newton(columns: Columns, objective: Objective, start: Point) -> Solution:
                own = [objective.loss], [objective._replace(loss=None)], [None], [start]  # type: ignore[arg-type]
                return for_each(_solve, (columns,), None, *own, limits)[0]

            objective = objectives[0]._replace(loss=first.loss)
            return [solve_on_working_set(first.problem.columns, objective, points[0], newton)]
        # Newton needs curvature, so the ReLU's corner is rounded, and less so at each stage.
        stages = {0.1: any(cold) or within >= _ROUGH, CORNER: within < _ROUGH, 0.001: within == tolerance()}
        for width in [CORNER] if self.roundings()[0] is None else filter(stages.get, stages):
            own = objectives, self.roundings(width), points, limits
            solutions = for_each(_solve, (first.problem.columns,), self.losses, *own)
            points = [each.coefficients for each in solutions]
        finite = np.isfinite([float(each.loss) for each in solutions])
        if not (finite | cold).all():  # a start made an event impossible
            return self.solve([x if kept else None for x, kept in zip(starts, finite, strict=True)], within, changes)
        return solutions


def with_loss(objective: Objective, loss: Any, rounding: Scalar | None) -> Objective:
    return objective._replace(loss=loss if rounding is None else loss._replace(design=loss.design.rounded(rounding)))


def _solve(
    columns: Columns, loss: Loss, objective: Objective, rounding: Scalar | None, start: Point, within: Scalar
) -> Solution:
    return solve(columns, with_loss(objective, loss, rounding), start, within)
