"""The nuclear norm with a lasso: proximal Newton over all targets, with ADMM for each step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Flag, Scalar, dot
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.losses import derivatives, value
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.target import Batch, Target, tolerance
from bayes_hawkes.penalized.path import Path, checked_score, describe, past_best
from bayes_hawkes.penalized.penalties import Nuclear
from bayes_hawkes.penalized.task import Estimator, Outcome, Task, folds_of, prepare_tasks

_PATH_STEPS = 30
_NEWTON_STEPS = 100
_ADMM_STEPS = 3000
_TOLERANCE = 1e-4  # standard errors
_SEARCH_TOLERANCE = 3e-3


def fit_nuclear(problem: Problem, estimator: Estimator, penalty: Nuclear, workers: Workers) -> list[Outcome]:
    tasks = prepare_tasks(problem, estimator, workers)
    with workers.context():
        network = _Network([task.target for task in tasks], penalty.mix)
        strength = penalty.strength
        paths: list = [None] * len(tasks)
        if penalty.searches:
            paths = _follow_path(network, tasks, estimator, penalty, workers)
            strength = paths[0].strengths[paths[0].chosen]
        point, residuals, converged = network.solve(strength, _TOLERANCE)
        return [
            task.outcome(row, residual, ok)._replace(strength=strength, path=path)
            for task, row, residual, ok, path in zip(tasks, point, residuals, converged, paths, strict=True)
        ]


def _follow_path(
    network: "_Network", tasks: Sequence[Task], estimator: Estimator, penalty: Nuclear, workers: Workers
) -> list:
    """Each target's path. The network is left at the best strength."""
    fractions = np.geomspace(1, penalty.depth, _PATH_STEPS) if estimator.fractions is None else estimator.fractions
    strengths = network.strongest() * fractions
    folds = list(zip(*(folds_of([task], Batch.of([task.target])) for task in tasks), strict=True))
    trained = [_Network([fold.train.targets[0] for fold in same], penalty.mix) for same in folds]
    points, scores = [], []
    with workers.bar(None, "Fitting", "strength") as bar:
        for strength in strengths:
            points.append(network.solve(strength, _SEARCH_TOLERANCE)[0])
            row = np.zeros(len(tasks))
            if estimator.criterion:
                steps = map(describe, network.targets, points[-1], network.losses_at(points[-1]))
                row += [checked_score(estimator.criterion(step)) for step in steps]
            for same, run in zip(folds, trained, strict=True):
                point = run.solve(strength * same[0].scale, _SEARCH_TOLERANCE)[0]
                row += [fold.scores([own])[0] for fold, own in zip(same, point, strict=True)]
            scores.append(row)
            bar.update()
            if (estimator.fractions is None or estimator.may_stop) and past_best(np.sum(scores, axis=1)):
                break
    best = int(np.argmin(np.sum(scores, axis=1)))
    network.point = points[best]
    return [
        Path.of(target, strengths, [row[i] for row in scores], [point[i] for point in points], best)
        for i, target in enumerate(network.targets)
    ]


class _Local(NamedTuple):
    """The problem around a point; the arrays lead with (target, column)."""

    point: Float[Array, "target column"]
    gradient: Float[Array, "target column"]
    hessian: Float[Array, "target column column"]
    free: Bool[Array, "target column"]
    unit: Float[Array, "target column"]
    is_edge: Bool[Array, " column"]
    signed: Flag
    lasso: Scalar
    nuclear: Scalar

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.hessian, axis1=1, axis2=2) + 1e-4 / self.unit**2

    def make_sparse(self, values: Float[Array, "target column"], stiffness: Array) -> Array:
        values = jnp.where(self.signed, values, jnp.maximum(values, 0.0)) * self.free
        return jnp.sign(values) * jnp.maximum(jnp.abs(values) - self.lasso * self.is_edge / stiffness, 0.0)

    def lower_rank(self, values: Float[Array, "target column"], stiffness: Array) -> Array:
        left, singular, right = jnp.linalg.svd(values * self.is_edge, full_matrices=False)
        return dot(left * jnp.maximum(singular - self.nuclear / stiffness, 0.0), right) * self.is_edge

    def typical(self, values: Float[Array, "target column"]) -> Array:
        """The geometric mean over the free weights."""
        counted = self.free & self.is_edge
        return jnp.exp(jnp.where(counted, jnp.log(values), 0.0).sum() / jnp.maximum(counted.sum(), 1))


