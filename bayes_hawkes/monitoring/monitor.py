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
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.monitoring.arrivals import Arrivals, Stream, Watching, places, slack
from bayes_hawkes.monitoring.evidence import Evidence, Ladder, Records, raised, weighed
from bayes_hawkes.monitoring.intensities import Device, Intensities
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
            is a device, and all end at the same time.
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
        mended, end = checked_events(result, history), _end(history)
        if mended.given.all():
            raise ValueError("The history has no events to judge by. Pass the fitted events.")
        model, (n_devices, n_nodes) = result.model.resolved(Timeline(mended)), (mended.n_trials, mended.n_nodes)
        self._frame = mended._subset(slice(0), _spans=None)  # its names, clock and window
        self._fitted = model, result._layout.columns, result._coefficients.astype(float), result._stand_ins
        self._intensities = Intensities(*self._fitted, self._frame)
        self._arrivals = Arrivals.of(mended, result.findings, model.marks is not None or model.baseline.follows_events)
        self._time, self._watched = float(mended.starts.min()), np.ones((n_devices, n_nodes), bool)
        self._strangers: tuple[str, ...] = ()
        states = (0.0,) * len(self._intensities.trackers)
        self._devices = (Device(self._time, self._arrivals.waiting, states, np.zeros(n_nodes)),) * n_devices

        most, pooled = np.bincount(mended.trials * n_nodes + mended.nodes).max(), n_devices > 1
        self._step = mended.durations.max() / most  # between checks for a deficit
        self._rates = np.maximum(mended.counts, 0.5) / mended.durations.sum()
        tests = len(mended) * (_EXTRA.size + _FACTORS.size)
        tests += pooled * (len(mended) * _EXTRA.size + most * n_nodes * _FACTORS.size)
        base = np.log(max(tests / false_alerts, 100.0))
        rungs = (np.ones(_EXTRA.size), np.outer(self._rates, _EXTRA)), (_FACTORS, np.zeros((n_nodes, _FACTORS.size)))
        self._ladders = tuple(Ladder(factor, extra, base, np.inf * factor) for factor, extra in rungs)
        self._evidence = tuple(Evidence.none((n_nodes, n_devices + pooled, own.size), self._time) for own, _ in rungs)
        ended = self._advance(history, end)[1]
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
        if not self._time <= end <= self._time + _LONGEST * self._frame.durations.max():
            raise ValueError(
                f"The monitor is at {self.time}, and cannot go back, or leap {_LONGEST:,} lengths of its "
                f"history ahead. It was asked to go to {end:.13g}. Check the times and their unit."
            )
        later = copy.copy(self)  # so that an error or an interruption leaves this one as it was
        rows = later._new_names(events) + later._advance(events, end)[0]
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
        if events.has_trials != self._frame.has_trials:
            raise ValueError("Give the events trials= if the history has them, and otherwise leave that out.")
        # A window that was widened to hold its last tick may overlap the next by as much.
        start, rounding = events.starts.min(), slack(self._frame, self._time)
        if (
            events.times.min(initial=start + self._arrivals.tick) < self._time - rounding
            or start > self._time + rounding
        ):
            raise ValueError(
                f"These events begin at {as_dates(own, np.array([start]))[0]}, but the last ones ended at {self.time}. "
                "Give them in order, with start=monitor.time. If some time was not watched, say so with observed=."
            )
        return max(_end(events), self._time)

    def _advance(self, events: Events, end: float) -> tuple[list[tuple], list[np.ndarray]]:
        """Go on to `end`, and give the alerts and each kind's peaks. Attributes are replaced, and never changed."""
        frame, alerts = self._frame, []
        watching = Watching.of(events, frame, self._time, end, self._watched)
        self._arrivals, stream = self._arrivals.taking(events, frame, self._time, end)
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

    def _new_names(self, events: Events) -> list[tuple]:
        """An alert at the first event of each node that the history lacks, and of each such device."""
        new_node, alerts = places(events.names, self._frame.names)[events.nodes] < 0, []
        rows = np.flatnonzero(new_node | (places(events.trial_names, self._frame.trial_names)[events.trials] < 0))
        for row in rows[np.argsort(events.times[rows], kind="stable")]:
            node, trial = events.names[events.nodes[row]], events.trial_names[events.trials[row]]
            if (name := f"node {node}" if new_node[row] else f"trial {trial}") not in self._strangers:
                self._strangers += (name,)
                alerts.append((events.times[row], node, "excess", events.times[row], 1, 0.0, trial))
        return alerts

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
            panels, own = cuts.searchsorted(times, side="right") - 1, devices == code
            rates[own] = np.maximum(rates[own], intensities[panels[own], nodes[own]])
            totals[:, code] = expected[panels, nodes]
            after.append(device)
        self._devices = tuple(after)
        watched = 1.0 * watching.before(times[:, None], np.arange(n_devices), nodes[:, None])
        if n_devices > 1:
            totals, watched = (np.column_stack([each, each.sum(axis=1)]) for each in (totals, watched))
        return Records(nodes, devices, times, recorded, rates, totals, watched)


def _end(events: Events) -> float:
    if np.ptp(events._ends) > (events.resolution or 0.0):  # `split` moves a cut out of an event's tick
        raise ValueError(
            "A monitor's trials are devices on one clock, and these end at different times. Give them one end=, and "
            "say with observed= when each was watched."
        )
    return float(events._ends.min())
