"""Blocks of time, each of which counts as one observation of a node."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bayes_hawkes import _checks
from bayes_hawkes.data.timeline import Instants, Timeline


def block_count(timeline: Timeline, blocks: Any) -> int:
    most = max(10 * len(timeline.events), 10_000)
    return _checks.whole("blocks", blocks, 1, most, "Nearly all of so many blocks would be empty. Ask for fewer.")


class TimeBlocks(NamedTuple):
    """Segments that tile the windows, each in one block. The label -1 leaves something out."""

    size: int
    opens: Instants  # (segment,): every trial has one at its start
    labels: np.ndarray  # (segment,)
    of_events: np.ndarray  # (event,)

    @classmethod
    def of(cls, timeline: Timeline, blocks: int | str) -> "TimeBlocks":
        """The trials, or equal parts of the observed time with the trials laid end to end."""
        starts, durations = timeline.in_every_trial(np.zeros(1)), timeline.durations
        if isinstance(blocks, str):
            if blocks != "trials" or durations.size == 1:
                raise ValueError(
                    f"blocks is {blocks!r}. Give a number of blocks, or 'trials' for events with several trials."
                )
            return cls(durations.size, starts, starts.trial, timeline.events.trials)
        size, offsets = block_count(timeline, blocks), np.cumsum(durations) - durations
        bounds = durations.sum() * np.arange(size) / size
        trial = np.searchsorted(offsets, bounds, side="right") - 1
        every = Instants(np.append(starts.trial, trial), np.append(starts.elapsed, bounds - offsets[trial]))
        order = np.argsort(timeline.keys(every), kind="stable")
        labels = np.append(np.searchsorted(bounds, offsets, side="right") - 1, np.arange(size))[order]
        tiling = cls(size, every.take(order), labels, np.empty(0))
        return tiling._replace(of_events=tiling.at(timeline, timeline.instants))

    def at(self, timeline: Timeline, at: Instants) -> np.ndarray:
        return self.labels[np.searchsorted(timeline.keys(self.opens), timeline.keys(at), side="right") - 1]

    def closes(self, timeline: Timeline) -> Instants:
        trial, elapsed = self.opens
        last = np.diff(trial, append=-1) != 0
        return Instants(trial, np.where(last, timeline.durations[trial], np.roll(elapsed, -1)))

    def increments(self, at_closes: np.ndarray) -> np.ndarray:
        """From totals since the trial's start (segment, k) to totals within each block (block, k)."""
        first = np.diff(self.opens.trial, prepend=-1) != 0
        steps = at_closes - np.where(first[:, None], 0.0, np.roll(at_closes, 1, axis=0))
        return self.adder(self.labels, np.ones(self.labels.size)) @ steps

    def adder(self, labels: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix (block, item) that sums weighted items by their labels."""
        kept = np.flatnonzero(labels >= 0)
        return scipy.sparse.csr_array((weights[kept], (labels[kept], kept)), shape=(self.size, labels.size))
