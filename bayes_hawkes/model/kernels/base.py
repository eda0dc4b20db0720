"""What the likelihood and the simulator ask of a kernel."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Index, Values, pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.trackers import Past
from bayes_hawkes.model.part import Part


class Sources(NamedTuple):
    """The events as causes, padded to a bucket. Padding has factor zero."""

    node: Int[Array, " event"]
    factors: Float[Array, "event channel"]  # the marks' scaling


class Stretches(NamedTuple):
    """The time up to each instant from the one before, or from its trial's start.

    What acts in a stretch is what comes in, less the change in what is still to come.
    """

    plan: Any  # for the features at the instants
    carried: Bool[Array, " instant"]  # false where a trial begins, and for padding
    slots: Int[Array, "delay event"]  # the stretch that holds each event, and its kernel's end; out of range if none

    @classmethod
    def of(cls, plan: Any, timeline: Timeline, at: Instants, size: int, delays: tuple[float, ...] = (0.0,)) -> Self:
        slots = np.column_stack([timeline.next_instant(at, delay) for delay in delays])
        slots[np.append(at.trial, -1)[slots] != timeline.events.trials[:, None]] = size
        return cls(plan, pad(np.diff(at.trial, prepend=-1) == 0, size), pad(slots, timeline.padded_size, size).T)

    def arrived(self, masses: Float[Array, "event ..."], node: Array, n_nodes: int, delay: int = 0) -> jax.Array:
        """Sums of the events' masses: (instant, source, ...)."""
        sums = jnp.zeros((self.carried.size, n_nodes, *masses.shape[1:]), jnp.result_type(masses))
        return sums.at[self.slots[delay], node].add(masses, mode="drop")

    def change(self, values: Float[Array, "instant ..."]) -> Array:
        return values - (jnp.roll(values, 1, axis=0).T * self.carried).T


class Tracker(Protocol):
    """A kernel's drive on every target, carried forward event by event in a simulation."""

    reach: float  # for how long `sweep` needs to be shown an event

    def add(self, time: float, node: int, factors: np.ndarray) -> None:
        """Take in an event. Times never go back."""

    def drive(self, time: float) -> np.ndarray:
        """The sum of weights times features at `time`, shaped (target,)."""

    def ceiling(self, time: float) -> tuple[np.ndarray, float]:
        """A bound on the drive just after `time`, and until when it holds if no event comes."""

    def sweep(self, state: Any, past: Past, at: np.ndarray) -> tuple[np.ndarray, Any]:
        """The drive (instant, target) at increasing times, and the state at the last of them.

        The `state` is that at the first, and is zero before any event. Neither it nor the tracker is changed.
        """


