"""Reversible jumps (Green 1995), each of which changes two switches at the cost of one pass over the rows.

Let n switches be on. A quarter of the jumps are births, and a quarter deaths. The others pick a *first* switch among
the n, and a *second* among its neighbours. Each jump is accepted by the ratio of the posterior times this factor:

| Jump | What it does | Factor | Its reverse |
|---|---|---|---|
| Birth | Draws a switch and its weights w from q | 1 / ((n + 1) q(w)) | Death |
| Swap | The second takes the first's place, at r w | Π r · m(second, first) / m(first, second) | Swap |
| Split | The first keeps (1 - u) w, and the second gets u r w | n Π r w / ((n + 1) s g(u)) | Merge |

Here r is the ratio of the two switches' typical sizes, m counts how often one is listed among the other's neighbours,
and g is the density of the shares u. The products are the Jacobians. If the second is on, the jump is a merge. If not,
it is a split with the chance s, and else a swap. A death or a merge has the inverse factor of the jump that undoes it.

A slow feature is much like a baseline, so it could seldom come or go alone. Under a signed link the summary's own
coordinates see to that. Under the linear link, a jump that changes weights by d also multiplies the baseline by
exp(-g · d), and the nuisance weights likewise, with a fixed g. Its reverse undoes that, and the Jacobian gains the
same factor for each always-on weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, Scalar
from bayes_hawkes.bayes.gibbs.density import Density, Walk, take
from bayes_hawkes.bayes.gibbs.proposals import Proposals, log_birth_density

BIRTHS = 0.25  # of the jumps
_SPLITS = 0.4  # s


class Parts(NamedTuple):
    """The always-on parts that give way, as they were before the first jump. A signed link has none."""

    effects: Float[Array, "part row"]  # on the predictor
    sizes: Float[Array, " part"]  # their numbers of free weights


class Noise(NamedTuple):
    """The random numbers of a jump."""

    born: Index  # a draw from q: the switch,
    newborn: Float[Array, " basis"]  # and its weights
    uniforms: Float[Array, " 4+basis"]


def jump(
    density: Density, proposals: Proposals, per_edge: int, parts: Parts | None, walk: Walk, noise: Noise
) -> tuple[Walk, Array]:
    """The next state, and whether it is a new one. Each edge has `per_edge` switches in a row."""
    blank, (kind, place, neighbour, level), shares = density.blank, noise.uniforms[:4], noise.uniforms[4:]
    count, birth, near = (walk.switches != blank).sum(), kind < BIRTHS, kind >= 2 * BIRTHS
    first = jnp.where(birth, blank, take(walk.switches, (place * count).astype(int)))
    second = take(proposals.neighbours, (first, (neighbour * proposals.neighbours.shape[1]).astype(int)))
    pair = jnp.stack([first, jnp.where(birth, noise.born, jnp.where(near, second, blank))])
    held = (walk.switches == pair[:, None]) & (walk.switches != blank)
    old, was_on = (held[..., None] * walk.weights).sum(axis=1), held.any(axis=1)
    merge, split = near & was_on[1], near & ~was_on[1] & (kind > 1 - _SPLITS * (1 - 2 * BIRTHS))
    swap, grows = near & ~merge & ~split, birth | split
    is_on = jnp.stack([merge | split, grows | swap])

    sizes = take(proposals.sizes, pair)
    ratio = sizes[1] / sizes[0]
    whole = old[0] + old[1] / ratio
    # Signed weights can cancel, so their shares are logistic about a half, and may lie outside the unit interval.
    shares = 0.5 + jax.scipy.special.logit(shares) / 2 if density.link.signed else shares
    shares = jnp.where(merge, old[1] / ratio / whole, shares)
    given = jnp.where(birth, noise.newborn, ratio * whole * jnp.where(split, shares, 1.0))
    new = jnp.where(is_on[:, None], jnp.stack([jnp.where(split, 1 - shares, 1.0) * whole, given]), 0.0)

    fewer = count - 1 + grows  # n, for the one of a pair of jumps that adds a switch
    inverse_density = 2 * jnp.cosh(shares - 0.5) ** 2 if density.link.signed else 1.0
    splitting = jnp.log(fewer / _SPLITS) + jnp.log(jnp.abs(ratio * whole) * inverse_density).sum()
    bearing = -log_birth_density(proposals, density.link, pair.min(), jnp.where(birth, new[1], old[0]))
    adding = jnp.where(near, splitting, bearing) - jnp.log(fewer + 1.0)
    forth, back = (take(proposals.neighbours, pair) == pair[::-1, None]).sum(axis=1)
    log_factor = jnp.where(swap, jnp.log(ratio).sum() + jnp.log(back / forth), jnp.where(grows, adding, -adding))

    predictor = walk.predictor + sum(step * row for step, row in zip((new - old).ravel(), density.features(pair)))
    scales = walk.scales
    if parts is not None:
        logs = ((old - new)[..., None] * take(proposals.giving_way, pair)).sum(axis=(0, 1))
        scales, log_factor = scales * jnp.exp(logs), log_factor + (logs * parts.sizes).sum()
        predictor += sum(step * row for step, row in zip(scales - walk.scales, parts.effects))
    height = density.of_rows(predictor)
    gain = height - walk.height + density.of_switches(pair, new) - density.of_switches(pair, old)
    gain += _change_in_odds(density, per_edge, walk.switches, pair, was_on, is_on)
    possible = jnp.where(birth, ~was_on[1], was_on[0]) & ~(is_on[1] & (pair[1] == blank))
    possible &= (pair[0] != pair[1]) & ~(grows & (count == walk.switches.size))
    accepted = possible & (jnp.log(level) < gain + log_factor) & (gain < jnp.inf)

    # The second takes the first's slot or the next free one. A slot that is freed is filled from the last.
    slots, leaving = jnp.arange(walk.switches.size), jnp.where(merge, held[1], held[0] & ~near)
    arriving, emptied = jnp.where(swap, held[0], grows & (slots == count)), ~is_on[1] & (slots == count - 1)
    switches = jnp.where(arriving, pair[1], walk.switches)
    weights = jnp.where(arriving[:, None], new[1], jnp.where(held[0][:, None], new[0], walk.weights))
    last = jnp.maximum(count - 1, 0)
    switches = jnp.where(emptied, blank, jnp.where(leaving, take(switches, last), switches))
    weights = jnp.where(emptied[:, None], 0.0, jnp.where(leaving[:, None], take(weights, last), weights))
    return walk.replaced(accepted, Walk(switches, weights, predictor, height, scales)), accepted


def _change_in_odds(
    density: Density, per_edge: int, switches: Array, pair: Array, was_on: Array, is_on: Array
) -> Array:
    """Changes are counted before they are multiplied, since an edge that is ruled in has huge log odds."""
    log_odds, opening = density.priors(pair)[2:]
    change, edges = (is_on.astype(int) - was_on) * log_odds, pair // per_edge
    if per_edge == 1:
        return change.sum()
    others = (switches // per_edge == edges[:, None]) & (switches != pair[0]) & (switches != pair[1])

    def opened(on: Array) -> Array:
        """The edges that are on through the pair alone. One that both are in counts as the first's."""
        return (~others.any(axis=1) & jnp.where(edges[0] == edges[1], on.any() & (jnp.arange(2) == 0), on)).astype(int)

    return (change + (opened(is_on) - opened(was_on)) * opening).sum()
