"""How long each pair of nodes was watched at each lag, and so what its correlogram would be without any relation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import holding, throughout
from bayes_hawkes.data.timeline import Timeline

_CLEAR = 4.0  # standard errors


def end_to_end(events: Events, reach: float) -> Float[np.ndarray, " trial"]:
    """Where each trial starts on one axis of time, out of reach of the others."""
    lengths = events.durations + 2 * reach
    return np.cumsum(lengths) - lengths


class Exposure(NamedTuple):
    """Nodes that were watched at the same times are one group."""

    lags: Lags
    group: Int[np.ndarray, " node"]
    overlap: Float[np.ndarray, "later earlier bin"]  # the time in which two groups were watched, that lag apart
    events: Float[np.ndarray, "node group"]  # a node's events while both it and a group were watched
    explained: Float[np.ndarray, " node"]  # the share of a node's watched events that are not given
    watched: list[np.ndarray]  # each node's events within its spans, by their index
    room: Float[np.ndarray, "node lag"]  # its events that have that lag left in their span, over a steady node's

    @classmethod
    def of(cls, timeline: Timeline, times: Float[np.ndarray, " event"], lags: Lags) -> "Exposure":
        """`times` are on the axis of `end_to_end`."""
        events, offsets = timeline.events, end_to_end(timeline.events, lags.reach + lags.step)
        spans, watched = events._spans, timeline.places
        stretches = [throughout(events.durations)] if spans is None else spans.each()
        group = np.zeros(events.n_nodes, int) if spans is None else spans.group
        if spans is not None:
            middles = events.elapsed + (events.resolution or 0.0) / 2
            watched = [
                own[holding(stretches[each], events.trials[own], middles[own]) >= 0]
                for own, each in zip(watched, group, strict=True)
            ]
        borders = [np.column_stack([opens, closes]) + offsets[trial, None] for trial, opens, closes in stretches]
        owner = np.repeat(np.arange(len(borders)), [len(each) for each in borders])
        opens, closes = np.concatenate(borders).T

        def by_group(values: np.ndarray) -> np.ndarray:
            return np.bincount(owner, values, len(borders))

        overlap = np.zeros((len(borders), len(borders), lags.size), np.float32)
        for row, own in zip(overlap, borders, strict=True):
            knots = np.append(-1.0, own)
            clock = np.cumsum(np.diff(knots, prepend=-1.0) * (np.arange(knots.size) % 2 == 0))  # time watched so far
            for index, lag in enumerate(lags.centres):
                row[:, index] = by_group(np.interp(closes + lag, knots, clock) - np.interp(opens + lag, knots, clock))
        counts = [
            by_group(np.subtract(times[own].searchsorted(closes, side="right"), times[own].searchsorted(opens)))
            for own in watched
        ]
        explained = [1 - events.given[own].mean() if own.size else 0.0 for own in watched]
        room = [_room(times[own], borders[each], lags) for own, each in zip(watched, group, strict=True)]
        return cls(lags, group, overlap, np.array(counts), np.array(explained), watched, np.array(room, np.float32))

    @property
    def rates(self) -> Float[np.ndarray, " node"]:
        return self.rate(np.arange(self.group.size), np.arange(self.group.size))

    def rate(self, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The rate of each of the `nodes` while the other was watched too."""
        return ratio(self.events[nodes, self.group[others]], self.overlap[self.group[nodes], self.group[others], 0])

    def area(self, targets: np.ndarray, sources: np.ndarray) -> Float[np.ndarray, "... lag"]:
        """The measure of the pairs of instants that each bin counts, in squared units of time."""
        first, second = self.group[targets], self.group[sources]
        after = self.overlap[first, second] * self.explained[targets, None]
        before = self.overlap[second, first] * self.explained[sources, None]
        return both_signs(after, before) * both_signs(self.lags.widths) * self.room[sources] * self.room[targets, ::-1]

    def expected(self, targets: np.ndarray, sources: np.ndarray) -> Float[np.ndarray, "... lag"]:
        """The counts of independent nodes with steady rates."""
        return self.area(targets, sources) * (self.rate(targets, sources) * self.rate(sources, targets))[..., None]


def _room(times: np.ndarray, spans: Float[np.ndarray, "span 2"], lags: Lags) -> Float[np.ndarray, " lag"]:
    """Events that keep to the start or the end of their trials would otherwise put a step into every correlogram."""
    if not times.size or not len(spans):
        return np.ones(lags.signed.size)
    lengths, own = np.diff(spans), spans[np.maximum(spans[:, 0].searchsorted(times, side="right") - 1, 0)]
    steady = times.size * np.maximum(lengths - lags.centres, 0).sum(axis=0) / lengths.sum()
    found = [times.size - np.sort(left).searchsorted(lags.centres) for left in (own[:, 1] - times, times - own[:, 0])]
    excess, variance = found - steady, steady * (1 - steady / times.size) + 1
    return both_signs(*1 + ratio(excess, steady) * np.maximum(1 - ratio(_CLEAR**2 * variance, excess**2), 0))


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)
