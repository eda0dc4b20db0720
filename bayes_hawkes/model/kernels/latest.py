"""Effects that the next event cuts off. Events at one time all count, until a later one comes."""

import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.recursive import Recursion
from bayes_hawkes.model.kernels.trackers import ModeTracker


def until_next(timeline: Timeline, at: Instants, side: str = "left") -> Float[np.ndarray, " instant"]:
    """The time to the next event, or to the end of the trial. With "right", an event at the instant is passed over."""
    events = timeline.instants
    index = np.searchsorted(timeline.keys(events), timeline.keys(at), side)  # type: ignore[call-overload]
    within = np.append(events.trial, -1)[index] == at.trial
    return np.where(within, np.append(events.elapsed, 0.0)[index], timeline.durations[at.trial]) - at.elapsed


def lifetimes(timeline: Timeline) -> Float[np.ndarray, " event"]:
    """For how long each event is the latest, padded."""
    return pad(until_next(timeline, timeline.instants, "right"), timeline.padded_size)


def latest_only(plan: Recursion, timeline: Timeline, at: Instants) -> Recursion:
    """The same recursion, in which whatever comes in replaces the state."""
    passed, size = timeline.count_before(at), plan.gap.size
    slot, first = np.asarray(plan.arrivals.slot), np.append(0, timeline.count_before(timeline.instants))[passed]
    newest = np.arange(slot.size) >= np.append(pad(first, size), 0)[slot]
    carried = plan.carried & pad(np.diff(passed, prepend=0) == 0, size)
    return plan._replace(
        carried=carried, arrivals=plan.arrivals._replace(slot=np.where(newest, slot, size).astype(np.int32))
    )


class LatestTracker(ModeTracker):
    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        if time > self.latest:
            self.state = np.zeros_like(self.state)
        super().add(time, node, factors)

    def _kept(self, times: np.ndarray) -> np.ndarray:
        return np.diff(times[1:], prepend=-np.inf) == 0
