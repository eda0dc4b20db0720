"""The tables from which moves are proposed. They are made from the chains' states, and are then fixed for a stretch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit, logsumexp

from bayes_hawkes._arrays import Array, Index
from bayes_hawkes.bayes.gibbs.conditionals import Conditionals, Section, fit_conditionals
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

COMPONENTS = 4  # of a birth's mixture, each fitted at one state
_NEIGHBOURS = 32
_MOST_RELATED = 256  # switches, the likeliest, that have neighbours
_WIDTH = 0.65  # of a logistic law, in standard deviations of the normal that it stands in for, with a little to spare


class Proposals(NamedTuple):
    """A birth picks a switch and a component together. Its weights, or under the linear link their logs, are logistic."""

    log_heights: Float[Array, "switch+1 component"]  # the log of that pick's chance, times the whitener's determinant
    centres: Float[Array, "switch+1 component basis"]
    whiteners: Float[Array, "switch+1 component basis basis"]
    sizes: Float[Array, "switch+1 basis"]  # a swap keeps the weights in these units
    neighbours: Int[Array, "switch+1 neighbour"]  # with repeats, by how alike they are
    scaling: Float[Array, "column+basis 2"]  # under the linear link: each feature's integral, and its background


def log_birth_density(proposals: Proposals, link: Link, switch: Index, weights: Float[Array, " basis"]) -> Array:
    heights, centres, whiteners = (jnp.asarray(each).at[switch].get(mode="promise_in_bounds") for each in proposals[:3])
    values = weights if link.signed else jnp.log(weights)
    distances = jnp.abs((whiteners * (values - centres)[:, None]).sum(axis=2))
    logs = heights - (distances + 2 * jnp.log(1 + jnp.exp(-distances))).sum(axis=1)
    return jax.nn.logsumexp(logs) - (0.0 if link.signed else values.sum())


class Births:
    """Draws from the births' proposals of several targets. They do not depend on the state, so the host makes them."""

    def __init__(self, link: Link, stacked: Proposals) -> None:
        whiteners, size = np.asarray(stacked.whiteners, float), stacked.centres.shape[-1]
        chances = np.exp(stacked.log_heights - np.linalg.slogdet(whiteners)[1]).reshape(len(whiteners), -1)
        self.levels = np.cumsum(chances / chances.sum(axis=1, keepdims=True))
        self.centres, self.roots = stacked.centres.reshape(-1, size), np.linalg.inv(whiteners).reshape(-1, size, size)
        self.signed, self.shape = link.signed, chances.shape

    def draw(self, targets: Int[np.ndarray, " k"], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A switch (k,) and its weights (k, basis), for each of these places in the stack."""
        picks = np.searchsorted(self.levels, targets + rng.uniform(1e-9, 1 - 1e-9, targets.size))
        noise = logit(rng.uniform(1e-9, 1 - 1e-9, (*picks.shape, 1, self.centres.shape[1])))
        values = self.centres[picks] + (self.roots[picks] * noise).sum(axis=-1)
        return picks % self.shape[1] // COMPONENTS, values if self.signed else np.exp(values)


def make_proposals(
    link: Link,
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    states: Float[np.ndarray, "component column"],
    shares: Float[np.ndarray, "component knot"],
    draws: Float[np.ndarray, "draw column"],
    scaling: Float[np.ndarray, "column 2"],
    rng: np.random.Generator,
) -> Proposals:
    """Where an edge has several switches, the even components are fitted with the whole edge off.

    Under a signed link a concentrated slab has a mode of each sign. Half of the components ignore the concentration,
    and so cover both.
    """
    switches, dtype = columns.switches, summary.origin.dtype
    on, possible = switches.blocks(draws).any(axis=2).mean(axis=0), prior.switches[2:, :-1].sum(axis=0) > -1e9
    start = first_weights(link, prior, switches.blocks(scaling[:, 0]))
    if not link.signed:
        start = np.maximum(start, switches.blocks(draws.mean(axis=0)) / np.maximum(on, 1e-9)[:, None])
    fits = []
    for place, (state, own) in enumerate(zip(states, shares, strict=True)):
        table = prior.switches[:, :-1].copy()
        table[1] = 1.0 if link.signed and place >= COMPONENTS / 2 else table[1]
        section, opens = _section(columns, summary, prior, state, own.astype(dtype), whole_edge=place % 2 == 0)
        fits.append(fit_conditionals(link, section, np.vstack([table[:2], table[2] + opens * table[3]]), start))
    log_odds, modes, hessians, _ = Conditionals(*(np.stack(each, axis=1) for each in zip(*fits, strict=True)))

    # With its edge off, a switch competes with the edge's others.
    alone = log_odds[:, ::2].reshape(columns.n_blocks, -1, COMPONENTS // 2)
    chances = expit(log_odds)
    chances[:, ::2] = np.exp(alone - np.logaddexp(0, logsumexp(alone, axis=1, keepdims=True))).reshape(on.size, -1)
    interest = possible * (np.minimum((2 * chances.mean(axis=1) + on) / 3, 0.4) ** 0.8 + 0.3 / on.size)
    chances += 0.3 * chances.mean(axis=1, keepdims=True) + 1e-30
    births = (interest * (1.03 - on))[:, None] * chances / chances.sum(axis=1, keepdims=True)
    births = np.vstack([births, np.full(COMPONENTS, 1e-30)])  # if nothing else can be on, births are of the blank
    whiteners = np.linalg.cholesky(hessians).mT / _WIDTH
    whiteners = np.concatenate([whiteners, np.broadcast_to(np.eye(switches.n_basis), whiteners[:1].shape)])
    with np.errstate(divide="ignore"):
        log_heights = np.log(births / births.sum()) + np.linalg.slogdet(whiteners)[1]

    features, stiffness = np.tensordot(shares.mean(axis=0).astype(dtype), summary.switched, 1), summary.stiffness(prior.precision)
    if link.signed:
        sizes = (features[:-1] ** 2 @ stiffness + np.diagonal(summary.residual[0, :-1], 0, 1, 2) + prior.switches[0, :-1, None]) ** -0.5
    else:
        sizes = np.exp(modes[:, ::2].mean(axis=1))
    related = np.argsort(-interest, kind="stable")[: min(_MOST_RELATED, np.count_nonzero(interest))]
    effects = np.vecdot(sizes[related, :, None].astype(dtype), features[related], axis=1)
    alike = _alike(link, columns, summary, effects, stiffness, draws.mean(axis=0), shares.mean(axis=0))
    edge = related // (columns.n_basis // switches.n_basis)
    alike = (alike + 0.01 * (edge == edge[:, None]) + 1e-9) * interest[related] ** 0.4 * (1 - np.eye(edge.size) + 1e-20)
    levels = (np.arange(_NEIGHBOURS) + rng.random((edge.size, 1))) / _NEIGHBOURS
    neighbours = np.full((on.size + 1, _NEIGHBOURS), on.size, np.int32)
    for switch, row, own in zip(related, np.cumsum(alike, axis=1), levels, strict=True):
        neighbours[switch] = related[np.searchsorted(row, own * row[-1])]

    def with_blank(values: np.ndarray, count: int = 1) -> np.ndarray:
        return np.concatenate([values, np.ones((count, *values.shape[1:]))], dtype=dtype)

    tables = log_heights.astype(dtype), with_blank(modes), whiteners.astype(dtype), with_blank(sizes)
    return Proposals(*tables, neighbours, with_blank(scaling, switches.n_basis))


def first_weights(link: Link, prior: SwitchPrior, totals: Float[np.ndarray, "switch basis"]) -> np.ndarray:
    """Where a conditional's fit starts: at zero or, under the linear link, at weights that cause a few events."""
    return np.zeros(totals.shape) if link.signed else 4 / (totals + 4 * np.sqrt(prior.switches[0, :-1, None]))


def _section(
    columns: Columns, summary: Summary, prior: SwitchPrior, point: np.ndarray, shares: np.ndarray, whole_edge: bool
) -> tuple[Section, np.ndarray]:
    """The summary along each switch, with that switch or its whole edge off. Also whether it is then its edge's first."""
    always_on, features, residual = (np.tensordot(shares, each, 1) for each in (summary[0], summary[1], summary[3]))
    weights, features, exact = columns.switches.blocks(point).astype(shares.dtype), features[:-1], summary.counts.size
    on, index = np.flatnonzero(weights.any(axis=1)), np.arange(len(weights))
    edge = index // (len(weights) // columns.n_blocks)
    same_edge = edge[:, None] == edge[on]
    stays = ~same_edge if whole_edge else index[:, None] != on
    predictor = stays.astype(shares.dtype) @ np.vecdot(weights[on, :, None], features[on], axis=1)
    predictor += summary.origin + summary.coordinates(columns, point[None])[0].astype(shares.dtype) @ always_on
    stiffness, others = summary.stiffness(prior.precision)[exact:].astype(shares.dtype), features[..., exact:]
    slopes = -stiffness * predictor[:, exact:]
    slopes[:, -1 - prior.centre.size :] += np.append(prior.precision * prior.centre, 1.0)
    quadratic = np.vecdot(others, slopes[:, None]), (others * stiffness) @ others.mT + residual[:-1]
    section = Section(features[..., :exact], predictor[:, :exact], summary.counts, summary.exposures, *quadratic)
    return section, ~(same_edge & stays).any(axis=1)


def _alike(
    link: Link, columns: Columns, summary: Summary, effects: np.ndarray, stiffness: np.ndarray, mean: np.ndarray, shares: np.ndarray
) -> Float[np.ndarray, "switch switch"]:
    """From zero to one: how well one switch's effect on the rows could stand in for another's."""
    if link.signed:
        scaled = effects * np.sqrt(stiffness)
    else:  # they are alike if they would explain the same events, beyond what the always-on weights do
        always_on, features = (np.tensordot(shares.astype(effects.dtype), each, 1) for each in summary[:2])
        lead, exact = len(always_on), summary.counts.size
        rates = (mean[:lead] @ always_on + mean[lead:].astype(effects.dtype) @ features[:-1].reshape(mean.size - lead, -1))[:exact]
        scaled = np.vstack([mean[:lead, None] * always_on, effects])[:, : summary.normal.stop]
        scaled[:, :exact] /= rates + scaled[:, :exact] + 1e-30
        gram = scaled[:lead] @ scaled[:lead].T * (1 + 0.1 * np.eye(lead)) + 1e-9 * np.eye(lead)
        scaled = scaled[lead:] - np.linalg.solve(gram, scaled[:lead] @ scaled[lead:].T).T @ scaled[:lead]
    scaled = (scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-30)).astype(np.float32)
    return np.abs(scaled @ scaled.T) ** 3
