"""Alerts for the nodes that have more or fewer events than a fitted network predicts."""

import copy
import math
import os
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.data.calendar import as_dates
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.inspection import own_gaps
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.monitoring.evidence import Evidence, Ladder, Records, raised, weighed
from bayes_hawkes.monitoring.intensities import Device, Intensities, Stream, Watching
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.results import storage
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior

_KINDS = ("excess", "deficit")
_EXTRA = 3.0 ** np.arange(16)  # outside events, in multiples of the node's mean rate
_FACTORS = np.array([0.5, 0.2, 0.02])  # of the intensity, in a deficit
_LEAST_RATE = 0.01  # of the node's mean rate. No event is then impossible
_BLOCK = 2**18  # nodes times devices times records, in one pass
_LONGEST = 1000  # lengths of the history, in one batch


class Monitor:
    """Watch events as they arrive, and raise an alert when a node has more or fewer than the network predicts.

    The usual followers of an event are predicted, so they are no alerts of their own. An episode raises one alert,
    and a further one only if a far greater excess comes on top of it. A posterior enters through its mean weights and
    its median shapes. The state does not grow with the stream, and the alerts do not depend on how it is cut.

    Args:
        result: From `fit` or `sample`.
        history: Ordinary events, usually the fitted ones. The stream goes on from their end. If they have trials, each
            is a device, and all share one window.
        false_alerts: How many false alerts are borne, over all nodes, in a time as long as the history. This is a
            bound if the model is true. Otherwise the thresholds are raised to what the history needs, which is an
            approximation.

    Example:
        >>> monitor = bh.Monitor(bh.fit(events, model), events)
        >>> storm = bh.Events(np.linspace(400.1, 401, 60), ["effect"] * 60, start=400, end=401)
        >>> monitor.update(storm)[["node", "kind"]].values.tolist()
        [['effect', 'excess']]
    """

    def __init__(self, result: Fit | Posterior, history: Events, *, false_alerts: float = 1) -> None:
        false_alerts = _checks.positive_number("false_alerts", false_alerts)
        arranged = checked_events(result, history)
        if not arranged._shared or arranged.given.all() or not arranged.durations[0]:
            raise ValueError(
                "The history needs events, and its trials are devices on one clock. Give it one start= and one end=, "
                "and say with observed= when each device was watched."
            )
        model, shape = result.model.resolved(Timeline(arranged)), (arranged.n_trials, arranged.n_nodes)
        self._frame = arranged._subset(slice(0), _spans=None)
        self._fitted = model, result._layout.columns, result._coefficients.astype(float), result._stand_ins
        self._intensities = Intensities(*self._fitted, self._frame)
        self._findings = {each.kind: each for each in result.findings}
        self._tick = float(np.array(arranged._node_ticks)[arranged.counts > 0].min())
        self._time = start = float(arranged.starts[0])
        counts = np.bincount(arranged.trials * shape[1] + arranged.nodes, minlength=np.prod(shape)).reshape(shape)
        self._step = arranged.durations[0] / counts.max()  # between checks
        self._rates = np.maximum(counts.sum(axis=0), 0.5) / arranged.durations.sum()

        self._count, self._strangers, self._last, self._watched = 0, (), np.full(shape, -np.inf), np.ones(shape, bool)
        marks = np.empty((0, len(arranged.mark_names) if model.marks or model.baseline.follows_events else 0))
        self._waiting = Stream(*np.empty((2, 0)), *np.empty((2, 0), int), np.empty(0, bool), marks)
        states = (0.0,) * len(self._intensities.trackers)
        self._devices = (Device(start, self._waiting, states, np.zeros(shape[1])),) * shape[0]

        pooled, cells = shape[0] > 1, shape[0] + (shape[0] > 1)
        tests = (1 + pooled) * len(arranged) * _EXTRA.size + (len(arranged) + pooled * counts.max() * shape[1]) * 3
        base = np.log(max(tests / false_alerts, 100.0))
        extra = np.outer(self._rates, _EXTRA), np.zeros((shape[1], _FACTORS.size))
        self._ladders = tuple(
            Ladder(factor, own, base, np.full(factor.size, np.inf))
            for factor, own in zip((np.ones(_EXTRA.size), _FACTORS), extra, strict=True)
        )
        self._evidence = tuple(Evidence.none((shape[1], cells, own.shape[1]), start) for own in extra)
        ended = self._advance(history, float(history._ends[0]))[1]
        peaks = [np.vstack([*own.peak, each]) for own, each in zip(self._evidence, ended, strict=True)]
        self._ladders = raised(self._ladders, peaks, false_alerts)

    def update(self, events: Events | None = None, *, until: Any = None) -> pd.DataFrame:
        """Take the next events, and return the new alerts. After an error, the monitor is as it was before.

        Args:
            events: Their window begins where the last one ended, at `monitor.time`. Nodes and trials are matched by
                name, and those that are missing were silent.
            until: In the place of events, a time or a date up to which none came.

        Returns:
            One row per alert, in the order of time. It has the `time` of the alert, the `node`, and the `kind`, which
            is "excess" or "deficit". `since` is the likeliest start of the episode, and `observed` and `expected` count
            the events from then on. With trials, `trial` names the device, or is missing if the alert concerns all
            together. A node or a device that the history lacks raises one alert, with `expected` zero, and its events
            are then passed over. Dated events give dates.

        Example:
            >>> monitor = bh.Monitor(bh.fit(events, model), events)
            >>> monitor.update(until=440)[["node", "kind"]].values.tolist()
            [['cause', 'deficit']]
        """
        if (events is None) == (until is None):
            raise ValueError("Pass either the next events, or until= for a time up to which there were none.")
        if events is None:
            events, end = self._frame, float(self._frame._time(until, "until"))
        else:
            end = self._checked_end(events)
        if not self._time <= end <= self._time + _LONGEST * self._frame.durations[0]:
            raise ValueError(
                f"The monitor is at {self.time}, and cannot go back, or leap {_LONGEST:,} lengths of its "
                f"history ahead. It was asked to go to {end:.13g}. Check the times and their unit."
            )
        later = copy.copy(self)  # so that an error or an interruption leaves this one as it was
        rows = later._advance(events, end)[0]
        vars(self).update(vars(later))
        rows.sort(key=lambda row: (row[0], str(row[1]), row[2], str(row[6])))
        times, nodes, kinds, since, observed, expected, trials = zip(*rows, strict=True) if rows else [()] * 7
        columns = {
            "time": as_dates(self._frame._clock, np.array(times, float)),
            "node": pd.Series(nodes, dtype=object),
            "kind": pd.Series(kinds, dtype=object),
            "since": as_dates(self._frame._clock, np.array(since, float)),
            "observed": np.array(observed, int),
            "expected": np.array(expected, float),
        }
        return pd.DataFrame(columns | {"trial": pd.Series(trials, dtype=object)} if self._frame.has_trials else columns)

    @property
    def time(self) -> Any:
        """The end of the last window, where the next begins. It is a date for dated events."""
        return as_dates(self._frame._clock, np.array([self._time]))[0]

    def save(self, path: str | os.PathLike) -> None:
        """Write the state to one NetCDF file, from which `load` goes on. A file is replaced whole or not at all.

        Example:
            >>> bh.Monitor(bh.fit(events, model), events).save("monitor.nc")
            >>> float(bh.load("monitor.nc").time)
            400.0
        """
        storage.save(self, path)

    def __copy__(self) -> "Monitor":
        other = object.__new__(Monitor)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_intensities"} | {"_frame": (self._frame,)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _frame=state["_frame"][0])
        self._intensities = Intensities(*self._fitted, self._frame)

    def __repr__(self) -> str:
        least, most = self._ladders[0].base, max(each.threshold.max() for each in self._ladders)
        return f"Monitor(at {self.time}, with thresholds of {least:.0f} to {most:.0f} nats)"

    def _checked_end(self, events: Events) -> float:
        _checks.instance("events", events, Events, "Events(times, nodes, start=monitor.time)")
        own, theirs = self._frame._clock, events._clock
        unit, other = own.seconds_per_unit, theirs.seconds_per_unit
        if unit and other and not (math.isclose(unit, other) and own.kind == theirs.kind):
            raise ValueError("These events are not on the history's clock. Read them with its unit= and timezone=.")
        if events.has_trials != self._frame.has_trials or not events._shared:
            raise ValueError("Give trials= exactly if the history had them, with one start= and one end= for all.")
        start, slack = events.starts[0], 4 * np.spacing(abs(self._time) + self._frame.durations[0])
        if (early := events.times.min(initial=start + self._tick)) < self._time - slack or start > self._time + slack:
            shown = as_dates(own, np.array([min(early, start)]))[0]
            raise ValueError(
                f"These events begin at {shown}, but the last ones ended at {self.time}. Give them in order, with "
                "start=monitor.time. If the time in between was not watched, say so with observed=."
            )
        return max(float(events._ends[0]), self._time)

    def _advance(self, events: Events, end: float) -> tuple[list[tuple], list[np.ndarray]]:
        """Go on to `end`, and give the alerts and each kind's peaks. Attributes are replaced, and never changed."""
        frame = self._frame
        nodes, devices = _places(events.names, frame.names), _places(events.trial_names, frame.trial_names)
        alerts = self._new_names(events, nodes, devices)
        places = _places(frame.names, events.names), _places(frame.trial_names, events.trial_names)
        watching = Watching.of(events, *places).following(self._time, self._watched)
        stream = self._due(self._mended(events, nodes, devices), end)
        steps = (np.array([self._time, end]) - frame.starts[0]) // self._step
        checks = frame.starts[0] + self._step * np.arange(steps[0], steps[1] + 2)
        checks = np.union1d(checks[(checks > self._time) & (checks <= end)], watching.edges)
        size, peaks = max(_BLOCK // (frame.n_nodes * frame.n_trials), 16), []
        ends = np.unique([*stream.times[size::size], *checks[size // 8 :: size // 8], end])
        firsts = np.append(0, stream.times.searchsorted(ends, side="right"))
        for block, own in enumerate(np.split(checks, checks.searchsorted(ends[:-1], side="right"))):
            records = self._records(stream.take(slice(*firsts[block : block + 2])), own, ends[block], watching)
            # Time alone is no evidence of an excess, so those tests skip the regular checks.
            needed = (records.device >= 0) | np.isin(records.time, watching.edges)
            of_kind = Records(*(values[needed] for values in records)), records
            self._evidence, found, ended = zip(*map(weighed, self._ladders, self._evidence, of_kind), strict=True)
            peaks.append(ended)
            for kind, rows in zip(_KINDS, found, strict=True):
                for time, node, cell, *figures in rows:
                    trial = (*frame.trial_names, None)[int(cell)]
                    alerts.append((time, frame.names[int(node)], kind, *figures, trial))
        self._time, self._watched = end, watching.table[-1].copy()
        return alerts, [np.vstack(each) for each in zip(*peaks, strict=True)]

    def _new_names(self, events: Events, nodes: np.ndarray, devices: np.ndarray) -> list[tuple]:
        """An alert at the first event of each node that the history lacks, and of each such device."""
        alerts = []
        strange = np.flatnonzero((nodes[events.nodes] < 0) | (devices[events.trials] < 0))
        for row in strange[np.argsort(events.times[strange], kind="stable")]:
            node, trial, time = (
                events.names[events.nodes[row]],
                events.trial_names[events.trials[row]],
                events.times[row],
            )
            if (name := f"node {node}" if nodes[events.nodes[row]] < 0 else f"trial {trial}") not in self._strangers:
                self._strangers += (name,)
                alerts.append((time, node, "excess", time, 1, 0.0, trial))
        return alerts

    def _mended(self, events: Events, nodes: np.ndarray, devices: np.ndarray) -> Stream:
        """The events of known nodes and devices, without the repeats that the fit left out."""
        wanted = self._frame.mark_names[: self._waiting.marks.shape[1]]
        if missing := [name for name in wanted if name not in events.mark_names]:
            raise ValueError(f"The events lack the marks {preview(missing)}. Load them as those of the history.")
        marks = events.marks[:, _places(wanted, events.mark_names)] if wanted else np.empty((len(events), 0))
        times = np.maximum(events.times, self._time)
        stream = Stream(times, times, nodes[events.nodes], devices[events.trials], events.given, marks)
        kept = (stream.nodes >= 0) & (stream.devices >= 0)
        if "repeats" in self._findings:
            cells, gaps = (stream.devices, stream.nodes), own_gaps(events)[0]
            lags = np.array(self._findings["repeats"].by_name(self._frame.names, -1.0))
            gaps, self._last = np.minimum(gaps, times - self._last[cells]), self._last.copy()
            np.maximum.at(self._last, (stream.devices[kept], stream.nodes[kept]), times[kept])
            kept &= gaps > lags[stream.nodes]
        return stream.take(kept)

    def _due(self, new: Stream, end: float) -> Stream:
        """The events up to `end`. On a coarse clock each gets a time within its tick, and waits until that has come.

        The random numbers go by an event's place in the whole stream, whatever batch it came in.
        """
        stream = self._waiting.plus(new)
        stream = stream.take(np.lexsort((stream.devices, stream.nodes, stream.recorded)))
        if self._tick:
            fresh = stream.recorded >= self._time
            draws = np.random.Generator(np.random.PCG64(0).advance(self._count)).random(fresh.sum())
            stream.times[fresh] = np.maximum(
                stream.recorded[fresh] + self._tick * draws, np.nextafter(self._time, np.inf)
            )
            self._count += int((fresh & (stream.recorded < end)).sum())
            stream = stream.take(np.argsort(stream.times, kind="stable"))
        self._waiting = stream.take(stream.times > end)
        return stream.take(stream.times <= end)

    def _records(self, new: Stream, checks: np.ndarray, end: float, watching: Watching) -> Records:
        n_nodes, n_devices, scored = self._frame.n_nodes, self._frame.n_trials, new.take(~new.given)
        at = np.repeat(checks, n_nodes)
        order = np.argsort(times := np.append(at, scored.times), kind="stable")
        times, recorded = times[order], np.append(at, scored.recorded)[order]
        nodes = np.append(np.tile(np.arange(n_nodes), checks.size), scored.nodes)[order]
        devices = np.append(np.full(at.size, -1), scored.devices)[order]
        rates, totals, after = _LEAST_RATE * self._rates[nodes], np.empty((times.size, n_devices)), []
        for code, device in enumerate(self._devices):
            device, cuts, intensities, expected = self._intensities.advanced(code, device, new, checks, end, watching)
            places, own = cuts.searchsorted(times, side="right") - 1, devices == code
            rates[own] = np.maximum(rates[own], intensities[places[own], nodes[own]])
            totals[:, code] = expected[places, nodes]
            after.append(device)
        self._devices = tuple(after)
        watched = 1.0 * watching.before(times[:, None], np.arange(n_devices), nodes[:, None])
        if n_devices > 1:
            totals, watched = (np.column_stack([each, each.sum(axis=1)]) for each in (totals, watched))
        return Records(nodes, devices, times, recorded, rates, totals, watched)


def _places(names: tuple[Any, ...], among: tuple[Any, ...]) -> np.ndarray:
    """The position of each name, or -1."""
    codes = {str(name): code for code, name in enumerate(among)}
    return np.array([codes.get(str(name), -1) for name in names], int)
