"""The spike-and-slab sampler's moves: sweeps under the surrogate, and one block against the exact likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.proposal import Proposal, is_on
from bayes_hawkes.likelihood.design import Rows


class Moved(NamedTuple):
    """Where a move against the exact likelihood left the chain."""

    z: Array
    predictor: Rows
    accepted: Array
    miss: Array  # how far the surrogate misjudged the move, in nats; zero if it was rejected

    @classmethod
    def of(cls, accepted: Array, new: tuple[Array, Rows], old: tuple[Array, Rows], miss: Array) -> "Moved":
        z, predictor = choose(accepted, new, old)
        return cls(z, predictor, accepted, jnp.where(accepted, jnp.minimum(miss, 3.0), 0.0))


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def combine(weights: Array, rows: Array) -> jax.Array:
    return (weights[:, None] * rows).sum(axis=0)


def _propose(
    blocks: Blocks, z: Array, block: Array, pull: Array, curvature: Array, noise: Array, bonus: Array = 0.0
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The proposed coefficients, the change in the block's weights, and the log ratio without the smooth terms."""
    old, log_odds = blocks.own(z, block), blocks.log_odds[block]
    proposal = Proposal.fit(pull, curvature, log_odds, blocks.real[block], blocks.signed, bonus)
    new = proposal.draw(noise[2:])
    switched = 1.0 * is_on(new, log_odds) - is_on(old, log_odds)
    log_ratio = (
        jnp.where(switched == 0, 0.0, switched * log_odds) + proposal.log_density(old) - proposal.log_density(new)
    )
    # The block's own directions are exactly one, so a weight that is switched off is exactly zero.
    moved = z + combine(new - old, blocks.directions[block])
    return moved, new - old, log_ratio if blocks.signed else jnp.where(moved.min() < 0, -jnp.inf, log_ratio)


def predict(blocks: Blocks, z: Array) -> Rows:
    """`design.predict`, which in a large sparse network reads only the features of the weights that are on."""
    if blocks.always_on is None:
        return blocks.design.predict(z)
    lead = len(blocks.always_on.events)

    def add_largest(carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        left, predictor = carry
        chosen = jax.lax.top_k(jnp.abs(left).astype("float32"), 4)[1]
        for column in chosen:
            predictor = predictor.plus(Rows(*(rows[lead + column] for rows in blocks.design.rows)), left[column])
        return left.at[chosen].set(0.0), predictor

    def sparsely(always_on: Rows) -> Rows:
        first = z[lead:], always_on.times(z[:lead])
        return jax.lax.while_loop(lambda carry: (jnp.abs(carry[0]) > 1e-30).any(), add_largest, first)[1]

    return jax.lax.cond(blocks.sparse, sparsely, lambda _: blocks.design.predict(z), blocks.always_on)


def _conditionals(blocks: Blocks, z: Array) -> Callable[[Array, Array], tuple[jax.Array, jax.Array]]:
    """(point, block) -> the slope of the surrogate log posterior in the block's weights, there and at zero."""
    origin = blocks.surrogate_slope(z) + blocks.prior_slope(z)

    def slopes(current: Array, block: Array) -> tuple[jax.Array, jax.Array]:
        slope = (blocks.directions[block] * origin - blocks.pushes[block] * (current - z)).sum(axis=1)
        return slope, slope + combine(blocks.own(current, block), blocks.curvatures[block])

    return slopes


def surrogate_sweep(blocks: Blocks, z: Array, order: Array, count: Array, awake: Array, noise: Array) -> jax.Array:
    slopes = _conditionals(blocks, z)

    def visit(step: Array, current: Array) -> jax.Array:
        block = order[step]
        curvature, (slope, pull) = blocks.curvatures[block], slopes(current, block)
        moved, change, log_ratio = _propose(blocks, current, block, pull, curvature, noise[step])
        log_ratio += (change * (slope - combine(change, curvature) / 2)).sum()
        return jnp.where(awake[block] & (jnp.log(noise[step, 0]) < log_ratio), moved, current)

    return jax.lax.fori_loop(0, count, visit, z)


def gaussian_sweep(blocks: Blocks, z: Array, order: Array, count: Array, awake: Array, noise: Array) -> jax.Array:
    """With no bound at zero, a block's conditional under the surrogate is zero or normal, and is drawn as it is."""
    slopes, normals = _conditionals(blocks, z), jax.scipy.special.ndtri(noise[:, 3:])
    volumes = jnp.log(np.sqrt(2 * np.pi) * jnp.diagonal(blocks.whiteners, axis1=1, axis2=2))
    log_odds = blocks.log_odds + (volumes * blocks.real).sum(axis=1)

    def visit(step: Array, current: Array) -> jax.Array:
        block = order[step]
        whitener, real = blocks.whiteners[block], blocks.real[block]
        score = combine(slopes(current, block)[1] * real, whitener.T)
        chance = jax.nn.sigmoid(log_odds[block] + (score**2).sum() / 2)
        new = jnp.where(real & (noise[step, 0] < chance), combine(score + normals[step], whitener), 0.0)
        moved = current + combine(new - blocks.own(current, block), blocks.directions[block])
        return jnp.where(awake[block] & ~jnp.isnan(chance), moved, current)  # rounding can make a curvature singular

    return jax.lax.fori_loop(0, count, visit, z)


def newton_move(blocks: Blocks, z: Array, predictor: Rows, block: Array, awake: Array, noise: Array) -> Moved:
    features, directions = jax.tree.map(lambda rows: rows[block], blocks.features), blocks.directions[block]
    anchor = blocks.anchors[block] * jnp.exp(blocks.wander[block] * (2 * noise[1] - 1))
    precision = blocks.prior.precision
    # The proposal is one Newton step from the anchor, a point that the block's own weights do not affect.
    to_anchor = anchor - blocks.own(z, block)
    anchored = z + combine(to_anchor, directions)
    at_anchor = predictor.plus(features.times(to_anchor))
    slope, curvature = blocks.design.rounded(blocks.rounding).expand(at_anchor, features)
    # The quadratic can be far out by the time it reaches zero, so the likelihood there is evaluated.
    guessed = -(anchor * (slope + combine(anchor, curvature) / 2)).sum()
    bonus = jnp.nan_to_num(guessed - blocks.design.gain(at_anchor, features.times(-anchor)))
    slope += (directions * blocks.prior_slope(anchored)).sum(axis=1)
    curvature += (directions[:, None] * precision * directions).sum(axis=2) + 1e-5 * curvature * jnp.eye(anchor.size)
    usable = jnp.isfinite(slope).all() & jnp.isfinite(curvature).all()
    slope, curvature = choose(usable, (slope, curvature), (0 * anchor, blocks.curvatures[block]))

    pull = slope + combine(anchor, curvature)
    if blocks.walled:  # an edge that would be born behind a wall can be born smaller, and then grow
        pull *= jnp.minimum(2 * noise[1], 1.0)
    moved, change, log_ratio = _propose(blocks, z, block, pull, curvature, noise, bonus * usable)
    shift, middle = features.times(change), (z + moved) / 2
    gain = blocks.design.gain(predictor, shift)
    prior_gain = ((moved - z) * blocks.prior_slope(middle)).sum()
    accepted = awake & (jnp.log(noise[0]) < log_ratio + gain + prior_gain)
    promised = (change * blocks.block_slope(middle, block)).sum()
    return Moved.of(accepted, (moved, predictor.plus(shift)), (z, predictor), jnp.abs(gain + prior_gain - promised))
