"""A dictionary of time scales and delays, from which each edge takes its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Values, array_module, bucket
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.kernels.base import Sources, Watch
from bayes_hawkes.model.kernels.recursive import Modes, Recursion, RecursiveKernel, run_recursion
from bayes_hawkes.model.part import log_grid

_ORDER = 6  # of a bump's gamma density, whose spread is then 41% of its mean


class Multiscale(RecursiveKernel):
    """Exponentials and delayed bumps, of which each edge uses the few that it needs.

    Under `priors.SpikeSlab` each basis function of an edge is on or off by itself, with a chance that is learned
    from all edges. The exponentials come first among the basis functions.

    Args:
        lags: The mean lag of each exponential, in units of time. A factor of three apart is close enough.
        delays: The mean lag of each bump, a gamma density of shape 6 that starts from zero.

    Example:
        >>> Multiscale(lags=[0.1, 1.0], delays=[3.0]).basis(0.0)
        array([10.,  1.,  0.])
    """

    lags: Any = None
    delays: Any = None

    _times = ("lags", "delays")

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            given = value is not None and np.size(value)
            self._set(**{name: np.ravel(_checks.positive(name, value, "They are lengths of time.")) if given else None})
        if self.lags is None and self.delays is None:
            raise ValueError("Multiscale needs lags or delays, as in Multiscale([0.1, 0.3, 1]). 'auto' chooses them.")

    @property
    def n_basis(self) -> int:
        return sum(np.size(part) for part in (self.lags, self.delays) if part is not None)

    @property
    def selects_basis(self) -> bool:
        return True

    def typical_lags(self, n_nodes: int) -> np.ndarray:
        return np.concatenate([part for part in (self.lags, self.delays) if part is not None])[None, None]

    def basis(self, lag: Values) -> Values:
        xp = array_module(self, lag)
        return xp.concatenate([each.rates * each.terms(xp.asarray(lag))[..., -1] for each in self._families()], -1)

    def cumulative(self, lag: Values) -> Values:
        # A gamma variable has passed once `order` stages have: one minus the Poisson chances of fewer.
        xp = array_module(self, lag)
        lag = xp.asarray(lag)
        parts = [-xp.expm1(-m.rates * lag[..., None]) - m.terms(lag)[..., 1:].sum(axis=-1) for m in self._families()]
        return xp.maximum(xp.concatenate(parts, -1), 0.0)

    def features(self, plan: Recursion, sources: Sources, n_nodes: int) -> jax.Array:
        states = zip(self._families(), _states(self, plan, sources, n_nodes), strict=True)
        return jnp.concatenate([modes.rates * state[..., -1] for modes, state in states], -1)

    def accumulated(self, timeline: Timeline, sources: Sources, at: Instants) -> np.ndarray:
        states = _states(self, self.plan(timeline, at, bucket(at.size)), sources, timeline.events.n_nodes)
        to_come = np.concatenate([np.asarray(state)[: at.size].sum(axis=-1) for state in states], -1)
        return timeline.running_total(np.asarray(sources.factors)[: len(timeline.events)], at)[..., None] - to_come

    def total_watched(self, plan: Watch, sources: Sources, n_nodes: int) -> Array:
        to_come = jnp.concatenate([state.sum(axis=-1) for state in _states(self, plan.plan, sources, n_nodes)], -1)
        return plan.arrived(sources, n_nodes)[..., None] - plan.change(to_come)

    def modes(self, horizon: Values) -> Modes:
        families = self._families()
        rates = np.concatenate([each.rates for each in families])
        last = np.concatenate([np.full(each.rates.size, each.readout.shape[1] - 1) for each in families])
        return Modes(rates, np.diag(rates)[:, None, :] * np.eye(last.max() + 1)[last][:, :, None])

    def lag_grid(self, horizon: float) -> np.ndarray:
        rates = np.concatenate([each.rates for each in self._families()])
        return np.array(log_grid(0.4 / rates.max(), 40 / rates.min(), 1.7 if self.delays is None else 1.4))

    def _families(self) -> list[Modes]:
        """Each basis function is the last power of a mode of its own. The readout only carries the order."""
        pairs = ((self.lags, 1), (self.delays, _ORDER))
        return [Modes(order / means, np.ones((1, order, 1))) for means, order in pairs if means is not None]


@jax.jit(static_argnames="n_nodes")
def _states(kernel: Multiscale, plan: Recursion, sources: Sources, n_nodes: int) -> list[jax.Array]:
    return [run_recursion(modes, plan, plan.arrivals, sources, n_nodes) for modes in kernel._families()]
