"""A damped proximal Newton solver for one target (Lee, Sun and Saunders 2014). All of it runs inside jit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Flag, Index, Point, Scalar, dot
from bayes_hawkes.execution.stacks import if_needed
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import LikelihoodLoss, Loss
from bayes_hawkes.optimize.proximal import Term

_MAX_NEWTON_STEPS = 200
_MAX_INNER_STEPS = 2000
_SMALL_STEP = 0.5  # standard errors


class Objective(NamedTuple):
    """loss + strength · term(edge weights) + ½ Σ precision · (coefficients - centre)²."""

    loss: Loss
    term: Term
    strength: Scalar
    precision: Point
    centre: Point
    free: Bool[Array, " column"]  # false holds a coefficient at zero
    unit: Point  # a large change in each coefficient
    signed: Flag  # false keeps every coefficient at or above zero


class Solution(NamedTuple):
    coefficients: Point
    loss: Scalar
    gradient: Point  # of the loss alone
    hessian: Float[Array, "column column"]  # of the loss alone, there or within a small step
    residual: Scalar  # the worst violation of the optimality conditions, in standard errors
    converged: Flag
    iterations: Index


class _Geometry(NamedTuple):
    """The term's block metric, extended by a diagonal one over the always-on columns."""

    columns: Columns
    objective: Objective
    diagonal: Point

    def metric(self, vector: Point) -> Array:
        blocks, lead = self.columns.blocks, self.columns.n_always_on
        edges = self.objective.term.metric(blocks(self.diagonal), blocks(vector))
        return jnp.concatenate([(self.diagonal * vector)[:lead], edges.ravel()])

    def descend(self, point: Point, gradient: Point, stiffness: Scalar) -> Array:
        objective, blocks, diagonal = self.objective, self.columns.blocks, stiffness * self.diagonal
        plain = (point - gradient / diagonal)[: self.columns.n_always_on]
        edges = objective.term.descend(
            blocks(point), blocks(gradient), blocks(diagonal), objective.strength, objective.signed
        )
        moved = jnp.concatenate([jnp.where(objective.signed, plain, jnp.maximum(plain, 0.0)), edges.ravel()])
        return jnp.where(objective.free, moved, 0.0)

    def size(self, move: Point) -> Array:
        return jnp.abs(self.metric(move) / jnp.sqrt(self.diagonal)).max()


@partial(jax.jit, static_argnames="columns")
def solve(
    columns: Columns, objective: Objective, start: Point, tolerance: Scalar, nearby: Solution | None = None
) -> Solution:
    """Minimize from a `start` of finite loss, until the optimality conditions hold to `tolerance`.

    The Hessian of a `nearby` solution serves for as long as the steps are small and shrink quickly.
    """
    eps = jnp.finfo(start.dtype).eps

    def penalty(point: Point) -> Array:
        return objective.strength * objective.term.value(columns.blocks(point))

    def iterate(state: tuple) -> tuple:
        point, damping, active, last, closing = state
        local = objective.loss.expand(point)
        if isinstance(objective.loss, LikelihoodLoss):  # the last small steps hardly change the costly Hessian
            hessian = if_needed(~closing, lambda: objective.loss.expand(point).hessian, last.hessian, active)
            local = local._replace(hessian=hessian)
        pull = objective.precision * (point - objective.centre)
        gradient, diagonal = local.gradient + pull, jnp.diag(local.hessian) + objective.precision
        geometry = _Geometry(columns, objective, diagonal + 1e-4 / objective.unit**2)
        stepped = geometry.descend(point, gradient, 1.0)
        residual = geometry.size(stepped - point)
        # What is within the tolerance of zero and pushed there is exactly zero.
        answer = jnp.where((stepped == 0) & (residual <= tolerance), 0.0, point)
        report = Solution(
            answer, 0.0, local.gradient, local.hessian, residual, residual <= tolerance, last.iterations + 1
        )

        def step() -> tuple[Array, Array]:
            ridge = objective.precision + damping / objective.unit**2 + 30 * eps * diagonal
            accuracy = jnp.maximum(0.2 * tolerance, 0.01 * jnp.minimum(residual, residual**2))
            aim = _minimize_quadratic(columns, objective, point, gradient, local.hessian + jnp.diag(ridge), accuracy)
            move = aim - point
            promised = dot(gradient, move) + penalty(aim) - penalty(point)
            change_in_loss = local.along(move)
            rounding = 10 * eps * (penalty(point) + jnp.sqrt(dot(diagonal, point**2)) + 100)

            def too_long(length: Scalar) -> Array:
                smooth = length * dot(pull + length * objective.precision * move / 2, move)
                change = change_in_loss(length) + smooth + penalty(point + length * move) - penalty(point)
                return ~(change <= 0.1 * length * promised + rounding) & (length > 1e-9)

            length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), start.dtype))
            moved = jnp.where(length == 1, aim, jnp.where(length > 1e-9, point + length * move, point))
            return moved, jnp.where(length == 1, jnp.maximum(damping / 10, 1e-8), damping * 3 / length)

        going = (residual > tolerance) & (report.iterations < _MAX_NEWTON_STEPS) & (damping < 1e20)
        closing = (residual < _SMALL_STEP) & (residual < last.residual / 4)
        return *if_needed(going, step, (point, damping), active), going, report, closing

    zero = jnp.zeros((), start.dtype)
    blank = Solution(start, zero, start, start[:, None] * start, zero, False, jnp.int32(0))
    if nearby is not None:
        blank = blank._replace(hessian=nearby.hessian, residual=zero + jnp.inf)
    first = (jnp.where(objective.free, start, 0.0), zero + 0.01, True, blank, nearby is not None)
    solution = jax.lax.while_loop(lambda state: state[2], iterate, first)[3]
    return solution._replace(loss=objective.loss.value(solution.coefficients), iterations=solution.iterations - 1)


