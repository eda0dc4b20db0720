"""Delayed alpha functions, the usual shape of a synaptic potential."""

from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.model.kernels.compact import CompactKernel

_LENGTH = 8.0  # time constants; 0.3% of the area lies beyond
_AREA = 1 - (1 + _LENGTH) * np.exp(-_LENGTH)


class Alpha(CompactKernel):
    """One bump `u * exp(-u)` for each delay, where `u = (lag - delay) / time_constant` runs from 0 to 8.

    Args:
        time_constant: The time from a bump's onset to its peak, in units of time.
        delays: The onsets, in units of time.
        blend: From 0 to below 1. Each basis function takes in some of the other bumps, so that independent
            weights give neighbouring bumps about this correlation: a smooth kernel, mostly of one sign.

    Example:
        >>> Alpha(0.001, delays=[0.0, 0.002]).support
        0.01
    """

    time_constant: float
    delays: Any = (0.0,)
    blend: float = 0.0

    _times = ("time_constant", "delays")

    def __post_init__(self) -> None:
        delays = np.ravel(_checks.positive("delays", self.delays, allow_zero=True))
        self._set(
            time_constant=_checks.positive_number("time_constant", self.time_constant), delays=tuple(delays.tolist())
        )

        self._set(blend=_checks.fraction("blend", self.blend) if self.blend else 0.0)

    @property
    def support(self) -> Values:
        return max(self.delays) + _LENGTH * self.time_constant

    @property
    def n_basis(self) -> int:
        return len(self.delays)

    @property
    def kinks(self) -> np.ndarray:
        return np.setdiff1d(np.add.outer(self.delays, [0.0, _LENGTH * self.time_constant]), 0.0)

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"time_constant": 0.0}

    def lag_grid(self, horizon: float) -> np.ndarray:
        return np.arange(self.time_constant, self.support, 1.5 * self.time_constant)

    def basis(self, lag: Values) -> Values:
        xp, age = array_module(self, lag), self._age(lag)
        bumps = xp.where(age < _LENGTH, age * xp.exp(-age), 0.0)
        return self._blended(bumps) / (_AREA * self.time_constant)

    def cumulative(self, lag: Values) -> Values:
        age = self._age(lag)
        return self._blended(1 - (1 + age) * array_module(age).exp(-age)) / _AREA

    def _blended(self, bumps: Values) -> Values:
        # Shares that fall off as q^distance give a correlation of 2q / (1 + q²) between neighbours.
        ratio, index = self.blend / (1 + (1 - self.blend**2) ** 0.5), np.arange(self.n_basis)
        shares = ratio ** np.abs(index - index[:, None])
        return (bumps[..., None] * (shares / shares.sum(axis=0))).sum(axis=-2)

    def _age(self, lag: Values) -> Values:
        xp = array_module(self, lag)
        return xp.clip((xp.asarray(lag)[..., None] - xp.asarray(self.delays)) / self.time_constant, 0.0, _LENGTH)
