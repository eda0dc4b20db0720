"""Baselines that are smooth functions of time."""

from dataclasses import field, replace
from typing import Any, Self

import numpy as np
import scipy.interpolate

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments, clock_end, clock_origin

_BYTES_A_CUT = 300  # of a quadrature that is being built


class BSpline(Baseline):
    """A smooth function of time: clamped B-splines that sum to one, cubic if `size` allows.

    Args:
        size: The number of basis functions.
        span: The (first, last) time covered; None takes the window, or the longest trial. Outside
            it the baseline stays at its end values.

    Example:
        >>> BSpline(8, span=(0, 100))
        BSpline(size=8, span=(0.0, 100.0))
    """

    size: int
    span: Any = field(default=None, kw_only=True)

    _times = ("span",)

    def __post_init__(self) -> None:
        self._set(size=_checks.whole("size", self.size, 2))
        if self.span is not None:
            if np.shape(self.span) != (2,) or not -np.inf < self.span[0] < self.span[1] < np.inf:
                raise ValueError(f"span must be two increasing times, got {self.span!r}.")
            self._set(span=(float(self.span[0]), float(self.span[1])))

    @property
    def n_basis(self) -> int:
        return self.size

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    def resolved(self, timeline: Timeline) -> Self:
        return self if self.span else self._with(span=(clock_origin(timeline), clock_end(timeline)))

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.linspace(self.span[0], self.span[1], max(self.size - 2, 2))

    def basis(self, moments: Moments) -> np.ndarray:
        degree = min(3, self.size - 1)
        knots = np.pad(self.breaks(*self.span), degree, mode="edge")
        spline = scipy.interpolate.BSpline.construct_fast(knots, np.eye(self.size), degree)
        return spline(np.clip(moments.clock, *self.span))


class Periodic(Baseline):
    """A smooth cycle: cubic B-splines wrapped around a period. They sum to one.

    Args:
        period: The cycle's length, in units of time. Phase zero is time zero, or a trial's start.
        size: The number of basis functions; function k peaks at `k * period / size`.

    Example:
        >>> Periodic(period=24 * 3600, size=12).n_basis
        12
    """

    period: Any
    size: int

    _times = ("period",)

    def __post_init__(self) -> None:
        self._set(period=_checks.positive_number("period", self.period), size=_checks.whole("size", self.size, 2))

    @property
    def n_basis(self) -> int:
        return self.size

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    def breaks(self, start: float, end: float) -> np.ndarray:
        step = self.period / self.size
        return step * np.arange(np.floor(start / step), np.ceil(end / step) + 1)

    def cuts(self, timeline: Timeline) -> Instants:
        count = timeline.durations.size * (clock_end(timeline) - clock_origin(timeline)) * self.size / self.period
        remedy = "Use the linear link, which needs only one cycle, or a smaller size or a shorter record."
        require_memory(_BYTES_A_CUT * count, f"Integrating {self!r} over {count / self.size:,.0f} cycles", remedy)
        return super().cuts(timeline)

    def cyclic_integrals(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whole cycles add `period / size` to each function. Simpson's rule is exact on the rest's cubic pieces."""
        step = self.period / self.size

        def over(first: np.ndarray, width: np.ndarray | float) -> np.ndarray:
            left, middle, right = (self.basis(Moments(first, first + share * width)) for share in (0.0, 0.5, 1.0))
            return (left + 4 * middle + right) * np.reshape(width, (-1, 1)) / 6

        whole_cells = np.cumulative_sum(over(step * np.arange(self.size), step), axis=0, include_initial=True)
        cycles, phases = np.divmod(np.array([start, end]), self.period)
        cells = (phases // step).astype(int)
        before, after = (
            whole_cells[k] + over(step * k, phase - step * k) for k, phase in zip(cells, phases, strict=True)
        )
        return step * (cycles[1] - cycles[0])[:, None] + after - before

    def basis(self, moments: Moments) -> np.ndarray:
        cell, u = np.divmod(np.mod(moments.clock, self.period) * (self.size / self.period), 1.0)
        pieces = [(1 - u) ** 3, 3 * u**3 - 6 * u**2 + 4, 1 + 3 * (u + u**2 - u**3), u**3]
        values = np.zeros((u.size, self.size))
        for offset, piece in enumerate(pieces, start=-1):
            values[np.arange(u.size), (cell.astype(int) + offset) % self.size] += piece / 6
        return values
