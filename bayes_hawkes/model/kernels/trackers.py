"""Each kernel family's drive, updated event by event for simulation by thinning."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from bayes_hawkes._arrays import pad


class ModeTracker:
    """drive(now + s) = Re Σ state[target, source, k, p] · (Re rate · s)^p / p! · exp(-rate · s).

    The source axis has length one where the rates do not depend on the source.
    """

    def __init__(self, rates: np.ndarray, kicks: np.ndarray, truncation: float | None) -> None:
        self.rates = rates  # (target, source or 1, mode)
        self.kicks = np.moveaxis(kicks, (1, 2), (0, -1)).copy()  # (source, target, mode, power, channel)
        self.truncation = truncation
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
        self.trackers = trackers

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        for tracker in self.trackers:
            tracker.add(time, node, factors)

    def drive(self, time: float) -> np.ndarray:
        return np.add.reduce([tracker.drive(time) for tracker in self.trackers])

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        bounds, limits = zip(*(tracker.ceiling(time) for tracker in self.trackers), strict=True)
        return np.add.reduce(bounds), min(limits)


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

    def _recent(self, time: float) -> slice:
        while self.first < self.last and self.times[self.first] < time - self.reach:
            self.first += 1
        return slice(self.first, self.last)


def _weighted(kicks: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values.ravel() @ kicks.reshape(-1, kicks.shape[2])


class CountTracker:
    """A function of the count in a window. Its ceiling is its value, so thinning rejects nothing."""

    def __init__(self, response: Callable, width: float, weights: np.ndarray) -> None:
        self.response, self.width = response, width
        self.weights = weights.reshape(len(weights), -1)  # (target, source and channel)
        self.counts = np.zeros(weights.shape[1:])
        self.departures: deque[tuple[float, int, np.ndarray]] = deque()
        self.value: np.ndarray | None = None

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        self.counts[node] += factors
        self.departures.append((time + self.width, node, factors))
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
