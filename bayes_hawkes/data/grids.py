"""The tick of each node's clock, from the gaps between its events."""

import numpy as np
import scipy.stats
from jaxtyping import Float

from bayes_hawkes.data.timeline import Timeline

NOISE = 0.05  # ticks by which a gap may be off the grid, as when a little noise was added to break ties
_FEWEST_GAPS, _MOST_GAPS = 20, 2000
_SHARE = 0.7  # of the gaps that must be on a grid. Chance puts a tenth there, and a few from a finer clock do no harm
_FEWEST_BROKEN = 3  # ties that noise has broken
_LOCKED = 45.0  # Rayleigh's statistic on four harmonics, which chance exceeds once in three million tries


def node_ticks(timeline: Timeline) -> Float[np.ndarray, " node"]:
    """Zero for an exact clock. A node with too few events to tell has the tick that all events share."""
    common, ticks = _step(_gaps(timeline, slice(None)), timeline.jitter), np.zeros(timeline.events.n_nodes)
    if common and not _ties_are_broken_at_random(timeline, common):
        return ticks
    for node, own in enumerate(timeline.places):
        tick = _step(gaps := _gaps(timeline, own), timeline.jitter)
        # Noise that breaks ties is added to all nodes. In one alone, it is the timing within periodic bursts.
        ticks[node] = tick * (((gaps > timeline.jitter) & (gaps < NOISE * tick)).sum() < _FEWEST_BROKEN)
        if common and ticks[node] < 1.5 * common and (gaps.size < _FEWEST_GAPS or _on_grid(gaps, common)):
            ticks[node] = common
    heard = timeline.events.counts > 0
    for node in np.flatnonzero(ticks > 3 * ticks[heard].min(initial=np.inf)).tolist():
        if _others_are_locked(timeline, node, ticks):
            ticks[node] = ticks[heard].min()
    return ticks


def is_on_grid(timeline: Timeline, node: int, tick: float) -> bool:
    return _on_grid(_gaps(timeline, timeline.places[node]), tick)


def _gaps(timeline: Timeline, index: np.ndarray | slice) -> np.ndarray:
    """An even sample of those between these events, within trials."""
    trial, elapsed = timeline.instants.take(index)
    gaps = np.diff(elapsed)[np.diff(trial) == 0]
    return gaps[:: max(gaps.size // _MOST_GAPS, 1)]


def _on_grid(gaps: np.ndarray, tick: float) -> bool:
    multiples = gaps[gaps > NOISE * tick] / tick
    return bool((np.abs(multiples - multiples.round()) < NOISE).sum() >= _SHARE * multiples.size)


def _step(gaps: np.ndarray, jitter: float) -> float:
    """The largest step of a grid that the gaps are on, or zero.

    Differences between gaps are whole ticks too, and the sorted gaps come within one tick of each other even where
    events are thousands of ticks apart. Noise makes a cluster of far smaller differences, so the tick is either the
    smallest difference or the first after a leap. Gaps that repeat exactly are tried by themselves, since those from a
    finer clock do not.
    """
    gaps = np.sort(gaps)
    if gaps.size < _FEWEST_GAPS:
        return 0.0
    for values in gaps[1:][np.diff(gaps) <= jitter], gaps:
        steps = np.sort(np.diff(values, prepend=0.0))
        steps = steps[steps > 16 * jitter]
        # Among many differences, a tick comes again and again.
        common = (steps.size < 100) | (steps[np.minimum(np.arange(steps.size) + 2, steps.size - 1)] < 1.25 * steps)
        for guess in steps[common & (steps > 5 * np.append(0.0, steps[:-1]))][::-1]:
            tick = _refined(np.append(steps, values), guess)
            multiples = (gaps / (tick or np.inf)).round()
            # A node that fires in every period keeps time. Only empty ticks or ties show a clock.
            varied = np.unique(multiples[multiples > 0], return_counts=True)[1].max(initial=0) < 0.9 * gaps.size
            if np.count_nonzero(multiples) >= 0.75 * _FEWEST_GAPS and varied and _on_grid(gaps, tick):
                return tick
    return 0.0


def _refined(values: np.ndarray, tick: float) -> float:
    """From ever longer multiples, each of which fixes the tick well enough to count the next. Zero if they stray."""
    least = 0.5
    while least * tick < values.max():
        own = values[(values > least * tick) & (values <= (4 * least + 0.5) * tick)]
        multiples = (own / tick).round()
        near = np.abs(own / tick - multiples) < 0.25
        if own.size >= 3 * _FEWEST_GAPS and near.mean() < _SHARE:
            return 0.0
        tick, least = float(np.median(own[near] / multiples[near])) if near.any() else tick, 4 * least + 0.5
    return tick


def _ties_are_broken_at_random(timeline: Timeline, tick: float) -> bool:
    """Whether any small gaps within a tick are noise, and not the course of bursts that come once in each period.

    Noise is a fixed step, or else puts the nodes in no order. And a clock leaves some of each node's events alone.
    """
    events, gaps = timeline.events, np.diff(timeline.instants.elapsed, prepend=-np.inf)
    tied = (np.abs(gaps) < NOISE * tick) & (np.diff(events.trials, prepend=-1) == 0)
    broken = gaps[tied & (gaps > timeline.jitter)]
    if broken.size < _FEWEST_BROKEN or np.ptp(np.quantile(broken, [0.25, 0.75])) <= timeline.jitter:
        return True
    runs = np.cumsum(~tied) - 1
    ranks = (np.arange(runs.size) - np.flatnonzero(~tied)[runs] + 0.5) / np.bincount(runs)[runs] - 0.5
    sums, variances = (np.bincount(events.nodes, each) for each in (ranks, ranks**2))
    in_order = (sums**2 / np.maximum(variances, 1e-9)).sum() > scipy.stats.chi2.isf(1e-4, sums.size)
    cells, sizes = np.unique(runs * events.n_nodes + events.nodes, return_counts=True)
    used, alone = (np.bincount(cells % events.n_nodes, each) for each in (None, sizes == 1))
    return not in_order and not ((used >= 0.75 * _FEWEST_GAPS) & (alone < 0.02 * used)).any()


def _others_are_locked(timeline: Timeline, node: int, ticks: np.ndarray) -> bool:
    """Whether the nodes with finer clocks keep to some phase of this one's grid, as they do around a stimulus.

    Its times are then exact. Rounding would have spread any effect evenly over the phases.
    """
    own = timeline.instants.take(timeline.places[node])
    others = timeline.instants.take(np.flatnonzero((3 * ticks < ticks[node])[timeline.events.nodes]))
    sides = np.clip(np.searchsorted(timeline.keys(own), timeline.keys(others)) - [[1], [0]], 0, own.size - 1).astype(
        int
    )
    lags = np.where(own.trial[sides] == others.trial, others.elapsed - own.elapsed[sides], np.inf) / ticks[node]
    lags = np.take_along_axis(lags, np.abs(lags).argmin(axis=0)[None], axis=0)[0]
    lags = lags[np.abs(lags) < 2]
    powers = [np.abs(np.exp(2j * np.pi * order * lags).sum()) ** 2 for order in (1, 2, 3, 4)]
    return bool(2 * sum(powers) > _LOCKED * max(lags.size, 1))