def _minimize_quadratic(
    columns: Columns,
    objective: Objective,
    point: Point,
    gradient: Point,
    hessian: Float[Array, "column column"],
    accuracy: Scalar,
) -> Array:
    """Minimize the penalized quadratic model.

    Features share their mean with the baseline, which ruins the conditioning. So the always-on
    columns are solved for exactly, except those that this would take below zero.
    """
    lead = columns.n_always_on

    def attempt(state: tuple) -> tuple:
        solved = state[0]
        corner = jnp.where(solved & solved[:, None], hessian[:lead, :lead], jnp.eye(lead))
        sides = jnp.column_stack([gradient[:lead], hessian[:lead]]) * solved[:, None]
        answers = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(corner), sides)
        reduced = jnp.column_stack([gradient, hessian]) - dot(hessian[:, :lead], answers)
        moving = objective.free & ~jnp.pad(solved, (0, columns.size - lead))
        diagonal = jnp.maximum(jnp.diag(reduced[:, 1:]), 1e-6 * jnp.diag(hessian))
        geometry = _Geometry(columns, objective, diagonal)
        aim = _accelerated_descent(geometry, moving, point, reduced[:, 0], reduced[:, 1:], accuracy)
        aim = jnp.asarray(aim).at[:lead].add(-answers[:, 0] - dot(answers[:, 1:], aim - point))
        negative = solved & (aim[:lead] < 0) & ~objective.signed
        return solved & ~negative, negative.any(), aim

    interior = objective.free[:lead] & (objective.signed | (point[:lead] > 0))
    return jax.lax.while_loop(lambda state: state[1], attempt, (interior, True, point))[2]


def _accelerated_descent(
    geometry: _Geometry,
    moving: Bool[Array, " column"],
    start: Point,
    gradient: Point,
    hessian: Float[Array, "column column"],
    accuracy: Scalar,
) -> Array:
    """FISTA (Beck and Teboulle 2009) on a quadratic, with adaptive restarts and a backtracked stiffness."""

    def iterate(state: tuple) -> tuple:
        point, ahead, momentum, stiffness, _, count = state
        slope = gradient + dot(hessian, ahead - start)
        new = jnp.where(moving, geometry.descend(ahead, slope, stiffness), start)
        move = new - ahead
        pushed = geometry.metric(move)
        safe = dot(move, dot(hessian, move)) <= stiffness * dot(move, pushed)
        momentum = jnp.where(dot(pushed, new - point) < 0, 1.0, momentum)
        faster = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        taken: tuple = (
            new,
            new + (momentum - 1) / faster * (new - point),
            faster,
            stiffness,
            stiffness * geometry.size(move),
        )
        refused: tuple = (point, ahead, momentum, 1.6 * stiffness, jnp.inf)
        return *(jnp.where(safe, yes, no) for yes, no in zip(taken, refused, strict=True)), count + 1

    one = jnp.ones((), start.dtype)
    first = (start, start, one, 1.1 * one, jnp.inf * one, jnp.int32(0))
    return jax.lax.while_loop(lambda state: (state[4] > accuracy) & (state[5] < _MAX_INNER_STEPS), iterate, first)[0]
