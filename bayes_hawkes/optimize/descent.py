"""A run of nearby problems on a batch of targets, each solved from the last one's answer."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from bayes_hawkes._arrays import Point
from bayes_hawkes.execution.stacks import fetched, for_each
from bayes_hawkes.likelihood.losses import LeastSquares, LikelihoodLoss, Loss
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.target import Batch

_COSTLY_HESSIAN = 5e7  # multiplications; below this, keeping the Hessian saves less than it compiles
_SECANT_STEPS = 12


class Descent:
    """Where a Hessian costs many gradients, it is carried along and updated by BFGS.

    The optimality conditions are still checked with the exact gradient, and whenever the carried
    Hessian serves badly the Newton solver takes over.
    """

    def __init__(self, batch: Batch, starts: Sequence[Point | None] | None = None) -> None:
        self.batch, self.starts = batch, starts or [None] * len(batch.targets)
        self.last: list[Solution] = []

    def empty(self, within: float) -> list[Solution]:
        """The fits without edges."""
        count = len(self.starts)
        self.last = self.batch.restricted(np.array(False)).solve([None] * count, within, [{}] * count)
        return self.last

    def solve(self, within: float | None = None, **each: Sequence[Any]) -> list[Solution]:
        """As `Target.solve`, with a value of each change for each target. The Hessians may be approximate."""
        changes = [{name: values[k] for name, values in each.items()} for k in range(len(self.starts))]
        solution = None
        # In a batch, Hessians cost less than the calls that would save them.
        if (
            len(changes) == 1
            and _has_costly_hessian(self.batch.targets[0].loss)
            and (self.last or self.starts[0] is None)
        ):
            solution = self._by_secants((self.last or self.empty(0.1))[0], within, changes[0])
        starts = [own.coefficients for own in self.last] or self.starts
        self.last = [solution] if solution else self.batch.solve(starts, within, changes)
        return self.last

    def polish(self, nearby: list[Solution], **each: Sequence[Any]) -> list[Solution]:
        """Solve from the answers to similar losses, whose Hessians serve for these."""
        found = for_each(_value_and_gradient, (), self.batch.losses, [own.coefficients for own in nearby])
        self.last = [own._replace(loss=new[0], gradient=new[1]) for own, new in zip(nearby, found, strict=True)]
        return self.solve(None, **each)

    def _by_secants(self, last: Solution, within: float | None, changes: dict[str, Any]) -> Solution | None:
        [target] = self.batch.targets
        point, loss, gradient, hessian = last.coefficients, last.loss, last.gradient, last.hessian
        for _ in range(_SECANT_STEPS):
            quadratic = LeastSquares(hessian, hessian @ point - gradient, np.ones((), point.dtype))
            aim = target._replace(loss=quadratic).solve(point, within=within, **changes)
            move = aim.coefficients - point
            if not move.any():
                return aim._replace(loss=loss) if aim.converged else None
            loss, slope = fetched(_value_and_gradient, target.loss, aim.coefficients)
            if aim.iterations == 0:  # only rounded to zero
                return aim._replace(loss=loss) if aim.converged else None
            change, expected = slope - gradient, hessian @ move
            if not (np.isfinite(loss) and move @ expected / 4 < move @ change < move @ expected * 4):
                return None
            hessian = hessian + np.outer(change, change) / (move @ change)
            hessian -= np.outer(expected, expected) / (move @ expected)
            point, gradient = aim.coefficients, slope
        return None


def _has_costly_hessian(loss: Loss) -> bool:
    if not isinstance(loss, LikelihoodLoss) or loss.design.has_corners:
        return False
    (columns, events), (_, grid) = loss.design.rows.events.shape, loss.design.rows.grid.shape
    return columns >= 16 and columns**2 * (events + grid) > _COSTLY_HESSIAN


@jax.jit
def _value_and_gradient(loss: Loss, point: Point) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(loss.value)(point)
