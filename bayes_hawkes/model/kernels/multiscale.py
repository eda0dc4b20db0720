"""A dictionary of time scales and delays, from which each edge takes its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Values, array_module, pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.base import Kernel, Sources, Stretches, Tracker, node_sums
from bayes_hawkes.model.kernels.latest import LatestTracker, latest_only, lifetimes, until_next
from bayes_hawkes.model.kernels.recursive import Modes, Recursion, recursion, run_recursion
from bayes_hawkes.model.kernels.trackers import ModeTracker, SumTracker
from bayes_hawkes.model.part import log_grid

_ORDER = 6  # of a bump's gamma density, whose spread is then 41% of its mean


class Plans(NamedTuple):
    every: Recursion
    latest: Recursion | None
    ahead: Float[Array, " instant"] | None  # the time until the next event ends the latest one's effect


class Multiscale(Kernel):
    """Exponentials and delayed bumps, of which each edge uses the few that it needs.

    Under `priors.SpikeSlab` each basis function of an edge is on or off by itself, with a chance that is learned
    from all edges. The basis functions come in the order of the arguments.

    Args:
        lags: The mean lag of each exponential, in units of time. A factor of three apart is close enough.
        delays: The mean lag of each bump, a gamma density of shape 6 that starts from zero.
        latest: The mean lags of further exponentials, which the next event on any node cuts off. They suit events
            that are changes of one state, such as a taxi's pick-ups and drop-offs, under a signed link.

    Example:
        >>> Multiscale(lags=[0.1, 1.0], delays=[3.0]).basis(0.0)
        array([10.,  1.,  0.])
    """

    lags: Any = None
    delays: Any = None
    latest: Any = None

    _times = ("lags", "delays", "latest")

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            given = value is not None and np.size(value)
            self._set(**{name: np.ravel(_checks.positive(name, value, "They are lengths of time.")) if given else None})
        if not self.n_basis:
            raise ValueError("Multiscale needs lags or delays, as in Multiscale([0.1, 0.3, 1]). 'auto' chooses them.")

    @property
    def n_basis(self) -> int:
        return sum(np.size(part) for part in self._fields().values() if part is not None)

    @property
    def selects_basis(self) -> bool:
        return True

    @property
    def additive(self) -> bool:
        return self.latest is None

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return dict.fromkeys(self._times, 0.0)

    def keeping(self, used: np.ndarray) -> "Multiscale":
        """With only the basis functions that these booleans mark."""
        sizes = [0 if part is None else part.size for part in self._fields().values()]
        lags, family = self.typical_lags(1)[0, 0], np.repeat(range(3), sizes)
        return Multiscale(*(lags[used & (family == k)] for k in range(3)))

    def typical_lags(self, n_nodes: int, horizon: float = np.inf) -> np.ndarray:
        return np.concatenate([part for part in self._fields().values() if part is not None])[None, None]

    def basis(self, lag: Values) -> Values:
        xp = array_module(self, lag)
        return xp.concatenate([each.rates * each.terms(xp.asarray(lag))[..., -1] for each in self._families()], -1)

    def cumulative(self, lag: Values) -> Values:
        # A gamma variable has passed once `order` stages have: one minus the Poisson chances of fewer.
        xp = array_module(self, lag)
        lag = xp.asarray(lag)
        parts = [-xp.expm1(-m.rates * lag[..., None]) - m.terms(lag)[..., 1:].sum(axis=-1) for m in self._families()]
        return xp.maximum(xp.concatenate(parts, -1), 0.0)

    def plan(self, timeline: Timeline, at: Instants, size: int) -> Plans:
        every = recursion(timeline, at, size, None)
        if self.additive:
            return Plans(every, None, None)
        return Plans(every, latest_only(every, timeline, at), pad(until_next(timeline, at), size))

    def features(self, plan: Plans, sources: Sources, n_nodes: int) -> jax.Array:
        states = zip(self._families(), _states(self, plan, sources, n_nodes), strict=True)
        return jnp.concatenate([modes.rates * state[..., -1] for modes, state in states], -1)

    def plan_integrals(self, timeline: Timeline, at: Instants, size: int) -> Any:
        return super().plan_integrals(timeline, at, size), None if self.additive else lifetimes(timeline)

    def integrals(self, plan: tuple[Stretches, Any], sources: Sources, n_nodes: int) -> jax.Array:
        stretches, masses = plan[0], sources.factors[:, :, None] * self._masses(plan[1])[:, None]
        to_come = _to_come(self, stretches.plan, sources, n_nodes)
        return stretches.arrived(masses, sources.node, n_nodes) - stretches.change(to_come)

    def plan_total(self, timeline: Timeline) -> Any:
        return super().plan_total(timeline), None if self.additive else lifetimes(timeline)

    def total(self, plan: Any, sources: Sources, n_nodes: int) -> jax.Array:
        masses = jnp.minimum(self.cumulative(plan[0]), self._masses(plan[1]))
        return node_sums(masses[:, None] * sources.factors[:, :, None], sources.node, n_nodes)

    def tracker(self, weights: np.ndarray, horizon: float) -> Tracker:
        families, trackers = self._families(), []
        parts = np.split(weights, np.cumsum([each.rates.size for each in families])[:-1], axis=-1)
        for modes, own in zip(families, parts, strict=True):
            kind = LatestTracker if modes is families[-1] and not self.additive else ModeTracker
            kicks = (own * modes.rates)[..., None] * np.eye(modes.readout.shape[1])[-1]
            trackers.append(kind(np.tile(modes.rates, (len(weights), 1, 1)), kicks, None))
        return SumTracker(trackers)

    def lag_grid(self, horizon: float) -> np.ndarray:
        rates = np.concatenate([each.rates for each in self._families()])
        return np.array(log_grid(0.4 / rates.max(), 40 / rates.min(), 1.7 if self.delays is None else 1.4))

    def _families(self) -> list[Modes]:
        """Each basis function is the last power of a mode of its own. The readout only carries the order."""
        pairs = ((self.lags, 1), (self.delays, _ORDER), (self.latest, 1))
        return [Modes(order / means, np.ones((1, order, 1))) for means, order in pairs if means is not None]

    def _masses(self, lives: Float[Array, " event"] | None) -> Values:
        """Of each event's whole effect (event, basis), which is one unless it is cut off."""
        if lives is None:
            return np.ones((1, 1))
        xp = array_module(self, lives)
        whole = xp.ones((lives.size, self.n_basis - self.latest.size))
        return xp.hstack([whole, -xp.expm1(-lives[:, None] / self.latest)])


@jax.jit(static_argnames="n_nodes")
def _states(kernel: Multiscale, plan: Plans, sources: Sources, n_nodes: int) -> list[jax.Array]:
    families = kernel._families()
    plans = [plan.every] * (len(families) - 1) + [plan.latest or plan.every]
    return [run_recursion(m, own, own.arrivals, sources, n_nodes) for m, own in zip(families, plans, strict=True)]


@jax.jit(static_argnames="n_nodes")
def _to_come(kernel: Multiscale, plan: Plans, sources: Sources, n_nodes: int) -> jax.Array:
    """What is left of the past events' masses: (instant, source, channel, basis)."""
    parts = [state.sum(axis=-1) for state in _states(kernel, plan, sources, n_nodes)]
    if plan.ahead is not None:
        parts[-1] *= -jnp.expm1(-plan.ahead[:, None, None, None] / kernel.latest)
    return jnp.concatenate(parts, -1)
