"""Batches of events as one stream, matched to the history by name and mended as the fitted events were."""

from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.findings import Finding
from bayes_hawkes.data.inspection import own_gaps
from bayes_hawkes.data.labels import preview


class Stream(NamedTuple):
    """Events in the order of time."""

    times: np.ndarray  # drawn within the tick, if the clock is coarse
    recorded: np.ndarray
    nodes: np.ndarray
    devices: np.ndarray
    given: np.ndarray
    marks: np.ndarray  # (event, column)

    def take(self, index: Any) -> "Stream":
        return Stream(*(values[index] for values in self))

    def plus(self, later: "Stream") -> "Stream":
        return Stream(*map(np.concatenate, zip(self, later, strict=True)))


class Arrivals(NamedTuple):
    tick: float  # of the finest clock, or zero
    repeats: np.ndarray  # (node,): the lag within which an event only repeats the last; negative for none
    placeholders: tuple[tuple[int, float, float], ...]  # a mark column, a value that means "missing", and its stand-in
    last: np.ndarray  # (device, node): the time of the latest event
    waiting: Stream  # events whose time within their tick is yet to come
    drawn: int = 0  # how many events have their final time

    @classmethod
    def of(cls, history: Events, findings: tuple[Finding, ...], uses_marks: bool) -> "Arrivals":
        """The `history` has been mended."""
        found = {each.kind: each for each in findings}
        marks = history.marks if uses_marks and history.marks is not None else np.empty((len(history), 0))
        missing = zip(*found["placeholder"][2:], strict=True) if "placeholder" in found and marks.size else ()
        columns = [(history.mark_names.index(name), value) for name, value in missing]
        return cls(
            float(np.array(history._node_ticks)[history.counts > 0].min()),
            np.array(found.get("repeats", Finding("", "")).by_name(history.names, -1.0)),
            tuple((k, value, np.median(marks[:, k])) for k, value in columns if value not in marks[:, k]),
            np.full((history.n_trials, history.n_nodes), -np.inf),
            Stream(history.times, history.times, history.nodes, history.trials, history.given, marks).take([]),
        )

    def taking(self, events: Events, frame: Events, begin: float, end: float) -> tuple["Arrivals", Stream]:
        """The events in the `frame`'s nodes and trials that are due by `end`."""
        wanted = frame.mark_names[: self.waiting.marks.shape[1]]
        if missing := [name for name in wanted if len(events) and name not in events.mark_names]:
            raise ValueError(f"The events lack the marks {preview(missing)}. Load them as those of the history.")
        marks = (
            np.empty((len(events), len(wanted)))
            if events.marks is None
            else events.marks[:, places(wanted, events.mark_names)]
        )
        for column, value, median in self.placeholders:
            marks[marks[:, column] == value, column] = median
        times, last = np.maximum(events.times, begin), self.last.copy()
        cells = (
            places(events.trial_names, frame.trial_names)[events.trials],
            places(events.names, frame.names)[events.nodes],
        )
        known = np.minimum(*cells) >= 0
        np.maximum.at(last, (cells[0][known], cells[1][known]), times[known])
        kept = known & (np.minimum(own_gaps(events)[0], times - self.last[cells]) > self.repeats[cells[1]])
        stream = self.waiting.plus(Stream(times, times, cells[1], cells[0], events.given, marks).take(kept))
        stream, drawn = stream.take(np.lexsort((stream.devices, stream.nodes, stream.recorded))), self.drawn
        if self.tick:  # the random numbers go by an event's place in the whole stream, whatever batch it came in
            fresh = stream.recorded >= begin
            lags = self.tick * np.random.Generator(np.random.PCG64(0).advance(drawn)).random(fresh.sum())
            stream.times[fresh] = np.nextafter(stream.recorded[fresh] + lags, np.inf)
            drawn += int((fresh & (stream.recorded < end)).sum())
            stream = stream.take(np.argsort(stream.times, kind="stable"))
        due = stream.times <= end
        return self._replace(last=last, waiting=stream.take(~due), drawn=drawn), stream.take(due)


class Watching(NamedTuple):
    """Which nodes of which devices were watched during a batch."""

    edges: np.ndarray  # the times at which that changes
    table: np.ndarray  # (stretch between edges, device, node)

    @classmethod
    def of(cls, events: Events, frame: Events, begin: float, end: float, before: np.ndarray) -> "Watching":
        """`before` is what was watched up to `begin`. What the events do not list is watched if anything else is."""
        table, edges, spans = np.ones((1, *before.shape), bool), np.empty(0), events._spans
        if spans is not None or events.starts.max() > begin:
            bounds = [
                events.starts[trial] + side for trial, *sides in (spans.each() if spans else ()) for side in sides
            ]
            edges = np.unique(np.concatenate([events.starts, *bounds]))
            edges = edges[(edges > begin + slack(frame, end)) & (edges < end - slack(frame, end))]
            elapsed = (np.append(begin, edges) + np.append(edges, end))[:, None] / 2 - events.starts
            groups = spans.group if spans else [0] * events.n_nodes
            table = np.stack(
                [events._watched(k, np.arange(events.n_trials), elapsed) & (elapsed >= 0) for k in groups], 2
            )
            for axis, own, theirs in (1, frame.trial_names, events.trial_names), (2, frame.names, events.names):
                table = np.concatenate([table, table.any(axis, keepdims=True)], axis).take(places(own, theirs), axis)
        if (table[0] == before).all():
            return cls(edges, table)
        return cls(np.append(begin, edges), np.vstack([before[None], table]))

    def before(self, times: np.ndarray, devices: Any, nodes: Any) -> np.ndarray:
        return self.table[self.edges.searchsorted(times), devices, nodes]


def places(names: tuple[Any, ...], among: tuple[Any, ...]) -> np.ndarray:
    """The position of each name, or -1."""
    codes = {str(name): code for code, name in enumerate(among)}
    return np.array([codes.get(str(name), -1) for name in names], int)


def slack(frame: Events, time: float) -> float:
    """Two times closer than this differ only by rounding. Dates are given back to the microsecond."""
    microsecond = 1e-6 / (frame._seconds_per_unit or 1) if "date" in frame._clock.kind else 0.0
    return 4 * float(np.spacing(abs(time) + frame.durations.max())) + microsecond
