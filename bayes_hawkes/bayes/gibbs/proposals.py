"""The tables from which moves are proposed. They are made from the chains' states, and are then fixed for a stretch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logsumexp

from bayes_hawkes._arrays import Array, pad
from bayes_hawkes.bayes.gibbs.patterns import Patterns, make_patterns
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.conditionals import Section, first_weights, fit_conditionals, section_of
from bayes_hawkes.bayes.summaries.reading import Reading
from bayes_hawkes.bayes.summaries.rows import Pilot
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

_COMPONENTS = 4  # of a birth's mixture, each fitted at one state
_NEIGHBOURS = 32
_MOST_RELATED = 256  # switches, the likeliest, that have neighbours
_WIDTH = 0.65  # of a logistic law, in standard deviations of the normal that it stands in for, with a little to spare


class Proposals(NamedTuple):
    """A birth picks a switch and a component. Its weights, or under the linear link their logs, are logistic."""

    log_heights: Float[Array, "switch+1 component"]  # the log of that pick's chance, times the whitener's determinant
    centres: Float[Array, "switch+1 component basis"]
    whiteners: Float[Array, "switch+1 component basis basis"]
    sizes: Float[Array, "switch+1 basis"]  # a swap keeps the weights in these units
    neighbours: Int[Array, "switch+1 neighbour"]  # with repeats, by how alike they are
    births: Float[Array, "switch+1 component"]  # that pick's chance
    shear: Float[Array, "knot column+basis"]  # see `shape_move`
    # The next four serve the linear link alone.
    giving_way: Float[Array, "switch+1 basis part"]  # how fast each always-on part's level falls as a weight rises
    members: Float[Array, "part always_on"]  # ones for each part's weights
    levels: Float[Array, " always_on"]  # what a unit of each weight adds to that level, which is usually one
    scaling: Float[Array, "column+basis 2"]  # each feature's integral, and its background
    patterns: Patterns | None = None  # under a signed link, if edges pick their time scales


def make_proposals(
    link: Link,
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    reading: Reading,
    points: Float[np.ndarray, "chain column"],
    rng: np.random.Generator,
) -> Proposals:
    """Switches are proposed by their *interest*: how likely they are, in the draws or by their conditional odds."""
    (draws, shares), switches, scaling = reading.pilot, columns.switches, reading.scaling
    mean, usual = draws.mean(axis=0), summary.at_shape(shares.mean(axis=0))
    on, on_now = (switches.blocks(each).any(axis=2).mean(axis=0) for each in (draws, points))
    start = first_weights(link, switches, prior.switches[0, :-1], scaling)
    giving_way = np.zeros((*start.shape, len(columns.always_on_parts)))
    if not link.signed:
        start = np.maximum(start, switches.blocks(mean) / np.maximum(on, 1e-9)[:, None])
        giving_way = _giving_way(columns, usual, prior, mean, scaling[:, 0])
    chances, modes, hessians = _components(link, columns, summary, prior, reading.pilot, giving_way, start)

    interest = prior.possible * (np.minimum((2 * chances.mean(axis=1) + on) / 3, 0.4) ** 0.8 + 0.3 / on.size)
    chances += 0.3 * chances.mean(axis=1, keepdims=True) + 1e-30
    births = (interest * (1.03 - np.minimum(on, on_now)))[:, None] * chances / chances.sum(axis=1, keepdims=True)
    births = pad(births, on.size + 1, 1e-30)  # if nothing can be on, births are of the blank
    whiteners = np.linalg.cholesky(hessians).mT / _WIDTH
    whiteners = np.concatenate([whiteners, np.broadcast_to(np.eye(switches.n_basis), whiteners[:1].shape)])
    with np.errstate(divide="ignore"):
        log_heights = np.log(births := births / births.sum()) + np.linalg.slogdet(whiteners)[1]

    if link.signed:  # a swap keeps the z-score
        information = usual.switched[0] ** 2 @ usual.stiffness(prior.precision) + usual.residual[0].diagonal(0, 1, 2)
        sizes = (information + prior.switches[0, :, None])[:-1] ** -0.5
    else:  # it keeps the share of the best weight
        sizes = np.exp(modes[:, ::2].mean(axis=1))
    related = np.argsort(-interest, kind="stable")[: min(_MOST_RELATED, np.count_nonzero(interest))]
    alike = _alike(link, usual, prior, mean, np.einsum("sb,sbr->sr", sizes[related], usual.switched[0, related]))
    edge, neighbours = related // columns.switches_per_edge, np.full((on.size + 1, _NEIGHBOURS), on.size, np.int32)
    alike = (alike + 0.01 * (edge == edge[:, None]) + 1e-9) * interest[related] ** 0.4 * (1 - np.eye(edge.size) + 1e-20)
    for switch, row in zip(related, np.cumsum(alike, axis=1), strict=True):
        levels = (np.arange(_NEIGHBOURS) + rng.random()) / _NEIGHBOURS * row[-1]
        neighbours[switch] = related[np.searchsorted(row, levels)]

    modes, sizes, giving_way = (pad(each, on.size + 1, 1.0) for each in (modes, sizes, giving_way))
    scaling = pad(scaling, mean.size + switches.n_basis, 1.0)
    parts, totals = columns.always_on_parts, scaling[: columns.n_always_on, 0] + 1e-9
    levels = totals / (parts.T @ parts @ np.abs(totals * mean[: totals.size]) + 1e-20)
    shear = _shear(link, summary, prior, mean, np.append(prior.free, (on > 0.9).repeat(switches.n_basis)))
    tables = log_heights, modes, whiteners, sizes, neighbours, births, shear, giving_way, parts, levels, scaling
    patterns = make_patterns(columns, usual, prior, draws) if link.signed and columns.switches_per_edge > 1 else None
    return Proposals._make([*(k if k is neighbours else k.astype(summary.origin.dtype) for k in tables), patterns])


def _components(
    link: Link,
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    pilot: Pilot,
    giving_way: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each switch's conditional chance, mode and Hessian (switch, component, ...), at the first few draws.

    At the even ones the switch's whole edge is off, and it competes with the edge's others. Under a signed link a
    concentrated slab has a mode of each sign. Half of the components ignore the concentration, and so cover both.
    """
    each = [
        section_of(columns, summary.at_shape(pilot.shares[k]), prior, pilot.draws[k], giving_way, k % 2 == 0)
        for k in range(_COMPONENTS)
    ]
    sections, opens = zip(*each, strict=True)
    precision, concentration, log_odds, opening = np.tile(prior.switches[:, :-1], _COMPONENTS)
    concentration[link.signed & (np.arange(opening.size) >= opening.size / 2)] = 1.0
    table = np.array([precision, concentration, log_odds + np.concatenate(opens) * opening])
    fits = fit_conditionals(link, Section.join(sections), table, np.tile(start, (_COMPONENTS, 1)))
    log_odds, modes, hessians = (np.stack(np.split(each, _COMPONENTS), axis=1) for each in fits[:3])
    chances, rivals = expit(log_odds), log_odds[:, ::2].reshape(columns.n_blocks, -1, _COMPONENTS // 2)
    chances[:, ::2] = np.exp(rivals - np.logaddexp(0, logsumexp(rivals, axis=1, keepdims=True))).reshape(len(start), -1)
    return chances, modes, hessians


def _giving_way(
    columns: Columns, summary: Summary, prior: SwitchPrior, mean: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The regression of each feature on the always-on parts, which lose no more events than a weight gains."""
    weights = columns.always_on_parts * mean[: columns.n_always_on]
    parts = weights @ summary.always_on[0]
    weighted = parts * summary.stiffness(prior.precision)
    gram = weighted @ parts.T + np.diag(1 + columns.always_on_parts.sum(axis=1))
    slopes = np.maximum(summary.switched[0, :-1] @ np.linalg.solve(gram, weighted).T.astype(summary.origin.dtype), 0.0)
    lost = slopes @ (weights @ totals[: columns.n_always_on])
    return slopes * np.minimum(columns.switches.blocks(totals) / np.maximum(lost, 1e-100), 1.0)[..., None]


def _shear(link: Link, summary: Summary, prior: SwitchPrior, mean: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The regression of what each knot adds to the predictor on the features of the weights that are `sure` to be on.

    Under the linear link it is in shares of those weights, and one that the events hardly fix follows only in part.
    """
    (n_knots, lead, rows), size = summary.always_on.shape, summary.switched.shape[2]
    point, shear = np.append(summary.coordinates(mean[None]), mean[lead:]), np.zeros((n_knots, mean.size + size))
    if n_knots > 1:
        used = np.flatnonzero(point)
        table = np.concatenate([summary.always_on, summary.switched.reshape(n_knots, -1, rows)], axis=1)
        features = table[0, np.flatnonzero(sure)] * (1.0 if link.signed else point[sure, None])
        weighted = features * summary.stiffness(prior.precision)
        slab = np.append(np.zeros(lead), prior.switches[0, :-1].repeat(size))[sure]
        gram = weighted @ features.T + np.diag(slab if link.signed else np.full(slab.size, 4.0))
        changes = point[used] @ table[1:, used] + summary.shifts[1:]
        shear[1:, np.flatnonzero(sure)] = np.linalg.solve(gram, weighted @ changes.T).T
    return shear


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
