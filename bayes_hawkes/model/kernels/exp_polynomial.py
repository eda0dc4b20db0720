"""Polynomials times an exponential, with or without oscillation (Goda)."""

from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels.decaying import DecayingKernel
from bayes_hawkes.model.kernels.recursive import Modes
from bayes_hawkes.model.part import Unknown, log_grid


class ExpPolynomial(DecayingKernel):
    """Basis functions proportional to `lag**p * exp(-decay * lag)` for p = 0, ..., degree.

    With a frequency, each is multiplied in turn by `1 + cos(frequency * lag - 2πk / 3)` for
    k = 0, 1, 2. The three span 1, cos and sin, and none is negative. Basis `3p + k` is that product.

    Args:
        degree: The highest power.
        decay: A rate, in 1 / time, shaped as `share` asks; None learns it.
        frequency: In radians per unit of time, the same for all edges; None for no oscillation. "auto" learns
            it by a scan in steps of 5%, which can miss a frequency of over 50 times the decay.
        share: Who shares a decay: "all", each "target", or each "edge" has its own.

    Example:
        >>> ExpPolynomial(1, decay=2.0, frequency=5.0).n_basis
        6
    """

    degree: int
    decay: Any = None
    frequency: Any = None
    share: str = "all"

    def __post_init__(self) -> None:
        self._check_decay(sums=False)
        self._set(degree=_checks.whole("degree", self.degree, 0))
        if not self._learns_frequency:
            remedy = "Use 'auto' to learn it, or None for no oscillation."
            self._set(frequency=_checks.positive_number("frequency", self.frequency, remedy))

    @property
    def _learns_frequency(self) -> bool:
        return isinstance(self.frequency, str) and self.frequency == "auto"

    @property
    def n_basis(self) -> int:
        return (self.degree + 1) * (1 if self.frequency is None else 3)

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"decay": 0.0, "frequency": 0.0}

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        unknowns = super().unknowns(timeline)
        if self._learns_frequency:
            shortest, longest = timeline.time_scales()
            lower, upper = 1 / longest, 2 / shortest
            # The likelihood's peak is only about as wide as the decay, and no climb finds it from afar.
            unknowns["frequency"] = Unknown(lower, upper, log_grid(lower, upper, 1.05))
        return unknowns

    def modes(self, horizon: Values) -> Modes:
        xp, decay = array_module(self), self.rates
        powers = np.eye(self.degree + 1)
        if self.frequency is None:
            return Modes(decay, decay[..., None, None] * powers)
        turning, phases = decay - 1j * self.frequency, np.exp(2j * np.pi * np.arange(3) / 3)
        # ∫ decay · (decay t)^p / p! · exp(-turning t) dt = (decay / turning)^(p + 1)
        swing = xp.stack([(decay / turning)[..., 0] ** (p + 1) for p in range(self.degree + 1)], -1)
        area = 1 + (swing[..., None] / phases).real
        amplitude = decay[..., None] / area  # (..., power, phase)
        readout = xp.stack([amplitude + 0j, amplitude / phases], -3)[..., None, :] * powers[:, :, None]
        return Modes(xp.concatenate([decay + 0j, turning], -1), readout.reshape(*readout.shape[:-2], -1))

    def lag_grid(self, horizon: float) -> np.ndarray:
        reach = (30 + 3 * self.degree) / self.rates.min()
        grid = [1 / (self.rates.max() + (self.frequency or 0.0))]
        while grid[-1] < min(reach, horizon):
            step = max(grid[0], grid[-1] / 3)
            grid.append(grid[-1] + (min(step, 1.5 / self.frequency) if self.frequency else step))
        return np.array(grid)
