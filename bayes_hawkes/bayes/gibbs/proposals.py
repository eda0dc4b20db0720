"""The tables from which moves are proposed. They are made from the chains' states, and are then fixed for a stretch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit, logsumexp

from bayes_hawkes._arrays import Array, Index, pad
from bayes_hawkes.bayes.gibbs.conditionals import Section, fit_conditionals
from bayes_hawkes.bayes.gibbs.patterns import Patterns, make_patterns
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
    # The last two serve the linear link alone.
    giving_way: Float[Array, "switch+1 basis part"]  # how fast the log of each always-on part falls as a weight rises
    scaling: Float[Array, "column+basis 2"]  # each feature's integral, and its background
    patterns: Patterns | None = None  # under a signed link, if edges pick their time scales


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


def always_on_parts(columns: Columns) -> Float[np.ndarray, "part always_on"]:
    """Ones for the baseline's columns, and then for the nuisance kernel's if there is one."""
    return np.eye(1 + (columns.n_nuisance > 0))[:, 1 * (np.arange(columns.n_always_on) >= columns.n_baseline)]


def make_proposals(
    link: Link,
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    draws: Float[np.ndarray, "draw column"],
    shares: Float[np.ndarray, "draw knot"],
    scaling: Float[np.ndarray, "column 2"],
    rng: np.random.Generator,
) -> Proposals:
    """The components are fitted at the first few draws, the even ones with the switch's whole edge off.

    Under a signed link a concentrated slab has a mode of each sign. Half of the components ignore the concentration,
    and so cover both.
    """
    switches, mean, usual = columns.switches, draws.mean(axis=0), summary.at_shape(shares.mean(axis=0))
    on, start = (
        switches.blocks(draws).any(axis=2).mean(axis=0),
        first_weights(link, prior, switches.blocks(scaling[:, 0])),
    )
    giving_way, fits = np.zeros((*start.shape, len(always_on_parts(columns)))), []
    if not link.signed:
        start = np.maximum(start, switches.blocks(mean) / np.maximum(on, 1e-9)[:, None])
        giving_way = _giving_way(columns, usual, prior, mean, scaling[:, 0])
    for place in range(COMPONENTS):
        table, own = prior.switches[:, :-1].copy(), summary.at_shape(shares[place])
        table[1] = 1.0 if link.signed and place >= COMPONENTS / 2 else table[1]
        section, opens = _section(columns, own, prior, draws[place], giving_way, whole_edge=place % 2 == 0)
        fits.append(fit_conditionals(link, section, np.vstack([table[:2], table[2] + opens * table[3]]), start)[:3])
    log_odds, modes, hessians = (np.stack(each, axis=1) for each in zip(*fits, strict=True))

    # With its edge off, a switch competes with the edge's others.
    chances, rivals = expit(log_odds), log_odds[:, ::2].reshape(columns.n_blocks, -1, COMPONENTS // 2)
    chances[:, ::2] = np.exp(rivals - np.logaddexp(0, logsumexp(rivals, axis=1, keepdims=True))).reshape(on.size, -1)
    interest = prior.possible * (np.minimum((2 * chances.mean(axis=1) + on) / 3, 0.4) ** 0.8 + 0.3 / on.size)
    chances += 0.3 * chances.mean(axis=1, keepdims=True) + 1e-30
    births = (interest * (1.03 - on))[:, None] * chances / chances.sum(axis=1, keepdims=True)
    births = np.vstack([births, np.full(COMPONENTS, 1e-30)])  # if nothing can be on, births are of the blank
    whiteners = np.linalg.cholesky(hessians).mT / _WIDTH
    whiteners = np.concatenate([whiteners, np.broadcast_to(np.eye(switches.n_basis), whiteners[:1].shape)])
    with np.errstate(divide="ignore"):
        log_heights = np.log(births / births.sum()) + np.linalg.slogdet(whiteners)[1]

    # Under a signed link a swap keeps the z-score, and under the linear link the share of the best weight.
    information = usual.switched[0] ** 2 @ usual.stiffness(prior.precision) + np.diagonal(usual.residual[0], 0, 1, 2)
    sizes = (
        (information + prior.switches[0, :, None])[:-1] ** -0.5 if link.signed else np.exp(modes[:, ::2].mean(axis=1))
    )
    related = np.argsort(-interest, kind="stable")[: min(_MOST_RELATED, np.count_nonzero(interest))]
    edge, alike = related // columns.switches_per_edge, _alike(link, usual, prior, mean, related, sizes[related])
    alike = (alike + 0.01 * (edge == edge[:, None]) + 1e-9) * interest[related] ** 0.4 * (1 - np.eye(edge.size) + 1e-20)
    neighbours = np.full((on.size + 1, _NEIGHBOURS), on.size, np.int32)
    for switch, row in zip(related, np.cumsum(alike, axis=1), strict=True):
        neighbours[switch] = related[
            np.searchsorted(row, (np.arange(_NEIGHBOURS) + rng.random()) / _NEIGHBOURS * row[-1])
        ]

    modes, sizes, giving_way = (pad(each, on.size + 1, 1.0) for each in (modes, sizes, giving_way))
    tables = (
        log_heights,
        modes,
        whiteners,
        sizes,
        neighbours,
        giving_way,
        pad(scaling, mean.size + switches.n_basis, 1.0),
    )
    patterns = make_patterns(columns, usual, prior, draws) if link.signed and columns.switches_per_edge > 1 else None
    return Proposals(*(each if each is neighbours else each.astype(summary.origin.dtype) for each in tables), patterns)


def first_weights(link: Link, prior: SwitchPrior, totals: Float[np.ndarray, "switch basis"]) -> np.ndarray:
    """Where a conditional's fit starts: at zero or, under the linear link, at weights that cause a few events."""
    return np.zeros(totals.shape) if link.signed else 4 / (totals + 4 * np.sqrt(prior.switches[0, :-1, None]))


