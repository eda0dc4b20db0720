"""Each kernel family's drive, updated event by event for simulation by thinning, or by stretches for a monitor."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes._arrays import pad, ranges


class Past(NamedTuple):
    """Events in the order of time."""

    times: np.ndarray
    nodes: np.ndarray
    factors: np.ndarray  # (event, channel)

    def between(self, begin: float, end: float, delay: float = 0.0) -> "Past":
        """Those that fall in [begin, end) once they are delayed."""
        times = self.times + delay
        own = slice(*times.searchsorted([begin, end]))
        return Past(times[own], self.nodes[own], self.factors[own])

    def sums(self, at: np.ndarray, reach: float, n_nodes: int, basis: Callable) -> np.ndarray:
        """Each source's events within `reach` before each instant, filtered: (instant, source, channel, basis)."""
        first = self.times.searchsorted(at - reach)
        instant, event = ranges(first, self.times.searchsorted(at) - first)
        values = self.factors[event, :, None] * basis(at[instant] - self.times[event])[:, None]
        sums = np.zeros((at.size, n_nodes, *values.shape[1:]))
        np.add.at(sums, (instant, self.nodes[event]), values)
        return sums


def _in_pieces(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, width: int) -> np.ndarray:
    """So that `width` numbers for each instant fit a cache."""
    return np.concatenate([function(each) for each in np.array_split(at, 1 + min(at.size * width >> 17, at.size - 1))])


