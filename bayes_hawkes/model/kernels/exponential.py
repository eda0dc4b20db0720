"""Exponentials and their sums."""

from dataclasses import field
from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels.decaying import DecayingKernel
from bayes_hawkes.model.kernels.recursive import Modes
from bayes_hawkes.model.part import Unknown, log_grid


class Exponential(DecayingKernel):
    """`decay * exp(-decay * lag)`, or a sum of such terms with a weight for each.

    Args:
        decay: A rate, in 1 / time; None learns it. Its shape is (), (target,) or (target, source),
            following `share`. One more axis, such as a plain list with `share="all"`, gives a sum.
        share: Who shares a decay: "all", each "target", or each "edge" has its own.
        size: The number of terms to learn when `decay` is None.

    Example:
        >>> Exponential([1.0, 10.0]).basis(0.0)
        array([ 1., 10.])
    """

    decay: Any = None
    share: str = "all"
    size: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        self._check_decay(sums=True)
        self._set(size=_checks.whole("size", self.size, 1))
        if self.size not in (1, self.n_basis):
            raise ValueError(f"size={self.size}, but decay has {self.n_basis} terms. Leave out one of them.")

    @property
    def n_basis(self) -> int:
        return self.size if self.decay is None else self.rates.shape[-1]

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        unknowns = super().unknowns(timeline)
        if unknowns and self.size > 1:
            decay = unknowns["decay"]
            spread = 6.0 ** (np.arange(self.size) - (self.size - 1) / 2)
            starts = tuple(np.clip(start * spread, decay.lower, decay.upper) for start in decay.starts)
            unknowns["decay"] = decay._replace(starts=starts)
        return unknowns

    def modes(self, horizon: Values) -> Modes:
        rates = self.rates
        return Modes(rates, (rates[..., None] * array_module(rates).eye(self.n_basis))[..., None, :])

    def plain_decays(self) -> Values | None:
        return self.rates if self.rates.ndim == 1 else None

    def lag_grid(self, horizon: float) -> np.ndarray:
        return np.array(log_grid(0.4 / self.rates.max(), 40 / self.rates.min(), 1.7))

    def quantile(self, level: np.ndarray, index: np.ndarray, limit: np.ndarray) -> np.ndarray:
        rates = np.broadcast_to(self.rates, (index.size, self.n_basis))
        return -np.log1p(-level) / rates[np.arange(index.size), index]
