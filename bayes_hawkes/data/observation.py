"""The spans of time in which each node was watched."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import Codes
from bayes_hawkes.data.windows import Floats

# The trial, the opening and the closing of each of some spans.
Stretches = tuple[Codes, Floats, Floats]


class Spans(NamedTuple):
    """Nodes with the same spans share a group. The other fields have one array per group.

    Spans are merged, sorted by trial and time, and lie within the window. Times count from the trial's start.
    """

    group: Codes
    trial: tuple[Codes, ...]
    opens: tuple[Floats, ...]
    closes: tuple[Floats, ...]

    def of(self, group: int) -> Stretches:
        return self.trial[group], self.opens[group], self.closes[group]

    def each(self) -> list[Stretches]:
        return [self.of(group) for group in range(len(self.trial))]


def joined(parts: Sequence[Stretches]) -> Stretches:
    trial, opens, closes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return trial, opens, closes


def throughout(durations: Floats) -> Stretches:
    return np.arange(len(durations)), np.zeros(len(durations)), durations


def merged(stretches: Stretches, durations: Floats) -> Stretches:
    """Clip spans to their windows, sort them, and join those that touch."""
    trial, opens, closes = stretches
    opens, closes = np.maximum(opens, 0.0) + 0.0, np.minimum(closes, durations[trial])
    order = np.lexsort((opens, trial))
    order = order[(closes > opens)[order]]
    trial, opens, closes = trial[order].astype(np.int64), opens[order], closes[order]
    # NumPy orders complex numbers lexicographically, so the running maximum restarts with each trial.
    reach = np.maximum.accumulate(trial + 1j * closes)
    first = np.ones(len(trial), dtype=bool)
    first[1:] = (trial + 1j * opens)[1:] > reach[:-1]
    return trial[first], opens[first], reach.imag[np.roll(first, -1)]


def without(stretches: Stretches, gaps: Stretches, durations: Floats) -> Stretches:
    """The parts of some spans that lie outside the gaps."""

    def complement(spans: Stretches) -> Stretches:
        (trial, opens, closes), (every, starts, ends) = merged(spans, durations), throughout(durations)
        first, last = (
            np.sort(np.append(trial, every) + 1j * np.append(*each)) for each in ((closes, starts), (opens, ends))
        )
        return first.real.astype(np.int64), first.imag, last.imag

    return complement(joined([complement(stretches), gaps]))


def grouped(group: Codes, stretches: Sequence[Stretches], durations: Floats) -> Spans | None:
    """Give the spans of nodes that have `stretches[group[node]]`, or None if all were watched throughout."""
    distinct: dict[bytes, tuple[int, Stretches]] = {}
    codes = np.zeros(len(stretches), dtype=np.int64)
    for old in pd.unique(group):
        own = merged(stretches[old], durations)
        codes[old] = distinct.setdefault(_key(own), (len(distinct), own))[0]
    if list(distinct) == [_key(merged(throughout(durations), durations))]:
        return None
    trial, opens, closes = zip(*(own for _, own in distinct.values()), strict=True)
    return Spans(codes[group], trial, opens, closes)


def _key(stretches: Stretches) -> bytes:
    return b"".join(array.tobytes() for array in stretches)


def changed(spans: Spans | None, change: Callable[..., Stretches], durations: Floats) -> Spans | None:
    """Apply `change(trial, opens, closes)` to every group, for windows of these durations."""
    return None if spans is None else grouped(spans.group, [change(*own) for own in spans.each()], durations)


def of_any_node(spans: Spans | None, durations: Floats) -> Stretches:
    """Give the spans in which at least one node was watched."""
    return merged(throughout(durations) if spans is None else joined(spans.each()), durations)


def holding(stretches: Stretches, trial: np.ndarray, elapsed: np.ndarray) -> Codes:
    """Give the span that holds each instant, both ends included, or -1."""
    trials, opens, closes = stretches
    index = np.searchsorted(trials + 1j * opens, trial + 1j * elapsed, side="right") - 1
    inside = (np.append(trials, -1)[index] == trial) & (elapsed <= np.append(closes, 0.0)[index])
    return np.where(inside, index, -1)


def around(spans: Spans, nodes: Codes, trials: Codes, elapsed: Floats) -> tuple[Floats, Floats]:
    """Give the opening and closing of the span that holds each event, or NaN if its node was not watched."""
    opens, closes = np.full((2, len(nodes)), np.nan)
    for group, own in pd.Series(nodes).groupby(spans.group[nodes]).indices.items():
        index = holding(spans.of(group), trials[own], elapsed[own])
        opens[own], closes[own] = (np.append(edges, np.nan)[index] for edges in spans.of(group)[1:])
    return opens, closes


def as_frame(spans: Spans, state: dict[str, Any]) -> pd.DataFrame:
    """Give the spans of the `Events` with these attributes on their own clock: start, end, node and trial."""
    keys = np.append(state["trials"] + 1j * state["elapsed"], np.inf)

    def on_clock(trial: Codes, elapsed: Floats) -> Floats:
        # An edge at an event takes that event's time, so that rounding cannot leave the event outside.
        times = np.where(elapsed == state["durations"][trial], state["_ends"][trial], state["starts"][trial] + elapsed)
        index = np.searchsorted(keys, trial + 1j * elapsed)
        return np.where(keys[index] == trial + 1j * elapsed, np.append(state["times"], 0)[index], times)

    frames = []
    for group, own in enumerate(spans.each()):
        # A span of no length says that a node was not watched in a trial.
        unseen: Any = np.setdiff1d(np.arange(len(state["starts"])), own[0])
        trial, opens, closes = joined([own, (unseen, 0.0 * unseen, 0.0 * unseen)])
        frame = pd.DataFrame({"start": on_clock(trial, opens), "end": on_clock(trial, closes), "node": None})
        frame["trial"] = pd.Index(state["trial_names"])[trial] if state["has_trials"] else None
        nodes = [None] if len(spans.trial) == 1 else [state["names"][i] for i in np.flatnonzero(spans.group == group)]
        frames += [frame.assign(node=node) for node in nodes]
    return pd.concat(frames, ignore_index=True)