class _Network:
    """All targets' losses, and the latest point and subgradient of the nuclear norm."""

    def __init__(self, targets: Sequence[Target], mix: float) -> None:
        self.targets, self.mix, self.columns = targets, mix, targets[0].problem.columns
        self.losses = [target.smoothed() for target in targets]
        empty = [target.restricted(np.array(False)).solve() for target in targets]
        self.point = np.array([each.coefficients for each in empty])
        self.free = np.array([target.scales.free for target in targets])
        self.unit = np.array([target.scales.unit for target in targets])
        self.signed = np.bool_(targets[0].problem.link.signed)
        self.pull = -self.columns.blocks(np.array([each.gradient for each in empty]) * self.free)
        self.dual = np.zeros_like(self.point)

    def strongest(self) -> float:
        """A strength at which either part alone removes every edge."""
        pull = (self.pull if self.signed else np.maximum(self.pull, 0.0)).reshape(len(self.pull), -1)
        by_lasso = np.abs(pull).max() / self.mix if self.mix else np.inf
        return 1.001 * float(min(by_lasso, np.linalg.norm(pull, 2) / (1 - self.mix)))

    def losses_at(self, point: np.ndarray) -> np.ndarray:
        return np.array([value(loss, row) for loss, row in zip(self.losses, point, strict=True)], float)

    def solve(self, strength: float, within: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, and each target's residual and whether that is small enough."""
        within, damping = max(within, tolerance()), 0.01
        for step in range(_NEWTON_STEPS + 1):
            local = self._expand(strength)
            residuals, spread = jax.device_get(_residuals(local, self.dual))
            if residuals.max() <= within or step == _NEWTON_STEPS:
                break
            accuracy = max(0.1 * within, 0.01 * min(residuals.max(), 1.0))
            aim, self.dual = jax.device_get(_admm(local, self.dual, np.float64(damping), np.float64(accuracy)))
            length = self._step_length(aim, strength)
            self.point = aim if length == 1 else self.point + length * (aim - self.point)
            damping = max(damping / 10, 1e-6) if length == 1 else min(damping * 3 / max(length, 1e-3), 1e12)
        # What the nuclear norm takes to zero is zero only to within the tolerance.
        tiny = local.is_edge & (np.abs(self.point) < 3 * within * spread)
        return np.where(tiny, 0.0, self.point).astype(self.point.dtype), residuals, residuals <= within

    def _expand(self, strength: float) -> _Local:
        expansions = [derivatives(loss, row) for loss, row in zip(self.losses, self.point, strict=True)]
        gradient, hessian = map(np.array, zip(*expansions, strict=True))
        is_edge = self.columns.join(False, False, True)
        shares = np.float64(strength * self.mix), np.float64(strength * (1 - self.mix))
        return _Local(self.point, gradient, hessian, self.free, self.unit, is_edge, self.signed, *shares)

    def _step_length(self, aim: np.ndarray, strength: float) -> float:
        def objective(point: np.ndarray) -> float:
            weights = point[:, self.columns.n_always_on :].astype(float)
            norms = self.mix * np.abs(weights).sum() + (1 - self.mix) * np.linalg.norm(weights, "nuc")
            return self.losses_at(point).sum() + strength * norms

        # An inexact step may cost a little, as the penalty has corners.
        now = objective(self.point)
        allowed = now + 1e-3 + 30 * np.finfo(aim.dtype).eps * abs(now)
        lengths = (0.5**halvings for halvings in range(30))
        return next((t for t in lengths if objective(self.point + t * (aim - self.point)) <= allowed), 0.0)


@jax.jit
def _residuals(local: _Local, dual: Float[Array, "target column"]) -> tuple[Array, Array]:
    """Per target, how far from a fixed point of both proximal maps; and each coefficient's standard error."""
    point, diagonal = local.point, local.diagonal
    sparse = local.make_sparse(point - (local.gradient + dual) / diagonal, diagonal)
    stiffness = local.typical(diagonal)
    low = local.lower_rank(point + dual / stiffness, stiffness)
    misses = (jnp.abs(sparse - point) * jnp.sqrt(diagonal), jnp.abs(low - point * local.is_edge) * stiffness**0.5)
    return jnp.maximum(*misses).max(axis=1), diagonal**-0.5


@jax.jit
def _admm(local: _Local, dual: Float[Array, "target column"], damping: Scalar, accuracy: Scalar) -> tuple[Array, Array]:
    """Minimize the penalized quadratic model, with a sparse copy and a low-rank copy of the point."""
    identity, root = jnp.eye(local.point.shape[1]), jnp.sqrt(local.diagonal)

    def inverse(extra: Array) -> Array:
        scale = root[:, :, None] * root[:, None]
        return jnp.linalg.inv((local.hessian + extra[:, :, None] * identity) / scale) / scale

    ridge = damping / local.unit**2 + 30 * jnp.finfo(root.dtype).eps * root**2
    # ADMM is fastest near the geometric mean of the extreme curvatures.
    least = 1 / jnp.diagonal(inverse(ridge + 1e-3 * root**2), axis1=1, axis2=2)
    first = root * jnp.sqrt(least) / 2
    second = local.typical(first)
    solver = inverse(ridge + first + second * local.is_edge)

    def iterate(state: tuple) -> tuple:
        sparse, low, sparse_dual, low_dual, _, count = state
        pull = first * (sparse - local.point) + second * (low - local.point * local.is_edge)
        point = local.point + dot(solver, (pull - local.gradient - sparse_dual - low_dual)[..., None])[..., 0]
        ahead, ahead_low = 1.6 * point - 0.6 * sparse, 1.6 * point * local.is_edge - 0.6 * low
        new_sparse = local.make_sparse(ahead + sparse_dual / first, first)
        new_low = local.lower_rank(ahead_low + low_dual / second, second)
        gaps = jnp.abs(point - new_sparse) + jnp.abs(point - new_low) * local.is_edge
        moves = first * jnp.abs(new_sparse - sparse) + second * jnp.abs(new_low - low)
        duals = sparse_dual + first * (ahead - new_sparse), low_dual + second * (ahead_low - new_low)
        return new_sparse, new_low, *duals, jnp.maximum(gaps * root, moves / root).max(), count + 1

    start = (local.point, local.point * local.is_edge, -local.gradient - dual, dual, jnp.inf * accuracy, 0)
    end = jax.lax.while_loop(lambda state: (state[4] > accuracy) & (state[5] < _ADMM_STEPS), iterate, start)
    return end[0], end[3]
