"""A fitted model's intensities along a stream, from a state and the few events that a finite kernel still reaches."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_hawkes._arrays import ranges
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.sites import hops_between
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.model.kernels.trackers import Past
from bayes_hawkes.monitoring.arrivals import Stream, Watching
from bayes_hawkes.predictive.process import laid_out

_HORIZON = 100  # lengths of the history, up to which a power law is followed
_FEWEST_LAGS = 32


class Device(NamedTuple):
    """All that is remembered of one device."""

    time: float  # the end of its last whole panel
    heard: Stream
    states: tuple[Any, ...]  # of the trackers
    expected: np.ndarray  # (node,): the integrated intensity so far


class Intensities:
    """Integrals use the midpoint rule, which is good to about 1%.

    Its panels end at events, at common `checks`, and at a ladder of lags after the latest event. The last panel of a
    batch waits for its end, so the panels do not depend on how the stream is cut.
    """

    def __init__(
        self, model: Hawkes, columns: Columns, coefficients: np.ndarray, stand_ins: Any, frame: Events
    ) -> None:
        """`frame` has no events, and has the history's nodes, trials and window."""
        self.stand_ins = stand_ins  # (target, source): what replaces a source while it is not watched
        self.frame, self.link, horizon = frame, model.link_function, _HORIZON * frame.durations.max()
        self.baseline, self.origins = model.baseline.on_clock(Timeline(frame)), frame._origins - frame.starts
        _, self.levels, channels = laid_out(model, columns, coefficients)
        n_hops = 1 + (model.hops or 0)
        hops = hops_between(frame) if model.hops else np.eye(frame.n_trials, dtype=int) - 1
        self.hops = np.where(hops < n_hops, hops, -1)  # (listener, speaker), and -1 where it is not heard
        self.trackers = [
            (each.kernel.tracker(weights, horizon), each.marks, hop)
            for each in channels
            for hop, weights in enumerate(np.split(each.weights, n_hops if each.has_edges else 1, axis=2))
        ]
        self.reach = max(tracker.reach for tracker, _, _ in self.trackers)
        grids = [[0.0, *each.kernel.lag_grid(horizon), *each.kernel.kinks] for each in channels]
        parts = max(2, _FEWEST_LAGS // (min(len(set(grid)) for grid in grids) - 1))
        lags = np.unique(np.concatenate(grids))
        self.lags = np.interp(np.arange(parts * (lags.size - 1) + 1) / parts, np.arange(lags.size), lags)

    def advanced(
        self, code: int, device: Device, new: Stream, checks: np.ndarray, end: float, watching: Watching
    ) -> tuple[Device, np.ndarray, np.ndarray, np.ndarray]:
        """The device at `end`; the ends of its panels; and there the intensities and their integrals (end, node)."""
        heard = device.heard.plus(new.take(self.hops[code, new.devices] >= 0))
        cuts = np.concatenate([self._ladder(heard.times, device.time), checks, self._breaks(code, device.time, end)])
        cuts = np.unique(np.append(device.time, cuts[(cuts > device.time) & (cuts <= end)]))
        at = np.repeat(cuts, 2)[:-1]
        at[1::2] += np.diff(cuts) / 2
        predictors, states = np.dot(self._basis(code, heard, at), self.levels.T), []
        for (tracker, marks, hop), state in zip(self.trackers, device.states, strict=True):
            own = heard.take(self.hops[code, heard.devices] == hop)
            factors = marks.evaluate(own.marks) if marks else np.ones((own.times.size, 1))
            drive, state = tracker.sweep(state, Past(own.times, own.nodes, factors), at)
            predictors += drive
            states.append(state)
        has_gaps = not watching.table.all()
        watched = watching.before(cuts[:, None], code, np.arange(self.frame.n_nodes)) if has_gaps else np.True_
        if has_gaps and self.stand_ins is not None:
            predictors += np.repeat(~watched @ self.stand_ins.T, 2, axis=0)[1:]
        rates = self.link.intensity(predictors)
        masses = rates[1::2] * (np.diff(cuts, prepend=0.0)[:, None] * watched)[1:]
        expected = np.vstack([device.expected, masses]).cumsum(axis=0)
        # The last events out of reach are kept too, for their marks and as the foot of the ladder.
        oldest = heard.times[heard.times + self.reach < cuts[-1]].max(initial=-np.inf)
        device = Device(cuts[-1], heard.take(heard.times >= oldest), tuple(states), expected[-1].copy())
        return device, cuts, rates[::2], expected

    def _ladder(self, times: np.ndarray, begin: float) -> np.ndarray:
        """The events from the last one before `begin`, each with the lags that pass before the next."""
        times = times[max(times.searchsorted(begin) - 1, 0) :]
        event, rung = ranges(np.zeros(times.size, int), self.lags.searchsorted(np.diff(times, append=np.inf)))
        return times[event] + self.lags[rung]

    def _breaks(self, code: int, begin: float, end: float) -> np.ndarray:
        if self.baseline.constant:
            return np.empty(0)
        return self.baseline.breaks(begin + self.origins[code], end + self.origins[code]) - self.origins[code]

    def _basis(self, code: int, heard: Stream, at: np.ndarray) -> np.ndarray:
        latest = None
        if self.baseline.follows_events:  # tied events are averaged
            own = heard.take(heard.devices == code)
            means = pd.DataFrame(own.marks).groupby(own.times).mean()
            latest = np.vstack([np.full(own.marks.shape[1], np.nan), means])[means.index.searchsorted(at)]
        return self.baseline.basis(Moments(np.full(at.size, code), at + self.origins[code], latest))
