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
coordinates see to that. Under the linear link, a jump that changes weights by d also scales the baseline's n weights,
and the nuisance weights likewise. Write their expected events, over the usual number, as v = c softplus(u). The jump
takes g · d / c from u, with a fixed g, so v falls in proportion to d and yet stays positive. Its reverse undoes that.
The Jacobian gains the ratio of vⁿ⁻¹ softplus'(u) after and before.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logit

from bayes_hawkes._arrays import Array, Index
from bayes_hawkes.bayes.gibbs.density import Density, Walk, take
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.model.links import Link

BIRTHS = 0.25  # of the jumps
_SPLITS = 0.4  # s
_KNEE = 0.25  # c


class Parts(NamedTuple):
    """The always-on parts that give way, as they were before the first jump. A signed link has none."""

    effect: Callable[[Array], Array]  # on the predictor, of changes in their scales
    sizes: Float[Array, " part"]  # their numbers of free weights
    levels: Float[Array, " part"]  # v

    def giving_way(self, scales: Array, falls: Array) -> tuple[Float[Array, " part"], Array]:
        """Their next scales, and the log of the Jacobian."""
        before = jnp.where(self.sizes > 0, self.levels * scales, 1.0) / _KNEE
        log_slope = jnp.log(-jnp.expm1(-before))
        position = before + log_slope - falls / _KNEE
        after = jax.nn.softplus(position)
        log_jacobians = position - after - log_slope + (self.sizes - 1) * jnp.log(after / before)
        return scales * after / before, log_jacobians.sum()


class JumpNoise:
    """Draws the random numbers of several targets' jumps. They are uniform, but for a birth's switch and weights."""

    def __init__(self, link: Link, stacked: Proposals) -> None:
        whiteners, size = np.asarray(stacked.whiteners, float), stacked.centres.shape[-1]
        chances = np.asarray(stacked.births, float).reshape(len(whiteners), -1)
        self.levels = np.cumsum(chances / chances.sum(axis=1, keepdims=True))
        self.centres, self.roots = stacked.centres.reshape(-1, size), np.linalg.inv(whiteners).reshape(-1, size, size)
        self.signed, self.shape = link.signed, stacked.log_heights.shape

    def draw(self, chains: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "target chain jump k"]:
        size = self.centres.shape[1]
        noise = rng.uniform(1e-7, 1 - 1e-7, (self.shape[0], chains, count, 5 + 2 * size))
        births = noise[where := np.nonzero(noise[..., 0].astype(np.float32) <= BIRTHS)]
        picks = np.searchsorted(self.levels, where[0] + births[:, 4])
        values = self.centres[picks] + (self.roots[picks] * logit(births[:, None, 5 : 5 + size])).sum(axis=2)
        births[:, 4] = picks // self.shape[2] % self.shape[1]
        births[:, 5 : 5 + size] = values if self.signed else np.exp(values)
        noise[where] = births
        return noise


def log_birth_density(proposals: Proposals, link: Link, switch: Index, weights: Float[Array, " basis"]) -> Array:
    heights, centres, whiteners = (take(each, switch) for each in proposals[:3])
    values = weights if link.signed else jnp.log(weights)
    distances = jnp.abs((whiteners * (values - centres)[:, None]).sum(axis=2))
    logs = heights - (distances + 2 * jnp.log(1 + jnp.exp(-distances))).sum(axis=1)
    return jax.nn.logsumexp(logs) - (0.0 if link.signed else values.sum())


def jump(
    density: Density, proposals: Proposals, per_edge: int, parts: Parts | None, walk: Walk, noise: Array
) -> tuple[Walk, Array]:
    """The next state, and whether it is a new one. Each edge has `per_edge` switches in a row."""
    blank, (kind, place, neighbour, level, born), (newborn, shares) = density.blank, noise[:5], noise[5:].reshape(2, -1)
    count, birth, near = (walk.switches != blank).sum(), kind < BIRTHS, kind >= 2 * BIRTHS
    first = jnp.where(birth, blank, take(walk.switches, (place * count).astype(int)))
    second = take(proposals.neighbours, (first, (neighbour * proposals.neighbours.shape[1]).astype(int)))
    pair = jnp.stack([first, jnp.where(birth, born.astype(first.dtype), jnp.where(near, second, blank))])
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
    given = jnp.where(birth, newborn, ratio * whole * jnp.where(split, shares, 1.0))
    new = jnp.where(is_on[:, None], jnp.stack([jnp.where(split, 1 - shares, 1.0) * whole, given]), 0.0)

    fewer = count - 1 + grows  # n, for the one of a pair of jumps that adds a switch
    inverse_density = 2 * jnp.cosh(shares - 0.5) ** 2 if density.link.signed else 1.0
    splitting = jnp.log(fewer / _SPLITS) + jnp.log(jnp.abs(ratio * whole) * inverse_density).sum()
    bearing = -log_birth_density(proposals, density.link, pair.min(), jnp.where(birth, new[1], old[0]))
    adding = jnp.where(near, splitting, bearing) - jnp.log(fewer + 1.0)
    forth, back = (take(proposals.neighbours, pair) == pair[::-1, None]).sum(axis=1)
    log_factor = jnp.where(swap, jnp.log(ratio).sum() + jnp.log(back / forth), jnp.where(grows, adding, -adding))

    predictor = walk.predictor + sum(map(jnp.multiply, (new - old).ravel(), density.features(pair)))
    scales = walk.scales
    if parts is not None:
        falls = ((new - old)[..., None] * take(proposals.giving_way, pair)).sum(axis=(0, 1))
        scales, log_jacobian = parts.giving_way(scales, falls)
        log_factor += log_jacobian
        predictor += parts.effect(scales - walk.scales)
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
