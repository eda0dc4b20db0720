"""The move that takes an edge from one time scale to another, without switching it off on the way.

It picks a basis function that is on, and a partner in the same edge. Their weights, each counted in its own
standard errors, keep their sum, and that is shared out anew: all to the one, all to the other, or split at a uniform
fraction. The Hastings ratio has the chance of picking that pair, the chance of that kind of sharing, and the Jacobian
from two weights to their sum and fraction. It is the split and merge move of Richardson and Green (1997).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, Scalar
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.moves import Uniforms, choose, combine
from bayes_hawkes.likelihood.design import Rows

# From (row) and to (column) all on the first, all on the second, and split.
_SHARINGS = ((0.0, 0.5, 0.5), (0.5, 0.0, 0.5), (0.25, 0.25, 0.5))


def transfer_move(blocks: Blocks, z: Point, predictor: Rows, noise: Uniforms) -> tuple[Point, Rows]:
    """Every block is one column here, so the two are numbered alike."""
    assert blocks.partners is not None
    size, lead = blocks.partners.shape[1], z.size - blocks.prior.log_odds.size
    on = 1.0 * (z[lead:] != 0)
    edge, first = jnp.divmod(_pick(on, noise[1]), size)
    second = _pick(blocks.partners[edge, first], noise[2])
    pair = lead + edge * size + jnp.stack([first, second])
    picks = jnp.stack([blocks.partners[edge, first, second], blocks.partners[edge, second, first]])
    line = blocks.lines.of_block(pair)
    sharpness, old = jnp.sqrt(line.curvatures[:, 0, 0]), z[pair]
    total = (old * sharpness).sum()

    sharings, was = jnp.asarray(np.array(_SHARINGS)), jnp.where(old[1] == 0, 0, 2)
    now = _pick(sharings[was], noise[3])
    # Splits take the upper half of the uniform's range, within which it is uniform again.
    fraction = jnp.where(now == 2, jnp.clip(2 * noise[3] - 1, 1e-6, 1 - 1e-6), now)
    new = total * jnp.stack([1 - fraction, fraction]) / sharpness

    def log_mass(weights: Float[Array, " 2"]) -> Scalar:
        """The prior odds in terms of the sum and the fraction, times the chance that this pair is picked."""
        used = weights != 0
        odds = jnp.where(used, blocks.log_odds[pair] - jnp.log(sharpness), 0.0).sum()
        picked = (used * picks).sum() / (on.sum() - (old != 0).sum() + used.sum())
        return odds + jnp.where(used.all(), jnp.log(jnp.abs(total)), 0.0) + jnp.log(picked)

    moved = z + combine(new - old, line.directions[:, 0])
    shift = Rows(*(combine(new - old, rows[:, 0]) for rows in line.features))
    log_ratio = blocks.design.gain(predictor, shift) + ((moved - z) * blocks.prior.slope((z + moved) / 2)).sum()
    log_ratio += log_mass(new) - log_mass(old) + jnp.log(sharings[now, was] / sharings[was, now])
    # No sharing leads to weights of opposite signs, so none may lead away from them.
    possible = (old[0] != 0) & (old[0] * old[1] >= 0) & (blocks.signed or moved.min() >= 0)
    return choose(possible & (jnp.log(noise[0]) < log_ratio), (moved, predictor.plus(shift)), (z, predictor))


def _pick(weights: Float[Array, " choice"], uniform: Scalar) -> Index:
    ends = jnp.cumsum(weights)
    return jnp.minimum((ends <= uniform * ends[-1]).sum(), weights.size - 1)
