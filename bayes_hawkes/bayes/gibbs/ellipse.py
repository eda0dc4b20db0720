"""Elliptical slice sampling against the exact likelihood, of one block or of all the weights that are on.

A Newton step cannot see the ReLU's walls, where an event becomes impossible, so its proposals may all land behind
one. Nor can moves on one weight at a time follow the ridge between time scales that are alike. A slice of many
weights can, and it shrinks until it fits.

Their conditional is written as a Student's t, fitted to the surrogate, times a remainder. A t is a normal of
random variance. That variance is drawn from its conditional, and then the remainder is sliced along an ellipse of
that normal. Both steps are exact, and giving up after a fixed number of trials is as likely from either end, so the
move is reversible. It is the generalized elliptical slice sampler of Nishihara, Murray and Adams (2014).
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Flag, Index, Point, Scalar
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.directions import JITTER, whitener_of
from bayes_hawkes.bayes.gibbs.moves import Moved, Turn, choose, combine, shared_by_edge
from bayes_hawkes.bayes.gibbs.proposal import is_on
from bayes_hawkes.likelihood.design import Rows

_DEGREES = 6  # of the Student's t whose contours the ellipses follow; a normal's light tails would trap the chain
_MOST_TRIALS = 12  # each about halves the bracket, so a slice still unfound is under a thousandth of the ellipse
_MOST_JOINT = 32  # weights in one slice. Signed ones have no bound at zero to stop them, and get three times as many


class Bracket(NamedTuple):
    """The angles still in play. Zero is the current point."""

    trials: Index
    low: Scalar
    high: Scalar
    angle: Scalar
    found: Flag
    miss: Scalar


def slice_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    """One block's weights. A block that is off stays off."""
    block, key = turn.block, jax.random.fold_in(turn.key, turn.step)
    line, real, own = blocks.line(block), blocks.real[block], blocks.own(z, block)
    # The centre is found from the anchor, a point that the block's own weights do not affect.
    offset = own - blocks.anchors[block] * real
    slope = blocks.block_slope(z - combine(offset, line.directions), block)
    here = combine((combine(offset, line.curvatures) - slope) * real, line.whiteners.T)

    def way(axis: Array) -> tuple[Point, Rows]:
        change = combine(axis, line.whiteners)
        return combine(change, line.directions), line.features.times(change)

    return _slice(blocks, z, predictor, here, real & is_on(own, blocks.log_odds[block]), way, key)


def joint_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    """The weights that are on and the always-on ones, or a random few if there are many. Blocks are single columns.

    Which they are does not depend on their values, so the move leaves that choice's conditional as it was.
    """
    key, shuffle = jax.random.split(jax.random.fold_in(turn.key, turn.order.size + 2 * turn.step))
    uniforms = jax.random.uniform(shuffle, (2, z.size), jnp.float32)
    movable = blocks.prior.free & ((z != 0) | jnp.isinf(blocks.log_odds))
    movable &= shared_by_edge(blocks, uniforms[0]) < turn.jointly
    rank = movable * (1 + jnp.isfinite(blocks.log_odds) + uniforms[1])
    chosen = jax.lax.top_k(rank.astype("float32"), min(_MOST_JOINT * (3 if blocks.signed else 1), z.size))[1]
    real, typical = movable[chosen], blocks.anchors[chosen, 0]
    slope, extra = (blocks.surrogate.slope(z) + blocks.prior.slope(z))[chosen], blocks.prior.precision[chosen]
    if not blocks.signed:  # the quadratic of log(weight) at its typical value stands in for the bound at zero
        slope, extra = slope + (2 * typical - z[chosen]) / typical**2, extra + typical**-2
    precision = blocks.surrogate.information[chosen][:, chosen] * (1 + JITTER * np.eye(chosen.size)) + jnp.diag(extra)
    whitener = whitener_of(precision, real)
    # The jitter is a pull towards the reference, so that the centre does not depend on where the chain is.
    slope -= JITTER * jnp.diag(blocks.surrogate.information)[chosen] * (z - blocks.surrogate.reference)[chosen]

    def way(axis: Array) -> tuple[Point, Rows]:
        move = jnp.zeros_like(z).at[chosen].set(combine(axis, whitener) * real)
        return move, blocks.design.predict(move)

    return _slice(blocks, z, predictor, -combine(jnp.where(real, slope, 0.0), whitener.T), real, way, key)


def _slice(
    blocks: Blocks,
    z: Point,
    predictor: Rows,
    here: Float[Array, " weight"],
    real: Bool[Array, " weight"],
    way: Callable[[Array], tuple[Point, Rows]],
    key: Any,
) -> Moved:
    """`here` is the chain's place in units that make the fitted normal a standard one. `way` maps them back."""
    uniforms = jax.random.uniform(key, (2 + _MOST_TRIALS + 2 * real.size + _DEGREES,), z.dtype, jnp.finfo(z.dtype).tiny)
    height, turns, normals = uniforms[0], uniforms[1:], jax.scipy.special.ndtri(uniforms[2 + _MOST_TRIALS :])
    radius, degrees = (here**2).sum(), _DEGREES + real.sum()
    chi_squared = jnp.where(jnp.arange(real.size + _DEGREES) < degrees, normals[real.size :] ** 2, 0.0).sum()
    across = normals[: real.size] * real * jnp.sqrt((_DEGREES + radius) / chi_squared)
    both = jax.vmap(way)(jnp.stack([here, across]))  # in one pass over the features
    ways = [jax.tree.map(itemgetter(axis), both) for axis in (0, 1)]

    def turned(angle: Scalar) -> tuple[jax.Array, Rows]:
        return jax.tree.map(lambda first, second: (jnp.cos(angle) - 1) * first + jnp.sin(angle) * second, *ways)

    def narrowed(bracket: Bracket) -> Bracket:
        low, high = choose(bracket.angle < 0, (bracket.angle, bracket.high), (bracket.low, bracket.angle))
        return bracket._replace(
            trials=bracket.trials + 1, low=low, high=high, angle=low + (high - low) * turns[bracket.trials + 1]
        )

    def negative(bracket: Bracket) -> Flag:
        return ((z + turned(bracket.angle)[0]).min() < 0) & (bracket.trials < _MOST_TRIALS)

    def attempt(bracket: Bracket) -> Bracket:
        if not blocks.signed:  # angles that take a weight below zero fail without a look at the events
            bracket = jax.lax.while_loop(negative, narrowed, bracket)
        (move, shift), angle = turned(bracket.angle), bracket.angle
        reached = ((jnp.cos(angle) * here + jnp.sin(angle) * across) ** 2).sum()
        gain = blocks.design.gain(predictor, shift) + blocks.prior_gain(z, move)
        found = jnp.log(height) < gain + degrees / 2 * jnp.log((_DEGREES + reached) / (_DEGREES + radius))
        found &= bracket.trials < _MOST_TRIALS
        return choose(found, bracket, narrowed(bracket))._replace(
            found=found, miss=jnp.abs(gain - (radius - reached) / 2)
        )

    angle = 2 * np.pi * turns[0]
    first = Bracket(jnp.int32(0), angle - 2 * np.pi, angle, angle, jnp.array(False), jnp.zeros_like(angle))
    last = jax.lax.while_loop(lambda now: real.any() & ~now.found & (now.trials < _MOST_TRIALS), attempt, first)
    move, shift = turned(last.angle)
    return Moved.of(last.found, (z + move, predictor.plus(shift)), (z, predictor), last.miss)
