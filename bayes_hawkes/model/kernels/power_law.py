"""The power law of aftershocks and order books."""

from dataclasses import field
from typing import Any, Self

import jax.scipy.special
import numpy as np
import scipy.special

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels.recursive import Modes, RecursiveKernel
from bayes_hawkes.model.part import Unknown, log_grid

_MODES = 56


class PowerLaw(RecursiveKernel):
    """Proportional to `(lag + cutoff) ** -exponent`, scaled to integrate to one, or a sum of such terms.

    Features use a sum of 56 exponentials. Its relative error is under 1e-5 for exponents up to 3
    and lags up to 1e9 cutoffs. The terms of a sum share the cutoff, and so those exponentials.

    Args:
        exponent: Above 1, or any positive number if `support` is given; None learns it. A list gives a sum,
            with a weight for each term.
        cutoff: The lag, in units of time, below which the kernel flattens; None learns it.
        support: The lag beyond which the kernel is zero. None is no end, and "record" is the length of the
            longest window of the events.
        size: The number of terms to learn when `exponent` is None.

    Example:
        >>> PowerLaw(exponent=2.0, cutoff=1.0).cumulative(1.0)
        array([0.5])
        >>> PowerLaw(exponent=[2.0, 3.0], cutoff=1.0).cumulative(1.0)
        array([0.5 , 0.75])
    """

    exponent: Values = None
    cutoff: Values = None
    support: Any = None
    size: int = field(default=1, kw_only=True)

    _times = ("cutoff", "support")

    def __post_init__(self) -> None:
        self._set(
            exponent=_checks.positive("exponent", self.exponent, "Leave it as None to learn it."),
            cutoff=_checks.positive_number("cutoff", self.cutoff, "Leave it as None to learn it."),
            size=_checks.whole("size", self.size, 1),
        )
        if not (isinstance(self.support, str) and self.support == "record"):
            self._set(support=_checks.positive_number("support", self.support, "Use None for no end, or 'record'."))
        if np.ndim(self.exponent) > 1 or self.size not in (1, self.n_basis):
            raise ValueError(
                f"exponent has shape {np.shape(self.exponent)}, and size={self.size}. Give a number or a list, or "
                "leave it as None and give the size."
            )
        if self.support is None and self.exponent is not None and np.min(self.exponent) <= 1:
            raise ValueError(
                f"exponent={np.min(self.exponent):g} has an infinite integral. Use an exponent above 1, or give "
                "a finite support, such as support='record'."
            )

    @property
    def n_basis(self) -> int:
        return self.size if self.exponent is None else np.size(self.exponent)

    @property
    def _powers(self) -> Values:
        """The exponents: (basis,)."""
        return array_module(self).atleast_1d(self.exponent)

    @property
    def truncation(self) -> float | None:
        return self.support

    @property
    def kinks(self) -> np.ndarray:
        return np.array([] if self.support is None else [self.support])

    @property
    def heavy_tailed(self) -> bool:
        return True

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"exponent": 1.0 if self.support is None else 0.0, "cutoff": 0.0}

    def resolved(self, timeline: Timeline) -> Self:
        return self._with(support=float(timeline.horizon)) if isinstance(self.support, str) else self

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        shortest, longest = timeline.time_scales()
        start = 1.5 if self.size == 1 else 1 + np.geomspace(0.5, 3, self.size)
        shapes = {
            "exponent": Unknown(1.01 if self.support is None else 0.05, 8.0, (start,)),
            "cutoff": Unknown(shortest / 30, longest, log_grid(shortest / 3, longest, 8.0)),
        }
        return {name: unknown for name, unknown in shapes.items() if getattr(self, name) is None}

    def basis(self, lag: Values) -> Values:
        xp = array_module(self, lag)
        lag = xp.asarray(lag)[..., None]
        values = self._peak() * (1 + lag / self.cutoff) ** -self._powers
        return values if self.support is None else xp.where(lag <= self.support, values, 0.0)

    def cumulative(self, lag: Values) -> Values:
        xp = array_module(self, lag)
        reached = xp.asarray(lag) if self.support is None else xp.minimum(lag, self.support)
        return self._peak() * self._mass(reached[..., None])

    def modes(self, horizon: Values) -> Modes:
        # (1 + t/c)^-p = ∫ u^p exp(-u) exp(-u t/c) d(log u) / Γ(p), by the trapezoid rule in log u.
        xp, power = array_module(self, horizon), self._powers
        gammaln = (scipy.special if xp is np else jax.scipy.special).gammaln
        lowest = xp.log(3e-3 * self.cutoff / (horizon + self.cutoff))
        step = (xp.log(30 + 3 * power.max()) - lowest) / (_MODES - 2)
        log_u = lowest + step * xp.arange(_MODES - 1)
        masses = xp.exp(power * log_u[:, None] - xp.exp(log_u)[:, None])
        # The terms below the grid form a geometric series: one mode for each exponent matches its mass and mean.
        rest_u = xp.exp(lowest) * xp.expm1(power * step) / xp.expm1((power + 1) * step)
        rest = xp.exp(power * lowest - rest_u) / xp.expm1(power * step)
        readout = xp.concatenate([masses, xp.diag(rest)]) * step * xp.exp(-gammaln(power)) * self._peak()
        return Modes(xp.append(xp.exp(log_u), rest_u) / self.cutoff, readout[:, None])

    def lag_grid(self, horizon: float) -> np.ndarray:
        reach = max(min(horizon, self.support or horizon), self.cutoff)
        return np.array(log_grid(0.3 * self.cutoff / max(self._powers.max(), 1.0), reach, 1.8))

    def _peak(self) -> Values:
        return (self._powers - 1) / self.cutoff if self.support is None else 1 / self._mass(self.support)

    def _mass(self, lag: Values) -> Values:
        """∫ (1 + t/c)^-p from 0 to `lag`, smooth through p = 1."""
        xp = array_module(self, lag)
        log_span = xp.log1p(lag / self.cutoff)
        growth = (1 - self._powers) * log_span
        tiny = xp.abs(growth) < 1e-6
        safe = xp.where(tiny, 1.0, growth)
        return self.cutoff * log_span * xp.where(tiny, 1 + growth / 2, xp.expm1(safe) / safe)
