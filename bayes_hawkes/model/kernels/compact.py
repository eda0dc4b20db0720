"""Kernels of finite support, whose features are sums over nearby pairs of events."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Values, bucket, pad, ranges
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.base import Kernel, Sources, Stretches, Tracker
from bayes_hawkes.model.kernels.trackers import RecentTracker

_MAX_PAIRS = 2**27


class Pairs(NamedTuple):
    instant: Int[Array, " pair"]  # out of range for padding
    event: Int[Array, " pair"]
    lag: Float[Array, " pair"]
    rows: Float[Array, "instant 0"]  # carries the number of instants through jit


class CompactKernel(Kernel):
    """The base class for a kernel of your own, which then works with every method.

    Declare a `support` (the longest lag, in units of time) and any other fields as in a dataclass.
    Write `basis` and its integral `cumulative` with `jax.numpy`, for lags in [0, support]. Each maps
    (...,) to (..., basis); each basis function is never negative and integrates to one.

    Example:
        >>> class Ramp(CompactKernel):
        ...     support: float
        ...     def basis(self, lag):
        ...         return (2 * (1 - lag / self.support) / self.support)[..., None]
        ...     def cumulative(self, lag):
        ...         return (1 - (1 - lag / self.support) ** 2)[..., None]
        >>> Ramp(2.0).n_basis
        1
    """

    _times: ClassVar[tuple[str, ...]] = ("support",)

    if TYPE_CHECKING:

        @property
        def support(self) -> Values: ...

    @property
    def kinks(self) -> np.ndarray:
        return np.linspace(0, self.support, 5)[1:]

    @property
    def smooth_shapes(self) -> dict[str, float]:
        numbers = (name for name, value in self._fields().items() if isinstance(value, float | np.ndarray | jax.Array))
        return {name: 0.0 if name == "support" else -np.inf for name in numbers}

    def resolved(self, timeline: Timeline) -> Self:
        if self.unknowns(timeline):
            return self
        lag = np.linspace(0, self.support, 4097)
        values = np.asarray(self.basis((lag[1:] + lag[:-1]) / 2))
        mass = np.asarray(self.cumulative(lag))
        if values.ndim != 2 or mass.shape != (lag.size, values.shape[1]):
            raise ValueError(f"{self!r}: basis and cumulative must map lags (n,) to arrays (n, basis).")
        if values.min() < -1e-6 * values.max() or not np.allclose(mass[-1], 1, atol=1e-4):
            raise ValueError(
                f"{self!r}: each basis function must be non-negative and integrate to one over the "
                f"support, but the integrals are {mass[-1]} and the least value is {values.min():g}."
            )
        if not np.allclose(np.cumsum(values, axis=0) * lag[1], mass[1:], atol=0.05):
            raise ValueError(f"{self!r}: cumulative is not the integral of basis. Check the two formulas.")
        return self

    def lag_grid(self, horizon: float) -> np.ndarray:
        return self.kinks

    def area_and_height(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        grid = self._subdivided(16)
        values = np.asarray(self.basis((grid[1:] + grid[:-1]) / 2))
        return np.ones(self.n_basis), np.diff(grid) @ values**2

    def pairs_per_instant(self, timeline: Timeline) -> float:
        at = timeline.instants
        return float((np.arange(at.size) - timeline.count_before(at.shifted(-self.support))).sum() / max(at.size, 1))

    def plan(self, timeline: Timeline, at: Instants, size: int) -> Pairs:
        oldest = timeline.count_before(at.shifted(-self.support - timeline.jitter))
        counts = timeline.count_before(at) - oldest
        if counts.sum() > _MAX_PAIRS:
            raise ValueError(
                f"{self!r} spans {counts.mean():.0f} events on average, {counts.sum():.2g} pairs in all "
                f"(the limit is {_MAX_PAIRS:.2g}). Shorten the support, or use kernels.Exponential with "
                "several decays, whose cost does not depend on the time scale."
            )
        instant, event = ranges(oldest, counts)
        lag = at.elapsed[instant] - timeline.events.elapsed[event]
        # On a rounded clock lags land on knots. Steps cover (a, b], whichever way the float fell.
        lag = np.clip(lag - timeline.jitter * self.stepwise, 0.0, self.support)
        padded = bucket(instant.size, smallest=4096)
        return Pairs(
            pad(instant.astype(np.int32), padded, size),
            pad(event.astype(np.int32), padded),
            pad(lag, padded, self.support / 2),
            np.empty((size, 0)),
        )

    def features(self, plan: Pairs, sources: Sources, n_nodes: int) -> jax.Array:
        values = self.basis(self._within(plan.lag)) * (plan.lag <= self.support)[:, None]
        return _sum_pairs(values, plan, sources, n_nodes)

    def integrals(self, plan: Stretches, sources: Sources, n_nodes: int) -> jax.Array:
        to_come = _sum_pairs(1 - self.cumulative(self._within(plan.plan.lag)), plan.plan, sources, n_nodes)
        return plan.arrived(sources.factors, sources.node, n_nodes)[..., None] - plan.change(to_come)

    def total(self, plan: Values, sources: Sources, n_nodes: int) -> jax.Array:
        return super().total(self._within(plan), sources, n_nodes)

    def _within(self, lag: Values) -> Values:
        """A plan may have been made for a longer support than a traced one."""
        return jnp.where(lag < self.support, lag, self.support)

    def tracker(self, weights: np.ndarray, horizon: float) -> Tracker:
        return RecentTracker(partial(_on_host, self.basis), self._subdivided(128), weights)

    def values(self, lag: np.ndarray) -> np.ndarray:
        inside = (lag >= 0) & (lag <= self.support)
        return _on_host(self.basis, np.clip(lag, 0.0, self.support)) * inside[:, None]

    def mass_by(self, lag: np.ndarray) -> np.ndarray:
        return _on_host(self.cumulative, np.minimum(lag, self.support))

    def _subdivided(self, parts: int) -> np.ndarray:
        """Lags from 0 to the support that cut each smooth piece into `parts`."""
        knots = np.append(0.0, self.kinks)
        return np.interp(np.arange(parts * (knots.size - 1) + 1) / parts, np.arange(knots.size), knots)


def _on_host(function: Callable[[Array], Values], lag: np.ndarray) -> np.ndarray:
    """Padded, because a kernel written in `jax.numpy` compiles anew for every length."""
    return np.asarray(function(pad(lag, bucket(lag.size, smallest=8))))[: lag.size]


def _sum_pairs(values: Values, plan: Pairs, sources: Sources, n_nodes: int) -> jax.Array:
    effects = sources.factors[plan.event][:, :, None] * values[:, None, :]
    sums = jnp.zeros((plan.rows.shape[0], n_nodes, *effects.shape[1:]), effects.dtype)
    return sums.at[plan.instant, sources.node[plan.event]].add(effects, mode="drop")