def _giving_way(
    columns: Columns, summary: Summary, prior: SwitchPrior, mean: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The regression of each feature on the always-on parts, which lose no more events than a weight gains."""
    weights = always_on_parts(columns) * mean[: columns.n_always_on]
    parts = weights @ summary.always_on[0]
    weighted = parts * summary.stiffness(prior.precision)
    gram = weighted @ parts.T + np.diag(1 + always_on_parts(columns).sum(axis=1))
    slopes = np.maximum(summary.switched[0, :-1] @ np.linalg.solve(gram, weighted).T.astype(summary.origin.dtype), 0.0)
    lost = slopes @ (weights @ totals[: columns.n_always_on])
    return slopes * np.minimum(columns.switches.blocks(totals) / np.maximum(lost, 1e-100), 1.0)[..., None]


def _section(
    columns: Columns, summary: Summary, prior: SwitchPrior, point: np.ndarray, giving_way: np.ndarray, whole_edge: bool
) -> tuple[Section, np.ndarray]:
    """The summary along each switch, with that switch or its whole edge off. Also whether it is then its edge's first.

    The always-on parts give way as they do in a jump, to first order.
    """
    dtype, exact, parts = summary.origin.dtype, summary.counts.size, always_on_parts(columns)
    weights, scales = columns.switches.blocks(point).astype(dtype), parts * summary.coordinates(columns, point[None])
    effects = (scales @ summary.always_on[0]).astype(dtype)
    features = summary.switched[0, :-1] - (giving_way.reshape(-1, len(parts)).astype(dtype) @ effects).reshape(
        *weights.shape, -1
    )
    on, index = np.flatnonzero(weights.any(axis=1)), np.arange(len(weights))
    same_edge = index[:, None] // columns.switches_per_edge == on // columns.switches_per_edge
    stays = ~same_edge if whole_edge else index[:, None] != on
    predictor = stays.astype(dtype) @ np.vecdot(weights[on, :, None], features[on], axis=1)
    predictor += summary.origin + (1 + np.tensordot(weights, giving_way)).astype(dtype) @ effects
    stiffness, others = summary.stiffness(prior.precision)[exact:].astype(dtype), features[..., exact:]
    slopes = -stiffness * predictor[:, exact:]
    slopes[:, -1 - prior.centre.size :] += np.append(prior.precision * prior.centre, 1.0)
    gradient = np.vecdot(others, slopes[:, None]) - giving_way @ (parts @ prior.free)
    hessian = (others * stiffness) @ others.mT + summary.residual[0, :-1]
    section = Section(features[..., :exact], predictor[:, :exact], summary.counts, summary.exposures, gradient, hessian)
    return section, ~(same_edge & stays).any(axis=1)


def _alike(
    link: Link, summary: Summary, prior: SwitchPrior, mean: np.ndarray, switches: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """From zero to one (switch, switch): how well one's effect on the rows could stand in for another's."""
    [always_on], [features], mean = summary.always_on, summary.switched[:, :-1], mean.astype(summary.origin.dtype)
    effects, lead, exact = (
        np.vecdot(sizes[..., None].astype(mean.dtype), features[switches], axis=1),
        len(always_on),
        summary.counts.size,
    )
    if link.signed:
        scaled = effects * np.sqrt(summary.stiffness(prior.precision).astype(mean.dtype))
    else:  # they are alike if they would explain the same events, beyond what the always-on weights do
        rates = (mean[:lead] @ always_on + mean[lead:] @ features.reshape(mean.size - lead, -1))[:exact]
        scaled = np.vstack([mean[:lead, None] * always_on, effects])[:, : summary.normal.stop]
        scaled[:, :exact] /= rates + scaled[:, :exact] + 1e-30
        gram = scaled[:lead] @ scaled[:lead].T * (1 + 0.1 * np.eye(lead)) + 1e-9 * np.eye(lead)
        scaled = (
            scaled[lead:] - np.linalg.solve(gram, scaled[:lead] @ scaled[lead:].T).T.astype(mean.dtype) @ scaled[:lead]
        )
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-12
    return np.abs(scaled @ scaled.T).astype(float) ** 3
