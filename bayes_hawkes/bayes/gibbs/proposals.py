"""The tables from which moves are proposed. They are made from the chains' states, and are then fixed for a stretch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logsumexp

from bayes_hawkes._arrays import Array, pad
from bayes_hawkes.bayes.gibbs.patterns import Patterns, make_patterns
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.summaries.conditionals import Section, first_weights, fit_conditionals
from bayes_hawkes.bayes.summaries.rows import Pilot
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

_COMPONENTS = 4  # of a birth's mixture, each fitted at one state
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
    births: Float[Array, "switch+1 component"]  # that pick's chance
    # The next two serve the linear link alone.
    giving_way: Float[Array, "switch+1 basis part"]  # how fast the log of each always-on part falls as a weight rises
    scaling: Float[Array, "column+basis 2"]  # each feature's integral, and its background
    patterns: Patterns | None = None  # under a signed link, if edges pick their time scales


def always_on_parts(columns: Columns) -> Float[np.ndarray, "part always_on"]:
    """Ones for the baseline's columns, and then for the nuisance kernel's if there is one."""
    return np.eye(1 + (columns.n_nuisance > 0))[:, 1 * (np.arange(columns.n_always_on) >= columns.n_baseline)]


def make_proposals(
    link: Link,
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    pilot: Pilot,
    points: Float[np.ndarray, "chain column"],
    scaling: Float[np.ndarray, "column 2"],
    rng: np.random.Generator,
) -> Proposals:
    """The components are fitted at the first few draws, the even ones with the switch's whole edge off.

    Under a signed link a concentrated slab has a mode of each sign. Half of the components ignore the concentration,
    and so cover both.
    """
    (draws, shares), switches = pilot, columns.switches
    mean, usual, on = (
        draws.mean(axis=0),
        summary.at_shape(shares.mean(axis=0)),
        switches.blocks(draws).any(axis=2).mean(axis=0),
    )
    start, giving_way = (
        first_weights(link, switches, prior.switches[0, :-1], scaling),
        np.zeros((on.size, switches.n_basis, 1)),
    )
    if not link.signed:
        start = np.maximum(start, switches.blocks(mean) / np.maximum(on, 1e-9)[:, None])
        giving_way = _giving_way(columns, usual, prior, mean, scaling[:, 0])
    each = [
        _section(columns, summary.at_shape(shares[k]), prior, draws[k], giving_way, k % 2 == 0)
        for k in range(_COMPONENTS)
    ]
    features, predictors, gradients, hessians, opens = map(np.concatenate, zip(*each, strict=True))
    precision, concentration, log_odds, opening = np.tile(prior.switches[:, :-1], _COMPONENTS)
    concentration[link.signed & (np.arange(opens.size) >= opens.size / 2)] = 1.0
    section = Section(features, predictors, summary.counts, summary.exposures, gradients, hessians)
    fits = fit_conditionals(
        link,
        section,
        np.array([precision, concentration, log_odds + opens * opening]),
        np.tile(start, (_COMPONENTS, 1)),
    )
    log_odds, modes, hessians = (np.stack(np.split(each, _COMPONENTS), axis=1) for each in fits[:3])

    # With its edge off, a switch competes with the edge's others.
    chances, rivals = expit(log_odds), log_odds[:, ::2].reshape(columns.n_blocks, -1, _COMPONENTS // 2)
    chances[:, ::2] = np.exp(rivals - np.logaddexp(0, logsumexp(rivals, axis=1, keepdims=True))).reshape(on.size, -1)
    interest = prior.possible * (np.minimum((2 * chances.mean(axis=1) + on) / 3, 0.4) ** 0.8 + 0.3 / on.size)
    chances += 0.3 * chances.mean(axis=1, keepdims=True) + 1e-30
    births = (
        (interest * (1.03 - np.minimum(on, switches.blocks(points).any(axis=2).mean(axis=0))))[:, None]
        * chances
        / chances.sum(axis=1, keepdims=True)
    )
    births = np.vstack([births, np.full(_COMPONENTS, 1e-30)])  # if nothing can be on, births are of the blank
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
    edge, alike = (
        related // columns.switches_per_edge,
        _alike(link, usual, prior, mean, np.vecdot(sizes[related, :, None], usual.switched[0, related], axis=1)),
    )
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
        births / births.sum(),
        giving_way,
        pad(scaling, mean.size + switches.n_basis, 1.0),
    )
    patterns = make_patterns(columns, usual, prior, draws) if link.signed and columns.switches_per_edge > 1 else None
    return Proposals(*(each if each is neighbours else each.astype(summary.origin.dtype) for each in tables), patterns)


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
) -> tuple[np.ndarray, ...]:
    """A `Section`'s arrays, with each switch or its whole edge off; and whether the switch is then its edge's first.

    The always-on parts give way as they do in a jump, to first order.
    """
    dtype, exact, parts = summary.origin.dtype, summary.counts.size, always_on_parts(columns)
    weights, effects = (
        columns.switches.blocks(point).astype(dtype),
        (parts * summary.coordinates(point[None]) @ summary.always_on[0]).astype(dtype),
    )
    giving_way = np.broadcast_to(giving_way, (*weights.shape, len(parts))).astype(dtype)
    features, on, index = (
        summary.switched[0, :-1] - np.tensordot(giving_way, effects, 1),
        np.flatnonzero(weights.any(axis=1)),
        np.arange(len(weights)),
    )
    same_edge = index[:, None] // columns.switches_per_edge == on // columns.switches_per_edge
    stays = ~same_edge if whole_edge else index[:, None] != on
    predictor = stays.astype(dtype) @ np.vecdot(weights[on, :, None], features[on], axis=1)
    predictor += summary.origin + (1 + np.tensordot(weights, giving_way)) @ effects
    stiffness, others = summary.stiffness(prior.precision)[exact:], features[..., exact:]
    slopes = -stiffness * predictor[:, exact:]
    slopes[:, -1 - prior.centre.size :] += np.append(prior.precision * prior.centre, 1.0)
    gradient = np.vecdot(others, slopes[:, None]) - giving_way @ (parts @ prior.free)
    hessian = (others * stiffness) @ others.mT + summary.residual[0, :-1]
    return features[..., :exact], predictor[:, :exact], gradient, hessian, ~(same_edge & stays).any(axis=1)


def _alike(link: Link, summary: Summary, prior: SwitchPrior, mean: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """From zero to one (switch, switch): how well one of these effects on the rows could stand in for another."""
    lead, exact, dtype = prior.free.size, summary.counts.size, summary.origin.dtype
    if link.signed:
        scaled = effects.astype(dtype) * np.sqrt(summary.stiffness(prior.precision))
    else:  # they are alike if they would explain the same events, beyond what the always-on weights do
        scaled = np.vstack([mean[:lead, None] * summary.always_on[0], effects], dtype=dtype)[:, : summary.normal.stop]
        scaled[:, :exact] /= summary.predictor(mean)[:exact] + scaled[:, :exact] + 1e-30
        gram = scaled[:lead] @ scaled[:lead].T * (1 + 0.1 * np.eye(lead)) + 1e-9 * np.eye(lead)
        scaled = scaled[lead:] - np.linalg.solve(gram, scaled[:lead] @ scaled[lead:].T).T.astype(dtype) @ scaled[:lead]
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-12
    return np.abs(scaled @ scaled.T).astype(float) ** 3
