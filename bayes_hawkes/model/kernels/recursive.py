"""Kernels that are sums of damped modes, whose features follow from a recursion (Ogata 1981)."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Values, array_module, pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.base import Kernel, Sources, Stretches, Tracker
from bayes_hawkes.model.kernels.scans import carried_forward
from bayes_hawkes.model.kernels.trackers import ModeTracker

_MOST_STATE = 2**20  # numbers in the recursion at once. A power law has 56 modes, which then take turns


class Modes(NamedTuple):
    """basis[m](t) = Re Σ readout[k, p, m] · (Re rates[k] · t)^p / p! · exp(-rates[k] · t).

    A leading axis, if any, runs over sources.
    """

    rates: Float[Array, "... mode"]
    readout: Float[Array, "... mode power basis"]

    def terms(self, lag: Values) -> Values:
        """One event's state after `lag`: (..., mode, power)."""
        xp = array_module(self, lag)
        scaled = self.rates * lag[..., None]
        damping = xp.exp(-scaled)
        if self.readout.shape[-2] == 1:
            return damping[..., None]
        age = xp.minimum(scaled.real, 800.0)  # beyond this the damping is zero, and powers overflow
        return xp.stack([damping * age**p / math.factorial(p) for p in range(self.readout.shape[-2])], -1)

    def read(self, state: Values) -> Values:
        return (state[..., None] * self.readout).real.sum(axis=(-3, -2))

    def integrate(self, state: Values, spent: Values) -> Values:
        """The state's integral so far, from s_p' = -rate · s_p + Re rate · s_(p-1).

        `spent` is what has come in less what is left in power 0.
        """
        integrals = [spent / self.rates]
        for power in range(1, state.shape[-1]):
            integrals.append((self.rates.real * integrals[-1] - state[..., power]) / self.rates)
        return array_module(state).stack(integrals, -1)

    def in_groups(self, state_size: int) -> "Modes":
        """With a leading axis over groups: one of all modes, or one for each if `state_size` numbers a mode are many.

        Groups in between are slower than either, and take more memory than single modes.
        """
        count = self.rates.shape[-1]
        size = count if count * state_size <= _MOST_STATE else 1
        rates = jnp.reshape(self.rates, (*self.rates.shape[:-1], -1, size))
        readout = jnp.reshape(self.readout, (*self.readout.shape[:-3], -1, size, *self.readout.shape[-2:]))
        return Modes(jnp.moveaxis(rates, -2, 0), jnp.moveaxis(readout, -4, 0))

    def delayed(self, delay: Values) -> "Modes":
        """The modes that carry on from lag `delay`; power 0 only."""
        return Modes(self.rates, self.readout * self.terms(array_module(self).asarray(delay))[..., None])


class Arrivals(NamedTuple):
    slot: Int[Array, " event"]  # the first instant that the event acts on; out of range if none
    lag: Float[Array, " event"]  # the time until that instant; negative if there is none


class Recursion(NamedTuple):
    gap: Float[Array, " instant"]  # the time since the previous instant
    carried: Bool[Array, " instant"]  # false where a trial begins
    arrivals: Arrivals
    departures: Arrivals | None  # the events again, at the end of a finite support
    horizon: Values


