"""The proposal that adds or drops one time scale of an edge, while the edge's other time scales make way.

A strong edge is fitted about as well by several sets of time scales, but no set is near another with the remaining
weights held. So the others move by the regression of the one feature on theirs. That line depends only on which of the
others are on, and they stay on. Along it this is an independence sampler with a Jacobian of one, as in `metropolis`.
It does what integrating the other weights out would (George and McCulloch 1997).
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from bayes_hawkes._arrays import Point, dot
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.directions import JITTER
from bayes_hawkes.bayes.gibbs.moves import Turn, combine, pick
from bayes_hawkes.bayes.gibbs.proposal import Proposal
from bayes_hawkes.bayes.gibbs.swaps import Swap

_STRONG = 100.0  # a squared z-score. Edges are picked by theirs, up to this


def regroup(blocks: Blocks, z: Point, turn: Turn) -> Swap:
    """Every block is one column here, so the two are numbered alike."""
    assert blocks.prior.opening is not None
    noise = turn.noise
    edges = jnp.arange(z.size - blocks.prior.log_odds.size, z.size).reshape(blocks.prior.opening.size, -1)
    strengths = (blocks.surrogate.reference[edges] * jnp.sqrt(blocks.lines.curvatures[edges, 0, 0])).sum(axis=1) ** 2
    # The move leaves the same edges on, so it is as likely to be picked afterwards.
    chances = jnp.repeat(jnp.clip(strengths, 1.0, _STRONG) * (z[edges] != 0).any(axis=1), edges.shape[1])
    edge, place = jnp.divmod(pick(chances, noise[1]), edges.shape[1])
    own, picked = edges[edge], jnp.arange(edges.shape[1]) == place
    block, others, lines = own[place], (z[own] != 0) & ~picked, blocks.line(own)

    curvature = dot(lines.pushes[:, 0], lines.directions[:, 0].T) * (1 + JITTER * np.eye(own.size))
    among = jnp.where(others & others[:, None], curvature, jnp.eye(own.size))
    shares = picked - cho_solve((jnp.linalg.cholesky(among), True), curvature[place] * others) * others
    direction, bend = combine(shares, lines.directions[:, 0]), dot(shares, dot(curvature, shares))
    emptied = z - z[block] * direction
    pull = dot(shares, blocks.lines_slope(emptied, own)) + dot(direction, blocks.prior.slope(emptied))
    proposal = Proposal.fit(pull[None], bend[None, None], blocks.log_odds[block], blocks.real[block], blocks.signed)
    old, new = z[block][None], proposal.draw(noise[2:])

    moved = emptied + new * direction
    log_ratio = (1.0 * (new != 0) - (old != 0))[0] * blocks.log_odds[block]
    log_ratio += proposal.log_density(old) - proposal.log_density(new)
    return Swap(moved, own, (new - old) * shares, log_ratio, others.any() & (moved.min() >= 0))
