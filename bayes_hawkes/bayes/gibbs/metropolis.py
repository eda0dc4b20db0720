"""The exact move: a birth, death or change of one block, judged by the exact likelihood.

The proposal is one Newton step from the block's *anchor*: the point on its line where its weights have typical
values. The anchor does not depend on where on that line the chain is. So this is an independence sampler on the
line, with one proposal density for both ways, and the usual Metropolis-Hastings ratio keeps the posterior invariant.
Whatever varies the proposal at random is drawn apart from the state, and makes a mixture of such samplers.

It resembles Gamerman's weighted least-squares proposal (1997), with a point mass at zero added.
"""

import jax.numpy as jnp

from bayes_hawkes._arrays import Point
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.directions import JITTER
from bayes_hawkes.bayes.gibbs.moves import Moved, Turn, choose, combine, propose
from bayes_hawkes.likelihood.design import Rows


def newton_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    block, noise = turn.block, turn.noise
    line = blocks.line(block)
    features, directions = line.features, line.directions
    anchor = blocks.anchors[block] * jnp.exp(blocks.wander[block] * (2 * noise[1] - 1))
    to_anchor = anchor - blocks.own(z, block)
    at_anchor = predictor.plus(features.times(to_anchor))
    slope, curvature = blocks.design.rounded(blocks.rounding).expand(at_anchor, features)
    # The quadratic can be far out by the time it reaches zero. Its error there corrects the odds of proposing zero.
    guessed = -(anchor * (slope + combine(anchor, curvature) / 2)).sum()
    bonus = jnp.nan_to_num(guessed - blocks.design.gain(at_anchor, features.times(-anchor)))
    slope += (directions * blocks.prior.slope(z + combine(to_anchor, directions))).sum(axis=1)
    curvature += JITTER * curvature * jnp.eye(anchor.size)
    curvature += (directions[:, None] * blocks.prior.precision * directions).sum(axis=2)
    usable = jnp.isfinite(slope).all() & jnp.isfinite(curvature).all()
    slope, curvature = choose(usable, (slope, curvature), (0 * slope, line.curvatures))

    pull = slope + combine(anchor, curvature)
    if blocks.walled:  # half of the proposals are shrunk: an edge that would be born behind a wall can start small
        pull *= jnp.minimum(2 * noise[1], 1.0)
    moved, change, log_ratio = propose(blocks, z, block, pull, curvature, noise, bonus * usable)
    shift, middle = features.times(change), (z + moved) / 2
    gain = blocks.design.gain(predictor, shift) + ((moved - z) * blocks.prior.slope(middle)).sum()
    accepted = jnp.log(noise[0]) < log_ratio + gain
    promised = (change * blocks.block_slope(middle, block)).sum()
    return Moved.of(accepted, (moved, predictor.plus(shift)), (z, predictor), jnp.abs(gain - promised))
