"""A bounded function of the recent count (Gao, Zhang and Zhou)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Values, array_module, bucket, pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.base import Kernel, Sources, Tracker, node_sums
from bayes_hawkes.model.kernels.trackers import CountTracker
from bayes_hawkes.model.part import Unknown, log_grid


class Slots(NamedTuple):
    enters: Int[Array, " event"]  # the first instant whose window holds the event
    leaves: Int[Array, " event"]  # the first one after that whose window does not
    rows: Float[Array, "instant 0"]  # carries the number of instants through jit


class Steps(NamedTuple):
    """Every entry to and exit from the window, sorted by source and then by time."""

    event: Values
    sign: Values
    held: Values  # how long the count stays as this step leaves it


class Window(Kernel):
    """The feature `g(min(count in the last width / width, cap))`, constant between its jumps.

    It does not integrate to one, and with "log1p" or a numeric cap it depends on the unit of time.

    Args:
        width: The window's length, in units of time; None picks it from a grid by likelihood.
        shape: `g`: "log1p" or "linear".
        cap: The highest rate counted, in events per unit of time. "auto" takes the 90th percentile
            of the nodes' peak rates; None sets no cap.

    Example:
        >>> Window(0.5, shape="linear", cap=None).basis(0.1)
        array([2.])
    """

    width: Any
    shape: str = "log1p"
    cap: Any = "auto"

    _times = ("width",)

    def __post_init__(self) -> None:
        _checks.one_of("shape", self.shape, ("log1p", "linear"))
        self._set(width=_checks.positive_number("width", self.width, "Leave it as None to learn it."))
        if self.cap != "auto":
            self._set(cap=_checks.positive_number("cap", self.cap, "Use 'auto', a rate or None."))

    @property
    def n_basis(self) -> int:
        return 1

    @property
    def kinks(self) -> np.ndarray:
        return np.array([self.width])

    @property
    def stepwise(self) -> bool:
        return True

    @property
    def additive(self) -> bool:
        return False

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        if self.width is not None:
            return {}
        lower, upper = timeline.time_scales()
        return {"width": Unknown(lower, upper, log_grid(lower, upper), smooth=False)}

    def resolved(self, timeline: Timeline) -> Self:
        if self.cap != "auto" or self.width is None:
            return self
        if not len(timeline.events):
            raise ValueError("cap='auto' is set from observed events. To simulate, give cap a number or None.")
        steps = self.plan_total(timeline)
        peaks = np.zeros(timeline.events.n_nodes)
        np.maximum.at(peaks, timeline.events.nodes[steps.event], np.cumsum(steps.sign) * (steps.held > 0))
        return self._with(cap=float(max(np.quantile(peaks[timeline.events.counts > 0], 0.9), 1) / self.width))

    def response(self, count: Values) -> Values:
        """The feature for a count of events in the window."""
        xp = array_module(self, count)
        rate = xp.maximum(count, 0.0) / self.width
        rate = rate if self.cap is None or isinstance(self.cap, str) else xp.minimum(rate, self.cap)
        return xp.log1p(rate) if self.shape == "log1p" else rate

    def basis(self, lag: Values) -> Values:
        return self.response(1.0 * (array_module(lag).asarray(lag) <= self.width))[..., None]

    def cumulative(self, lag: Values) -> Values:
        return (self.response(1.0) * array_module(lag).minimum(lag, self.width))[..., None]

    def lag_grid(self, horizon: float) -> np.ndarray:
        return self.kinks

    def plan(self, timeline: Timeline, at: Instants, size: int) -> Slots:
        enters, leaves = (pad(timeline.next_instant(at, lag), timeline.padded_size, size) for lag in (0.0, self.width))
        return Slots(enters, leaves, np.empty((size, 0)))

    def features(self, plan: Slots, sources: Sources, n_nodes: int) -> jax.Array:
        jumps = jnp.zeros((plan.rows.shape[0], n_nodes, sources.factors.shape[1]), sources.factors.dtype)
        jumps = jumps.at[plan.enters, sources.node].add(sources.factors, mode="drop")
        jumps = jumps.at[plan.leaves, sources.node].add(-sources.factors, mode="drop")
        return self.response(jnp.cumsum(jumps, axis=0))[..., None]

    def plan_total(self, timeline: Timeline) -> Steps:
        event, sign, at = self._steps(timeline)
        # The count is zero after a node's last step in a trial, so the time held there is immaterial.
        held = np.maximum(np.diff(at.elapsed, append=0.0), 0.0)
        held[held <= timeline.jitter] = 0.0
        return Steps(*(pad(values, bucket(event.size)) for values in (event, sign, held)))

    def total(self, plan: Steps, sources: Sources, n_nodes: int) -> jax.Array:
        return node_sums(self._areas(plan, sources), sources.node[plan.event], n_nodes)[..., None]

    def plan_integrals(self, timeline: Timeline, at: Instants, size: int) -> tuple[Steps, np.ndarray, np.ndarray]:
        """The steps, with one of no height for each source at each instant; and the cell that each one's area joins."""
        (event, sign, steps), n_nodes = self._steps(timeline), timeline.events.n_nodes
        node = np.append(timeline.events.nodes[event], np.repeat(np.arange(n_nodes), at.size))
        every = Instants(*(np.append(own, np.tile(cuts, n_nodes)) for own, cuts in zip(steps, at, strict=True)))
        order = np.lexsort((every.elapsed, every.trial, node))
        every, padded = every.take(order), bucket(order.size)
        slot = np.searchsorted(timeline.keys(at), timeline.keys(every), side="right")
        held = np.diff(every.elapsed, append=0.0) * (np.append(at.trial, -1)[slot] == every.trial)
        event, sign = (pad(values, order.size)[order] for values in (event, sign))
        cell = pad(slot * n_nodes + node[order], padded)
        return Steps(*(pad(values, padded) for values in (event, sign, held))), cell, np.empty((size, 0))

    def integrals(self, plan: tuple[Steps, Array, Array], sources: Sources, n_nodes: int) -> jax.Array:
        steps, cell, rows = plan
        areas = jax.ops.segment_sum(self._areas(steps, sources), cell, len(rows) * n_nodes)
        return areas.reshape(len(rows), n_nodes, -1, 1)

    def _areas(self, steps: Steps, sources: Sources) -> Float[jax.Array, "step channel"]:
        counts = jnp.cumsum(steps.sign[:, None] * sources.factors[steps.event], axis=0)
        return self.response(counts) * steps.held[:, None]

    def tracker(self, weights: np.ndarray, horizon: float) -> Tracker:
        return CountTracker(self.response, self.width, weights[..., 0])

    def _steps(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray, Instants]:
        events = timeline.events
        event = np.tile(np.arange(len(events)), 2)
        exits = np.minimum(events.elapsed + self.width, events.durations[events.trials])
        elapsed = np.concatenate([events.elapsed, exits])
        order = np.lexsort((elapsed, events.trials[event], events.nodes[event]))
        sign = np.where(order < len(events), 1.0, -1.0)
        return event[order], sign, Instants(events.trials[event[order]], elapsed[order])