class Kernel(Part, ABC):
    """A family of basis functions of the lag.

    Features come in two steps. `plan` does the float64 bookkeeping on the host and leaves only
    time differences; `features` is jitted, and differentiable in the kernel's shape.
    """

    @abstractmethod
    def basis(self, lag: Values) -> Values:
        """The basis functions at positive lags: (...,) to (..., basis), in 1 / time."""

    @abstractmethod
    def cumulative(self, lag: Values) -> Values:
        """The integrals of the basis functions from 0 to `lag`: (...,) to (..., basis)."""

    @abstractmethod
    def plan(self, timeline: Timeline, at: Instants, size: int) -> Any:
        """The arrays that `features` needs for the instants `at`, padded to `size` instants."""

    @abstractmethod
    def features(self, plan: Any, sources: Sources, n_nodes: int) -> jax.Array:
        """Each source's filtered past: (instant, source, channel, basis)."""

    def plan_integrals(self, timeline: Timeline, at: Instants, size: int) -> Any:
        """The arrays that `integrals` needs for the instants `at`, padded to `size` instants."""
        return Stretches.of(self.plan(timeline, at, size), timeline, at, size)

    @abstractmethod
    def integrals(self, plan: Any, sources: Sources, n_nodes: int) -> jax.Array:
        """The features integrated in closed form up to each instant, from the one before or from its trial's start."""

    @abstractmethod
    def tracker(self, weights: np.ndarray, horizon: float) -> Tracker:
        """A tracker for `weights` (target, source, channel, basis) over lags up to `horizon`."""

    @abstractmethod
    def lag_grid(self, horizon: float) -> np.ndarray:
        """Increasing lags that resolve the basis: it is smooth and tame between neighbours."""

    @property
    def n_basis(self) -> int:
        """The number of basis functions."""
        return self.basis(np.ones(1)).shape[-1]

    @property
    def kinks(self) -> np.ndarray:
        """The positive lags at which the basis is not smooth."""
        return np.empty(0)

    @property
    def stepwise(self) -> bool:
        """Whether the features are constant between events and kinks."""
        return False

    @property
    def is_spline(self) -> bool:
        """Whether the basis is a polynomial of some `degree` between `knots`, so that products integrate exactly."""
        return False

    @property
    def selects_basis(self) -> bool:
        """Whether an edge uses only some of the basis functions, where otherwise they are on or off together."""
        return False

    @property
    def heavy_tailed(self) -> bool:
        """Whether much of its area can lie beyond any record, where the events say nothing of it."""
        return False

    @property
    def additive(self) -> bool:
        """Whether the effects of events add up, which makes a linear model a branching process."""
        return True

    @property
    def per_target(self) -> bool:
        """Whether the shape differs between targets."""
        return False

    def pairs_per_instant(self, timeline: Timeline) -> float:
        """How many earlier events a plan lists for an instant among the events, on average."""
        return 0.0

    def plain_decays(self) -> Values | None:
        """The rates (basis,), if each basis function is one exponential, the same for all sources."""
        return None

    def for_target(self, target: Index) -> Self:
        """The kernel as one target sees it."""
        return self

    def for_sources(self, source: Values) -> Self:
        """A target's kernel, with one shape for each entry of `source`."""
        return self

    def plan_total(self, timeline: Timeline) -> Any:
        """The arrays that `total` needs."""
        events = timeline.events
        return pad(events.durations[events.trials] - events.elapsed, timeline.padded_size)

    def total(self, plan: Any, sources: Sources, n_nodes: int) -> jax.Array:
        """The features integrated over all windows: (source, channel, basis)."""
        mass = self.for_sources(sources.node).cumulative(plan)
        return node_sums(sources.factors[:, :, None] * mass[:, None, :], sources.node, n_nodes)

    def quantile(self, level: np.ndarray, index: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The lags at which basis functions `index` have gathered the mass `level`; inf past `limit`."""

        def short(lag: np.ndarray) -> np.ndarray:
            return self.mass_by(lag)[np.arange(index.size), index] < level

        lower, upper = np.zeros_like(limit), limit
        for _ in range(54):  # bisection to the last bit
            middle = (lower + upper) / 2
            below = short(middle)
            lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
        return np.where(short(limit), np.inf, upper)

    def values(self, lag: np.ndarray) -> np.ndarray:
        """`basis` on the host, for any lag."""
        return np.asarray(self.basis(np.maximum(lag, 0.0))) * (lag >= 0)[:, None]

    def extent(self) -> float:
        """A lag by which most of the effect is over, for plots."""
        if self.kinks.size:
            return float(self.kinks[-1])
        grid = self.lag_grid(1e3 / self.values(np.zeros(1)).max())
        return float(grid[np.searchsorted(self.mass_by(grid[:-1]).min(axis=1), 0.95)])

    def lags_to_draw(self) -> np.ndarray:
        """Evenly spaced from zero; or on the log scale, if the time scales are too far apart for that."""
        scales = self.typical_lags(1) if self.n_basis > 1 and not self.kinks.size else np.ones(1)
        if scales.max() > 30 * scales.min():
            return np.geomspace(scales.min() / 10, 5 * scales.max(), 201)
        evenly = np.linspace(0, self.extent(), 201)
        if self.heavy_tailed and (self.values(evenly[1:2]) < self.values(evenly[:1]) / 2).any():
            return np.geomspace(min(0.01 / self.values(evenly[:1]).max(), evenly[1] / 10), evenly[-1], 201)
        return evenly

    def typical_lags(self, n_nodes: int, horizon: float = np.inf) -> np.ndarray:
        """By when 1 - 1/e of each basis function's effect is over, as an exponential's is by its mean lag.

        A heavy tail counts up to the `horizon`. The result broadcasts to (target, source, basis).
        """
        nodes = np.arange(n_nodes if self.per_target else 1)
        index, rows = np.tile(np.arange(self.n_basis), nodes.size), []
        for target in nodes:
            kernel = self.for_target(target).for_sources(np.repeat(nodes, self.n_basis))
            limit = (
                np.full(index.size, self.kinks[-1]) if self.kinks.size else 1e9 / kernel.values(0.0 * index).max(axis=1)
            )
            limit = np.minimum(limit, horizon) if self.heavy_tailed else limit
            rows.append(
                kernel.quantile(-np.expm1(-1) * kernel.mass_by(limit)[np.arange(index.size), index], index, limit)
            )
        return np.reshape(rows, (nodes.size, nodes.size, -1))

    def mass_by(self, lag: np.ndarray) -> np.ndarray:
        """`cumulative` on the host, for any lag."""
        return np.asarray(self.cumulative(lag))

    def area_and_height(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Per basis function, its integral and its typical value, ∫b² / ∫b, for one lone event."""
        grid = np.append(0.0, self.lag_grid(horizon))
        values = np.asarray(self.basis((grid[1:] + grid[:-1]) / 2))
        mass = values * np.diff(grid)[:, None]
        area = np.ones(self.n_basis) if self.additive else mass.sum(axis=0)
        return area, (values * mass).sum(axis=0) / np.maximum(mass.sum(axis=0), np.finfo(float).tiny)


def node_sums(values: jax.Array, node: Int[Array, " event"], n_nodes: int) -> jax.Array:
    """Sum by node in runs of 256, so that float32 keeps its digits over millions of events."""
    run = jnp.arange(node.size) // 256
    sums = jnp.zeros((-(-node.size // 256), n_nodes, *values.shape[1:]), values.dtype)
    return sums.at[run, node].add(values).sum(axis=0)
