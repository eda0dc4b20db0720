"""The proposal that takes an effect from one time scale or source to a similar one, and keeps it on all the way.

It picks a basis function that is on, and a partner with similar features. Their weights, each in its own
standard errors, keep their sum, and that is shared out anew: all to the one, all to the other, or split at a uniform
fraction. The Hastings ratio has the chance of picking that pair, the chance of that kind of sharing, and the Jacobian
from two weights to their sum and fraction. It is the split and merge move of Richardson and Green (1997).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Scalar
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.moves import Turn, combine, pick
from bayes_hawkes.bayes.gibbs.swaps import Swap

# From (row) and to (column) all on the first, all on the second, and split.
_SHARINGS = ((0.0, 0.5, 0.5), (0.5, 0.0, 0.5), (0.25, 0.25, 0.5))


def transfer(blocks: Blocks, z: Point, turn: Turn) -> Swap:
    """Every block is one column here, so the two are numbered alike. Only listed ones may be switched on."""
    assert blocks.partners is not None and blocks.prior.opening is not None
    noise, opening, lead = turn.noise, blocks.prior.opening, z.size - len(blocks.partners)
    first = pick(1.0 * (z[lead:] != 0), noise[1])
    second = pick(blocks.partners[first], noise[2])
    pair, picks = (
        lead + jnp.stack([first, second]),
        jnp.stack([blocks.partners[first, second], blocks.partners[second, first]]),
    )
    line = blocks.line(pair)
    sharpness, old = jnp.sqrt(line.curvatures[:, 0, 0]), z[pair]
    total = (old * sharpness).sum()

    sharings, was = jnp.asarray(np.array(_SHARINGS)), jnp.where(old[1] == 0, 0, 2)
    now = pick(sharings[was], noise[3])
    # Splits take the upper half of the uniform's range, within which it is uniform again.
    fraction = jnp.where(now == 2, jnp.clip(2 * noise[3] - 1, 1e-6, 1 - 1e-6), now)
    new = total * jnp.stack([1 - fraction, fraction]) / sharpness

    def log_mass(point: Point) -> Scalar:
        """The prior odds in terms of the sum and the fraction, times the chance that this pair is picked."""
        on, used = point[lead:] != 0, point[pair] != 0
        odds = jnp.where(used, blocks.log_odds[pair] - jnp.log(sharpness), 0.0).sum()
        return odds + jnp.where(used.all(), jnp.log(jnp.abs(total)), 0.0) + jnp.log((used * picks).sum() / on.sum())

    def edges(point: Point) -> Float[Array, " edge"]:
        return 1.0 * (point[lead:] != 0).reshape(opening.size, -1).any(axis=1)

    moved = z + combine(new - old, line.directions[:, 0])
    log_ratio = log_mass(moved) - log_mass(z) + jnp.log(sharings[now, was] / sharings[was, now])
    log_ratio += ((edges(moved) - edges(z)) * opening).sum()
    # No sharing leads to weights of opposite signs, so none may lead away from them.
    possible = (old[0] != 0) & blocks.real[pair].all() & (old[0] * old[1] >= 0) & (blocks.signed or moved.min() >= 0)
    possible &= turn.listed is None or turn.listed[pair[1]]
    return Swap(moved, pair, new - old, log_ratio, possible)
