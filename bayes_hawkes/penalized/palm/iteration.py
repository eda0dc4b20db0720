"""The jitted iterations of PALM, inertial PALM and its Anderson acceleration."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Flag, Index, Scalar
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.features import Blueprint, Common
from bayes_hawkes.likelihood.losses import Loss
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.penalized.palm.anderson import Memory
from bayes_hawkes.shapes.packing import Packing

LONGEST_RUN = 100  # iterations between measurements of the curvature
_FACTOR = 1e8  # the paper's C1 and C2
_GAIN = 0.02 * (1 + 0.05) / 2  # its (delta + epsilon · delta) / 2; a momentum of 0.9 allows epsilon = 0.05


class Structure(NamedTuple):
    """What is fixed at compile time."""

    columns: Columns
    packing: Packing


class TargetObjective(NamedTuple):
    """One target's objective. Members of the same sizes are stacked into a group."""

    node: Index
    loss: Loss | Blueprint
    term: Term
    strength: Scalar


class Joint(NamedTuple):
    """The problem in one vector: the coefficients (target, column), then the packed shapes."""

    groups: tuple[TargetObjective, ...]
    common: Common
    lower: Float[Array, " variable"]
    upper: Float[Array, " variable"]
    unit: Float[Array, " variable"]  # a large change in each variable
    signed: Flag
    momentum: Scalar


class Metric(NamedTuple):
    diagonal: Float[Array, " variable"]  # the curvature in each variable
    stiffness: Float[
        Array, " variable"
    ]  # one over each variable's step: the diagonal times its block's Lipschitz constant


class Visit(NamedTuple):
    """What one sweep over the events tells of a pair of points, the current and the previous."""

    pair: Float[Array, "2 variable"]
    image: Float[Array, "2 variable"]  # the pair after one iPALM step
    value: Float[Array, ""]
    gradient: Float[Array, " variable"]  # in the shapes, it is taken at the new coefficients
    residuals: Float[Array, " variable"]  # in standard errors


@partial(jax.jit, static_argnames="form")
def sweep(form: Structure, joint: Joint, metric: Metric, pair: Float[Array, "2 variable"]) -> Visit:
    """A proximal step in the coefficients, then a projected step in the shapes."""
    columns = form.columns
    split = columns.n_nodes * columns.size
    point, ahead = pair[0], pair[0] + joint.momentum * (pair[0] - pair[1])
    by_target = [part[:split].reshape(columns.n_nodes, -1) for part in (point, ahead, *metric)]

    def visit(member: TargetObjective) -> tuple:
        here, pushed, diagonal, stiffness = (part[member.node] for part in by_target)

        def loss_at(position: Array) -> Loss:
            if isinstance(member.loss, Blueprint):
                return member.loss.at(joint.common, form.packing.unpack(position), member.node)
            return member.loss

        def descend(start: Array, curvature: Array) -> Array:
            weights, slopes, bends = map(columns.blocks, (start, gradient, curvature))
            edges = member.term.descend(weights, slopes, bends, member.strength, joint.signed)
            return jnp.concatenate([(start - gradient / curvature)[: columns.n_always_on], edges.ravel()])

        loss, pull_back = jax.vjp(loss_at, point[split:])
        value, gradient = jax.value_and_grad(loss.value)(here)
        lower, upper = (part[:split].reshape(columns.n_nodes, -1)[member.node] for part in (joint.lower, joint.upper))
        moved = jnp.clip(descend(pushed, stiffness), lower, upper)
        (slope,) = pull_back(jax.grad(lambda loss: loss.value(moved), allow_int=True)(loss))
        value += member.strength * member.term.value(columns.blocks(here))
        return member.node, value, slope, moved, gradient, descend(here, diagonal)

    visits = [jax.lax.map(visit, group) for group in joint.groups]
    index, values, slopes, *rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), *visits)
    slope = slopes.sum(axis=0)
    shapes = (ahead[split:] - slope / metric.stiffness[split:], slope, point[split:] - slope / metric.diagonal[split:])
    moved, gradient, probe = (
        jnp.concatenate([row[jnp.argsort(index)].ravel(), tail]) for row, tail in zip(rows, shapes, strict=True)
    )
    moved, probe = (jnp.clip(each, joint.lower, joint.upper) for each in (moved, probe))
    # A step that leaves an event no rate gives the shapes no gradient. It is refused when it is visited.
    residuals = jnp.nan_to_num(jnp.abs(probe - point) * jnp.sqrt(metric.diagonal), nan=jnp.inf, posinf=jnp.inf)
    return Visit(pair, jnp.stack([moved, point]), values.sum(), gradient, residuals)


class Stretch(NamedTuple):
    here: Visit
    memory: Memory
    history: Float[Array, " iteration"]  # filled up to `done`
    done: Index
    overshot: Flag  # the next step would raise the objective, and was not taken


@partial(jax.jit, static_argnames="form")
def iterate(
    form: Structure, joint: Joint, metric: Metric, here: Visit, memory: Memory, most: Index, tolerance: Scalar
) -> Stretch:
    """Up to `most` iterations of one fixed map. A memory without rows turns the acceleration off."""
    root, eps = jnp.sqrt(metric.stiffness), jnp.finfo(here.value.dtype).eps

    def scaled(difference: Array) -> Array:
        return (difference * root).ravel()

    def step(run: Stretch) -> Stretch:
        here, memory = run.here, run.memory

        def plain() -> Visit:
            return sweep(form, joint, metric, here.image)

        if len(memory.steps):
            residual = scaled(here.pair - here.image)
            candidate = here.image - memory.correction(residual).reshape(2, -1) / root
            trial = sweep(form, joint, metric, candidate)
            new = jax.lax.cond(is_safe(joint, here, trial), lambda: trial, plain)
            change = scaled(trial.pair - trial.image) - residual
            memory = memory.updated(scaled(trial.pair - here.pair), change, residual)
        else:
            new = plain()
        overshot = ~(new.value <= here.value + 30 * eps * (jnp.abs(here.value) + 100))
        new = jax.tree.map(partial(jnp.where, overshot), here, new)
        return Stretch(
            new, memory, jnp.asarray(run.history).at[run.done].set(new.value), run.done + ~overshot, overshot
        )

    def going(run: Stretch) -> Array:
        return (run.done < most) & ~run.overshot & (run.here.residuals.max() > tolerance)

    start = Stretch(here, memory, jnp.zeros(LONGEST_RUN, here.value.dtype), jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(going, step, start)


def is_safe(joint: Joint, here: Visit, trial: Visit) -> Array:
    """The four conditions under which the accelerated candidate is taken, with lengths free of units."""

    def length(difference: Array) -> Array:
        return jnp.linalg.norm(difference / joint.unit)

    plain, move = here.image - here.pair, trial.pair - here.pair
    return (
        (jnp.linalg.norm(here.gradient * joint.unit) <= _FACTOR * length(plain))
        & ((joint.lower <= trial.pair[0]) & (trial.pair[0] <= joint.upper)).all()
        & (length(move[1]) <= _FACTOR * length(plain[1]))
        & (here.value - trial.value >= _GAIN * length(move[0]) ** 2)
    )
