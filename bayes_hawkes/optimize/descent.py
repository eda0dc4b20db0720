"""A run of nearby problems on one target, each solved from the last one's answer."""

from typing import Any

import jax
import numpy as np

from bayes_hawkes._arrays import Point
from bayes_hawkes.execution.batching import fetched, in_batch
from bayes_hawkes.likelihood.losses import LeastSquares, LikelihoodLoss, Loss
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.target import Target

_COSTLY_HESSIAN = 5e7  # multiplications; below this, keeping the Hessian saves less than it compiles
_SECANT_STEPS = 12


class Descent:
    """Where a Hessian costs many gradients, it is carried along and updated by BFGS.

    The optimality conditions are still checked with the exact gradient, and whenever the carried
    Hessian serves badly the Newton solver takes over.
    """

    def __init__(self, target: Target, start: Point | None = None) -> None:
        self.target, self.start = target, start
        self.last: Solution | None = None

    def empty(self, within: float) -> Solution:
        """The fit without edges."""
        self.last = self.target.restricted(np.array(False)).solve(within=within)
        return self.last

    def solve(self, within: float | None = None, **changes: Any) -> Solution:
        """As `Target.solve`. The solution's Hessian may be approximate."""
        solution = None
        if _has_costly_hessian(self.target.loss) and (self.last or self.start is None):
            solution = self._by_secants(self.last or self.empty(0.1), within, changes)
        start = self.last.coefficients if self.last else self.start
        self.last = solution or self.target.solve(start, within=within, **changes)
        return self.last

    def polish(self, nearby: Solution, **changes: Any) -> Solution:
        """Solve from the answer to a similar loss, whose Hessian serves for this one."""
        loss, gradient = fetched(_value_and_gradient)(self.target.loss, nearby.coefficients)
        self.last = nearby._replace(loss=loss, gradient=gradient)
        return self.solve(**changes)

    def _by_secants(self, last: Solution, within: float | None, changes: dict[str, Any]) -> Solution | None:
        point, loss, gradient, hessian = last.coefficients, last.loss, last.gradient, last.hessian
        for _ in range(_SECANT_STEPS):
            quadratic = LeastSquares(hessian, hessian @ point - gradient, np.ones((), point.dtype))
            aim = self.target._replace(loss=quadratic).solve(point, within=within, **changes)
            move = aim.coefficients - point
            if not move.any():
                return aim._replace(loss=loss) if aim.converged else None
            loss, slope = fetched(_value_and_gradient)(self.target.loss, aim.coefficients)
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
    """On an accelerator, a Hessian costs less than the calls that would save it."""
    if not isinstance(loss, LikelihoodLoss) or loss.design.has_corners or in_batch():
        return False
    rows = loss.design.rows
    return len(rows.events) >= 16 and len(rows.events) * (rows.events.size + rows.grid.size) > _COSTLY_HESSIAN


@jax.jit
def _value_and_gradient(loss: Loss, point: Point) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(loss.value)(point)