class RecursiveKernel(Kernel):
    """Costs O(events + instants · nodes) per mode, whatever the time scale."""

    @abstractmethod
    def modes(self, horizon: Values) -> Modes:
        """The modes, valid for lags up to `horizon`."""

    @property
    def truncation(self) -> float | None:
        """The lag beyond which the kernel is cut to zero."""
        return None

    def basis(self, lag: Values) -> Values:
        modes = self.modes(math.inf)
        return modes.read(modes.terms(array_module(lag).asarray(lag)))

    def cumulative(self, lag: Values) -> Values:
        modes = self.modes(math.inf)
        xp = array_module(modes, lag)
        lag = xp.asarray(lag)
        return modes.read(modes.integrate(modes.terms(lag), -xp.expm1(-modes.rates * lag[..., None])))

    def plan(self, timeline: Timeline, at: Instants, size: int) -> Recursion:
        return recursion(timeline, at, size, self.truncation)

    def features(self, plan: Recursion, sources: Sources, n_nodes: int) -> jax.Array:
        total = self._summed(lambda modes, state, delay: modes.read(state), plan, sources, n_nodes)
        # The basis is not negative; rounding in a difference or an oscillation could make it so.
        return total if plan.departures is None else jnp.maximum(total, 0.0)

    def plan_integrals(self, timeline: Timeline, at: Instants, size: int) -> Stretches:
        plan = self.plan(timeline, at, size)
        return Stretches.of(plan, timeline, at, size, (0.0,) if plan.departures is None else (0.0, plan.horizon))

    def integrals(self, plan: Stretches, sources: Sources, n_nodes: int) -> jax.Array:
        arrived = [plan.arrived(sources.factors, sources.node, n_nodes, delay) for delay in range(len(plan.slots))]

        def integral(modes: Modes, state: jax.Array, delay: int) -> Values:
            change = plan.change(state)
            return modes.read(modes.integrate(change, arrived[delay][..., None] - change[..., 0]))

        return self._summed(integral, plan.plan, sources, n_nodes)

    def _summed(self, read: Callable[..., Values], plan: Recursion, sources: Sources, n_nodes: int) -> jax.Array:
        """`read(modes, state, delay)` over all modes: of the events, less that of the ends of their supports."""

        def added(total: Values, group: Modes) -> tuple[jax.Array, None]:
            states = enumerate(_states(group, plan, sources, n_nodes))
            parts = [read(_per_channel(modes), state, delay) for delay, (modes, state) in states]
            return total + parts[0] - sum(parts[1:]), None

        shape = (plan.gap.size, n_nodes, sources.factors.shape[1])
        groups = self.modes(plan.horizon).in_groups(math.prod(shape) + sources.factors.size)
        if len(groups.rates) == 1:
            return added(0.0, Modes(groups.rates[0], groups.readout[0]))[0]
        return jax.lax.scan(jax.checkpoint(added), jnp.zeros((*shape, self.n_basis)), groups)[0]

    def tracker(self, weights: np.ndarray, horizon: float) -> Tracker:
        horizon = min(horizon, self.truncation or math.inf)
        modes = [self.for_target(target).modes(horizon) for target in range(len(weights))]
        rates = np.stack([np.atleast_2d(each.rates) for each in modes])
        readout = np.stack([each.readout.reshape(-1, *each.readout.shape[-3:]) for each in modes])
        kicks = (weights[:, :, :, None, None, :] * readout[:, :, None]).sum(axis=-1)
        return ModeTracker(rates, kicks, self.truncation)


def _states(modes: Modes, plan: Recursion, sources: Sources, n_nodes: int) -> list[tuple[Modes, jax.Array]]:
    states = [(modes, run_recursion(modes, plan, plan.arrivals, sources, n_nodes))]
    if plan.departures is not None:
        states.append((modes.delayed(plan.horizon), run_recursion(modes, plan, plan.departures, sources, n_nodes)))
    return states


def _per_channel(modes: Modes) -> Modes:
    """Modes that broadcast against states shaped (instant, source, channel, mode, power)."""
    return Modes(modes.rates[..., None, :], modes.readout[..., None, :, :, :])


def recursion(timeline: Timeline, at: Instants, size: int, truncation: float | None) -> Recursion:
    carried = np.diff(at.trial, prepend=-1) == 0
    gap = np.where(carried, np.diff(at.elapsed, prepend=0.0), 0.0)
    cut = truncation if truncation and truncation < timeline.horizon else None
    return Recursion(
        pad(gap, size),
        pad(carried, size),
        _arrivals(timeline, at, size, 0.0),
        None if cut is None else _arrivals(timeline, at, size, cut),
        np.float64(cut or timeline.horizon),
    )


def _arrivals(timeline: Timeline, at: Instants, size: int, delay: float) -> Arrivals:
    # The sorted events are cut into two runs for each instant. The first holds what is left of earlier trials, and
    # gets a slot out of range. The second holds the events since the previous instant, and gets the instant's slot.
    passed = timeline.count_passed(at, delay)
    own = np.maximum(np.append(0, passed)[:-1], timeline.first[at.trial])
    runs = np.diff(np.column_stack([own, passed]).ravel(), prepend=0, append=timeline.padded_size)
    slots, times = np.full(runs.size, size, np.int32), np.zeros(runs.size)
    slots[1::2], times[1::2] = np.arange(at.size), at.elapsed - delay
    lag = np.repeat(times, runs)
    lag[: len(timeline.events)] -= timeline.events.elapsed
    return Arrivals(np.repeat(slots, runs), lag)


def run_recursion(modes: Modes, plan: Recursion, arrivals: Arrivals, sources: Sources, n_nodes: int) -> jax.Array:
    """state[n] = state[n - 1] carried over the gap, plus the events between the two instants."""
    per_event = modes._replace(rates=modes.rates[sources.node]) if modes.rates.ndim > 1 else modes
    fresh = sources.factors[:, :, None, None] * per_event.terms(jnp.where(arrivals.lag > 0, arrivals.lag, 0.0))[:, None]
    inflow = jnp.zeros((plan.gap.size * n_nodes, *fresh.shape[1:]), fresh.dtype)
    inflow = inflow.at[arrivals.slot * n_nodes + sources.node].add(fresh, mode="drop")
    inflow = inflow.reshape(plan.gap.size, n_nodes, *fresh.shape[1:])
    carry = _per_channel(modes).terms(plan.gap[:, None, None]) * plan.carried[:, None, None, None, None]

    return carried_forward(carry, inflow)
