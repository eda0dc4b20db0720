"""The Gram matrix of a spline kernel in closed form, from the pairs of events within its support."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from bayes_hawkes._arrays import ranges
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Panels
from bayes_hawkes.model.kernels.bspline import BSpline

_PAIRS_AT_ONCE = 2**20
_EVENTS_AT_ONCE = 2**14


def edge_products(timeline: Timeline, kernel: BSpline, factors: np.ndarray) -> np.ndarray:
    """∫ edge features · edge featuresᵀ, running on past the windows' ends until the features vanish.

    Two events contribute the overlap of their basis functions, a piecewise polynomial in their lag.
    So only the sums of the lags' powers are needed, for each piece and pair of sources.
    """
    events, n_channels = timeline.events, factors.shape[1]
    breaks, polynomials = _overlap_polynomials(kernel)
    cells = (breaks.size - 1, events.n_nodes, events.n_nodes)
    sums = np.zeros((n_channels, n_channels, len(polynomials), np.prod(cells)))
    for earlier, later in _pairs(timeline, kernel.support):
        lag = events.elapsed[later] - events.elapsed[earlier]
        piece = np.searchsorted(breaks[1:-1], lag)
        position = 2 * (lag - breaks[piece]) / np.diff(breaks)[piece] - 1
        cell = (piece * events.n_nodes + events.nodes[earlier]) * events.n_nodes + events.nodes[later]
        share = np.where(earlier == later, 0.5, 1.0)  # the transpose is added below
        for first, second in itertools.product(range(n_channels), repeat=2):
            terms = share * factors[earlier, first] * factors[later, second]
            for total in sums[first, second]:
                total += np.bincount(cell, terms, total.size)
                terms *= position
    half = np.einsum("cdrpjk,rpmn->jcmkdn", sums.reshape(*sums.shape[:3], *cells), polynomials, optimize=True)
    half = half.reshape(events.n_nodes * n_channels * kernel.size, -1)
    return half + half.T


def overrun(timeline: Timeline, kernel: BSpline) -> Panels:
    """An exact rule for the time after each window's end during which its events still act."""
    cuts = [timeline.instants.shifted(knot) for knot in kernel.knots]
    cuts = [timeline.ends(), *(cut.take(cut.elapsed > timeline.durations[cut.trial]) for cut in cuts)]
    every = Instants(*(np.concatenate(field) for field in zip(*cuts, strict=True)))
    every = every.take(np.argsort(timeline.keys(every), kind="stable"))
    width = np.diff(every.elapsed)
    kept = np.flatnonzero((np.diff(every.trial) == 0) & (width > 0))
    return Panels(every.take(kept), width[kept]).gauss(kernel.degree + 1)


def baseline_products(problem: Problem, kernel: BSpline, factors: np.ndarray) -> np.ndarray:
    """∫ features · baseline featuresᵀ over all windows: (column, baseline column)."""
    timeline, baseline, columns = problem.timeline, problem.model.baseline, problem.columns
    panels = quadrature.tile(timeline, quadrature.baseline_cuts(timeline, baseline))
    grid, weights = panels.gauss(4)
    levels = baseline.at(timeline, grid)
    corner = (levels.T * weights) @ levels
    crossed = np.zeros((columns.n_nodes, columns.n_channels, kernel.size, columns.n_baseline))
    order = (kernel.degree + 3) // 2 + 1
    for event, pieces in _pieces(timeline, kernel, panels):
        (grid, weights), event = pieces.gauss(order), np.repeat(event, order)
        levels = baseline.at(timeline, grid)
        masses = kernel.values(grid.elapsed - problem.events.elapsed[event]) * weights[:, None]
        layout = (problem.events.nodes[event], np.arange(event.size + 1))
        for channel, basis in itertools.product(range(columns.n_channels), range(kernel.size)):
            values = factors[event, channel] * masses[:, basis]
            by_node = scipy.sparse.csc_array((values, *layout), (columns.n_nodes, event.size))
            crossed[:, channel, basis] += by_node @ levels
    return np.vstack([corner, crossed.reshape(-1, columns.n_baseline)])


def _pairs(timeline: Timeline, support: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices of the events of one trial that are less than `support` apart, each with itself too."""
    index = np.arange(len(timeline.events))
    counts = np.maximum(timeline.count_before(timeline.instants.shifted(support)) - index, 1)
    for part in np.split(index, np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1):
        owner, later = ranges(part, counts[part])
        yield part[owner], later


def _overlap_polynomials(kernel: BSpline) -> tuple[np.ndarray, np.ndarray]:
    """The breaks of ∫ basis(u + lag) · basis(u)ᵀ du, and its coefficients (power, piece, basis, basis)."""
    knots = np.array(kernel.knots)
    gaps = np.abs(np.subtract.outer(np.append(knots, 0.0), knots)) / kernel.support
    breaks = np.unique(gaps.round(13)) * kernel.support
    positions = np.polynomial.legendre.leggauss(2 * kernel.degree + 2)[0]

    def overlap(lag: float) -> np.ndarray:
        cuts = np.unique(np.maximum(np.append(knots, knots - lag), 0.0))
        grid, weights = _intervals(cuts).gauss(kernel.degree + 1)
        return (kernel.values(grid.elapsed + lag).T * weights) @ kernel.values(grid.elapsed)

    lags = _intervals(breaks).inner((positions + 1) / 2).elapsed
    values = np.reshape([overlap(lag) for lag in lags], (-1, positions.size, kernel.size, kernel.size))
    return breaks, np.einsum("rq,pqmn->rpmn", np.linalg.inv(np.vander(positions, increasing=True)), values)


def _intervals(cuts: np.ndarray) -> Panels:
    return Panels(Instants(np.zeros(cuts.size - 1, int), cuts[:-1]), np.diff(cuts))


def _pieces(timeline: Timeline, kernel: BSpline, panels: Panels) -> Iterator[tuple[np.ndarray, Panels]]:
    """Events, and the intervals after them within which both the kernel and the baseline are polynomials."""
    keys = timeline.keys(panels.start)
    firsts = range(0, len(timeline.events), _EVENTS_AT_ONCE)
    for first, (near, far) in itertools.product(firsts, itertools.pairwise(kernel.knots)):
        at = timeline.instants.take(slice(first, first + _EVENTS_AT_ONCE))
        opens, closes = (np.searchsorted(keys, timeline.keys(at.shifted(lag)), "right") for lag in (near, far))
        event, panel = ranges(opens - 1, closes - opens + 1)
        start, width = panels.take(panel)
        lower = np.maximum(at.elapsed[event] + near, start.elapsed)
        upper = np.minimum(at.elapsed[event] + far, start.elapsed + width)
        yield first + event, Panels(Instants(start.trial, lower), np.maximum(upper - lower, 0.0))