class ModeTracker:
    """drive(now + s) = Re Σ state[target, source, k, p] · (Re rate · s)^p / p! · exp(-rate · s).

    The source axis has length one where the rates do not depend on the source.
    """

    def __init__(self, rates: np.ndarray, kicks: np.ndarray, truncation: float | None) -> None:
        self.rates = rates  # (target, source or 1, mode)
        self.kicks = np.moveaxis(kicks, (1, 2), (0, -1)).copy()  # (source, target, mode, power, channel)
        self.truncation, self.reach = truncation, truncation or 0.0
        self.state = np.zeros((*rates.shape, kicks.shape[-1]), np.result_type(rates, kicks))
        self.monotone = kicks.shape[-1] == 1 and not np.iscomplexobj(self.state)
        self.departures: deque[tuple[float, int, np.ndarray]] = deque()
        self.now = self.latest = 0.0
        self.shortest = 1 / np.abs(rates).max()

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        self._advance(time)
        self.latest = time
        slot = node if self.rates.shape[1] > 1 else 0
        kick = self.kicks[node] @ factors
        self.state[:, slot] += kick
        if self.truncation is not None:
            left = kick * np.exp(-self.rates[:, slot, :, None] * self.truncation)
            self.departures.append((time + self.truncation, slot, left))

    def drive(self, time: float) -> np.ndarray:
        self._advance(time)
        return self.state[..., 0].real.sum(axis=(1, 2))

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        self._advance(time)
        # Fast modes die out after an event, so the look-ahead can grow with the time since.
        until = time + max(self.shortest, time - self.latest)
        until = min(until, self.departures[0][0]) if self.departures else until
        if self.monotone:
            level = self.state[..., 0]
            return np.maximum(level, level * np.exp(self.rates * (time - until))).sum(axis=(1, 2)), until
        age = self.rates.real * (until - time)
        power = np.arange(self.state.shape[-1])
        peak = np.minimum(age[..., None], power)  # u^p exp(-u) rises until u = p
        heights = peak**power * np.exp(-peak) / np.cumprod(np.maximum(power, 1))
        return (np.abs(self.state) * heights).sum(axis=(1, 2, 3)), until

    def sweep(self, state: Any, past: Past, at: np.ndarray) -> tuple[np.ndarray, Any]:
        rates, kicks = self._by_target
        parts = [past.between(at[0], at[-1], delay) for delay in sorted({0.0, self.reach})]
        times, nodes, factors = map(np.concatenate, zip(*parts, strict=True))
        slots, n_powers = nodes % len(rates), kicks.shape[-2]
        states = np.zeros((1 + times.size, len(rates), *kicks.shape[2:]), self.state.dtype)
        inflow = np.einsum("ec,eckpt->ekpt", factors, kicks[nodes])
        leaving = slice(parts[0].times.size, None)  # at the end of its support, what is left of an event is taken off
        inflow[leaving] *= -np.exp(-self.reach * rates[slots[leaving], :, None])
        order = np.argsort(times, kind="stable")
        states[0], states[1 + np.argsort(order), slots] = state, inflow
        times = np.append(at[0], times[order])

        def aged(lags: np.ndarray) -> np.ndarray:
            """What each power gives to power zero after these lags: (lag, source or 1, mode, power, target or 1)."""
            scaled = lags[:, None, None, None] * rates
            terms = [np.exp(-scaled)]
            for power in range(1, n_powers):
                terms.append(terms[-1] * scaled.real / power)
            return np.stack(terms, axis=-2)

        def drive(instants: np.ndarray) -> np.ndarray:
            latest = times[1:].searchsorted(instants)
            return np.einsum("iskpt,iskpt->it", aged(instants - times[latest]), states[latest]).real

        carries, shift = aged(np.diff(times, append=at[-1])), np.arange(n_powers) - np.arange(n_powers)[:, None]
        carries[:-1] *= self._kept(times)[:, None, None, None, None]
        carries = carries[:, :, :, shift] * (shift >= 0)[:, :, None]
        carried: Callable = partial(np.einsum, "skpqt,skqt->skpt")
        if n_powers == 1:  # these two cases are the same product, and faster
            carried, carries = np.multiply, carries[:, :, :, 0]
        elif rates.shape[-1] == 1:
            carried, carries = np.matmul, np.ascontiguousarray(carries[..., 0])
        for carry, before, after in zip(carries, states, states[1:], strict=False):
            after += carried(carry, before)
        return _in_pieces(drive, at, states[0].size), carried(carries[-1], states[-1])

    @cached_property
    def _by_target(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates (source or 1, mode, target or 1), and the kicks (source, channel, mode, power, target)."""
        rates = self.rates[:1] if (self.rates == self.rates[0]).all() else self.rates
        return np.moveaxis(rates, 0, -1), self.kicks.swapaxes(1, -1).copy()

    def _kept(self, times: np.ndarray) -> np.ndarray:
        """Whether the state outlasts each event. The first time is the start of the sweep."""
        return np.ones(times.size - 1, bool)

    def _advance(self, time: float) -> None:
        while self.departures and self.departures[0][0] <= time:
            when, slot, left = self.departures.popleft()
            self._age(when)
            self.state[:, slot] -= left
        self._age(time)

    def _age(self, time: float) -> None:
        if time > self.now:
            scaled = self.rates[..., None] * (time - self.now)
            aged = self.state.copy() if self.state.shape[-1] > 1 else self.state
            for shift in range(1, aged.shape[-1]):
                aged[..., :-shift] += self.state[..., shift:] * scaled.real**shift / math.factorial(shift)
            self.state, self.now = aged * np.exp(-scaled), time


class SumTracker:
    def __init__(self, trackers: Sequence[ModeTracker]) -> None:
        self.trackers, self.reach = trackers, max(tracker.reach for tracker in trackers)

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        for tracker in self.trackers:
            tracker.add(time, node, factors)

    def drive(self, time: float) -> np.ndarray:
        return np.add.reduce([tracker.drive(time) for tracker in self.trackers])

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        bounds, limits = zip(*(tracker.ceiling(time) for tracker in self.trackers), strict=True)
        return np.add.reduce(bounds), min(limits)

    def sweep(self, state: Any, past: Past, at: np.ndarray) -> tuple[np.ndarray, Any]:
        states = zip(self.trackers, state or [0.0] * len(self.trackers), strict=True)
        drives, after = zip(*(tracker.sweep(own, past, at) for tracker, own in states), strict=True)
        return reduce(np.add, drives), after


class RecentTracker:
    """Sums over the events within a finite support."""

    def __init__(self, basis: Callable, grid: np.ndarray, weights: np.ndarray) -> None:
        self.basis, self.reach = basis, grid[-1]
        self.weights = weights.transpose(1, 3, 0, 2).copy()  # (source, basis, target, channel)
        # The events within the support are rows `first` to `last` of buffers that grow as needed.
        self.first = self.last = 0
        self.times = np.empty(64)
        self.kicks = np.empty((64, *self.weights.shape[1:3]))  # (event, basis, target)
        self.rises = np.empty_like(self.kicks)  # their positive parts
        # The range of each basis function over a cell and the next, which the look-ahead can reach.
        self.edges = np.linspace(0, self.reach, 17)
        lags = np.union1d(grid, self.edges)
        values = np.asarray(basis(lags))
        margin = 0.01 * values.max(axis=0)  # covers a smooth peak between two lags of the grid
        spans = [values[(lags >= edge) & (lags <= edge + 2.001 * self.edges[1])] for edge in self.edges]
        self.lowest = np.maximum(np.array([span.min(axis=0) - margin for span in spans]), 0.0)
        self.lowest[-3:] = 0.0  # the event may leave the support
        self.range = np.array([span.max(axis=0) + margin for span in spans]) - self.lowest

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        self._recent(time)
        if self.last == self.times.size:
            kept = [rows[self.first :] for rows in (self.times, self.kicks, self.rises)]
            self.first, self.last = 0, len(kept[0])
            self.times, self.kicks, self.rises = (pad(rows, 2 * self.last + 64) for rows in kept)
        kick = self.weights[node] @ factors
        self.times[self.last], self.kicks[self.last], self.rises[self.last] = time, kick, np.maximum(kick, 0.0)
        self.last += 1

    def drive(self, time: float) -> np.ndarray:
        recent = self._recent(time)
        if self.first == self.last:
            return np.zeros(self.kicks.shape[2])
        return _weighted(self.kicks[recent], self.basis(time - self.times[recent]))

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        recent = self._recent(time)
        cell = ((time - self.times[recent]) / self.edges[1]).astype(int)
        bound = _weighted(self.kicks[recent], self.lowest[cell]) + _weighted(self.rises[recent], self.range[cell])
        return bound, time + self.edges[1] if cell.size else math.inf

    def sweep(self, state: Any, past: Past, at: np.ndarray) -> tuple[np.ndarray, Any]:
        def drive(instants: np.ndarray) -> np.ndarray:
            sums = past.sums(instants, self.reach, len(self.weights), self.basis)
            return np.tensordot(sums, self.weights, ((1, 2, 3), (0, 3, 1)))

        return _in_pieces(drive, at, self.weights[:, :, 0].size + past.times.size), state

    def _recent(self, time: float) -> slice:
        while self.first < self.last and self.times[self.first] < time - self.reach:
            self.first += 1
        return slice(self.first, self.last)


def _weighted(kicks: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values.ravel() @ kicks.reshape(-1, kicks.shape[2])


class CountTracker:
    """A function of the count in a window. Its ceiling is its value, so thinning rejects nothing."""

    def __init__(self, response: Callable, width: float, weights: np.ndarray) -> None:
        self.response, self.reach = response, width
        self.weights = weights.reshape(len(weights), -1)  # (target, source and channel)
        self.counts = np.zeros(weights.shape[1:])
        self.departures: deque[tuple[float, int, np.ndarray]] = deque()
        self.value: np.ndarray | None = None

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        self.counts[node] += factors
        self.departures.append((time + self.reach, node, factors))
        self.value = None

    def drive(self, time: float) -> np.ndarray:
        while self.departures and self.departures[0][0] <= time:
            _, node, factors = self.departures.popleft()
            self.counts[node] -= factors
            self.value = None
        if self.value is None:
            self.value = self.weights @ self.response(self.counts.ravel())
        return self.value

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        return self.drive(time), self.departures[0][0] if self.departures else math.inf

    def sweep(self, state: Any, past: Past, at: np.ndarray) -> tuple[np.ndarray, Any]:
        def drive(instants: np.ndarray) -> np.ndarray:
            counts = past.sums(instants, self.reach, len(self.counts), lambda lags: np.ones((lags.size, 1)))
            return self.response(counts.reshape(instants.size, -1)) @ self.weights.T

        return _in_pieces(drive, at, self.counts.size + past.times.size), state
