"""Where instants fall among the events. All of it is float64 on the host."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes._arrays import bucket
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import of_any_node


class Instants(NamedTuple):
    """Points in time, sorted by trial and then by the time since that trial's start."""

    trial: np.ndarray
    elapsed: np.ndarray

    @property
    def size(self) -> int:
        return self.trial.size

    def take(self, index: np.ndarray | slice) -> "Instants":
        return Instants(self.trial[index], self.elapsed[index])

    def shifted(self, lag: float | np.ndarray) -> "Instants":
        return Instants(self.trial, self.elapsed + lag)


class Timeline:
    """An index over events that answers "what came before?" without crossing trials."""

    def __init__(self, events: Events) -> None:
        self.events = events
        self.instants = Instants(events.trials, events.elapsed)
        self.durations = events.durations
        self.horizon = float(events.durations.max())
        self.first = np.searchsorted(events.trials, np.arange(events.n_trials))
        # Two lags closer than this differ only by the rounding of the clock.
        self.jitter = 4 * float(np.spacing(np.abs(events.starts).max() + self.horizon))
        # What arrays over all events are padded to. With many, a snug fit saves more than a compilation costs.
        self.padded_size = bucket(len(events), steps=1 if len(events) < 2**17 else 4)
        self._keys = self.keys(self.instants)
        self._derived: dict[tuple[Any, ...], Timeline] = {}

    def derived(self, make: Callable[..., Events], *arguments: Any) -> "Timeline":
        """The timeline of `make(events, *arguments)`, built once."""
        if (make, *arguments) not in self._derived:
            self._derived[make, *arguments] = Timeline(make(self.events, *arguments))
        return self._derived[make, *arguments]

    def keys(self, at: Instants) -> np.ndarray:
        """Sort keys. NumPy orders complex numbers lexicographically, so no digits are lost."""
        return at.elapsed if self.durations.size == 1 else at.trial + 1j * at.elapsed

    def count_before(self, at: Instants) -> np.ndarray:
        """The index of the first event that is not strictly before each instant."""
        return np.searchsorted(self._keys, self.keys(at))

    def count_passed(self, at: Instants, delay: float) -> np.ndarray:
        """The index of the first event that is not more than `delay` before each instant."""
        return self.count_before(at.shifted(-delay - self.jitter) if delay else at)

    def next_instant(self, at: Instants, delay: float = 0.0) -> np.ndarray:
        """For each event, the index of the first instant more than `delay` after it."""
        runs = np.diff(self.count_passed(at, delay), prepend=0, append=len(self.events))
        return np.repeat(np.arange(at.size + 1, dtype=np.int32), runs)

    def of_node(self, node: int) -> Instants:
        """The node's events that are to be explained."""
        own = self.places[node]
        return self.instants.take(own[~self.events.given[own]])

    @cached_property
    def places(self) -> list[np.ndarray]:
        """Each node's events, by their index."""
        nodes = self.events.nodes.astype(np.min_scalar_type(self.events.n_nodes))  # small integers sort in one pass
        return np.split(np.argsort(nodes, kind="stable"), np.cumsum(self.events.counts)[:-1])

    def group(self, node: int) -> int:
        """Nodes that were watched at the same times have the same group."""
        return 0 if self.events._spans is None else int(self.events._spans.group[node])

    def watched(self, node: int, at: Instants) -> np.ndarray:
        return self.events._watched(self.group(node), *at)

    def edges(self, node: int | None) -> Instants:
        """The opening and the closing of each span in which a node was watched, in turn. None is any node."""
        spans = self.events._spans
        trial, opens, closes = (
            of_any_node(spans, self.durations) if spans is None or node is None else spans.of(self.group(node))
        )
        return Instants(np.repeat(trial, 2), np.column_stack([opens, closes]).ravel())

    def watched_durations(self, node: int | None) -> float:
        return float(np.diff(self.edges(node).elapsed)[::2].sum())

    def watched_clock(self, node: int, at: Instants) -> np.ndarray:
        """The time for which a node has been watched by each instant, over all trials so far."""
        edges = self.edges(node)
        passed = np.searchsorted(self.keys(edges), self.keys(at), side="right")
        elapsed = np.append(0.0, edges.elapsed)
        totals = np.append(0.0, np.cumsum(np.diff(elapsed) * (np.arange(edges.size) % 2)))
        return totals[passed] + (at.elapsed - elapsed[passed]) * (passed % 2)

    def all_edges(self) -> list[Instants]:
        spans = self.events._spans
        return [] if spans is None else [self.edges(node) for node in np.unique(spans.group, return_index=True)[1]]

    def ends(self) -> Instants:
        return Instants(np.arange(self.durations.size), self.durations)

    def in_every_trial(self, elapsed: np.ndarray) -> Instants:
        trials = np.arange(self.durations.size)
        return Instants(np.repeat(trials, elapsed.size), np.tile(elapsed, trials.size))

    def time_scales(self) -> tuple[float, float]:
        """The shortest and longest lags on which these events can say anything."""
        gaps = self.gaps()
        longest = self.horizon / 4
        shortest = np.quantile(gaps, min(0.25, max(0.01, 20 / gaps.size))) if gaps.size else longest
        return min(float(shortest), longest / 4), longest

    def gaps(self) -> np.ndarray:
        """Between consecutive distinct times within trials."""
        gaps = np.diff(self.events.elapsed)[np.diff(self.events.trials) == 0]
        return gaps[gaps > self.jitter]
