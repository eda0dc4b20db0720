"""Elliptical slice sampling of one block against the exact likelihood.

Under the ReLU the likelihood ends at a wall wherever an event becomes impossible. A Newton step cannot
see a wall, so its proposals may all land behind one. A slice shrinks until it fits.

The block's conditional is written as a Student's t, fitted to the surrogate, times a remainder. A t is a normal of
random variance. That variance is drawn from its conditional, and then the remainder is sliced along an ellipse of
that normal. Both steps are exact, and giving up after a fixed number of trials is as likely from either end, so the
move is reversible. It is the generalized elliptical slice sampler of Nishihara, Murray and Adams (2014).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Flag, Index, Point, Scalar
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.moves import Moved, choose, combine
from bayes_hawkes.bayes.gibbs.proposal import is_on
from bayes_hawkes.likelihood.design import Rows

_DEGREES = 6  # of the Student's t whose contours the ellipses follow; a normal's light tails would trap the chain
_MOST_TRIALS = 12  # each about halves the bracket, so a slice still unfound is under a thousandth of the ellipse


class Bracket(NamedTuple):
    """The angles still in play. Zero is the current point."""

    trials: Index
    low: Scalar
    high: Scalar
    angle: Scalar
    found: Flag
    miss: Scalar


def slice_move(blocks: Blocks, z: Point, predictor: Rows, block: Index, key: Any) -> Moved:
    """A block that is off stays off. `here` and `across` are in units that make the surrogate a unit normal."""
    line = blocks.lines.of_block(block)
    features, directions = line.features, line.directions
    whitener, real, own = line.whiteners, blocks.real[block], blocks.own(z, block)
    uniforms = jax.random.uniform(key, (2 + _MOST_TRIALS + 2 * real.size + _DEGREES,), z.dtype, jnp.finfo(z.dtype).tiny)
    height, turns, normals = uniforms[0], uniforms[1:], jax.scipy.special.ndtri(uniforms[2 + _MOST_TRIALS :])

    # The centre is found from the anchor, a point that the block's own weights do not affect.
    offset = own - blocks.anchors[block] * real
    slope = blocks.block_slope(z - combine(offset, directions), block)
    here = combine((combine(offset, line.curvatures) - slope) * real, whitener.T)
    radius, degrees = (here**2).sum(), _DEGREES + real.sum()
    chi_squared = jnp.where(jnp.arange(real.size + _DEGREES) < degrees, normals[real.size :] ** 2, 0.0).sum()
    across = normals[: real.size] * real * jnp.sqrt((_DEGREES + radius) / chi_squared)
    axes = [combine(axis, whitener) for axis in (here, across)]
    ways = [(combine(axis, directions), features.times(axis)) for axis in axes]

    def turned(angle: Scalar) -> tuple[jax.Array, Rows]:
        return jax.tree.map(lambda first, second: (jnp.cos(angle) - 1) * first + jnp.sin(angle) * second, *ways)

    def shrink(bracket: Bracket) -> Bracket:
        trials, low, high, angle = bracket[:4]
        (move, shift), reached = turned(angle), ((jnp.cos(angle) * here + jnp.sin(angle) * across) ** 2).sum()
        gain = blocks.design.gain(predictor, shift) + (move * blocks.prior.slope(z + move / 2)).sum()
        found = jnp.log(height) < gain + degrees / 2 * jnp.log((_DEGREES + reached) / (_DEGREES + radius))
        low, high = choose(angle < 0, (angle, high), (low, angle))
        angle = jnp.where(found, angle, low + (high - low) * turns[trials + 1])
        return Bracket(trials + 1, low, high, angle, found, jnp.abs(gain - (radius - reached) / 2))

    on, angle = is_on(own, blocks.log_odds[block]), 2 * np.pi * turns[0]
    first = Bracket(jnp.int32(0), angle - 2 * np.pi, angle, angle, jnp.array(False), jnp.zeros_like(angle))
    last = jax.lax.while_loop(lambda bracket: on & ~bracket.found & (bracket.trials < _MOST_TRIALS), shrink, first)
    move, shift = turned(last.angle)
    return Moved.of(last.found, (z + move, predictor.plus(shift)), (z, predictor), last.miss)
