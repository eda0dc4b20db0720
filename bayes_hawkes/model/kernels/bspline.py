"""B-splines and steps."""

import functools
import math
from dataclasses import field
from typing import Any, Self

import numpy as np
import scipy.interpolate

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.model.kernels.compact import CompactKernel


class BSpline(CompactKernel):
    """Clamped B-splines on [0, support], each scaled to integrate to one.

    Args:
        support: The longest lag, in units of time.
        size: The number of basis functions, at least `degree + 1`. The knots are equally spaced.
        degree: 3 is cubic; 0 is steps, each covering lags in (a, b].
        knots: Increasing breakpoints, ends included, in place of `support` and `size`. A first knot
            above zero is a delay before which the kernel is zero.

    Example:
        >>> BSpline(support=1.0, size=2, degree=0).basis(0.25)
        array([2., 0.])
    """

    support: Any = None
    size: Any = None
    degree: int = 3
    knots: Any = field(default=None, kw_only=True)

    _times = ("support", "knots")

    def __post_init__(self) -> None:
        degree = _checks.whole("degree", self.degree, 0)
        if self.knots is None:
            if self.support is None or self.size is None:
                raise ValueError("BSpline needs a support and a size, as in BSpline(0.01, 6), or knots.")
            support = _checks.positive_number("support", self.support, "It is the longest lag.")
            size = _checks.whole(f"size, for degree {degree},", self.size, degree + 1)
            knots = np.linspace(0, support, size - degree + 1)
        else:
            knots = np.atleast_1d(_checks.positive("knots", self.knots, allow_zero=True))
            if knots.ndim != 1 or knots.size < 2 or (np.diff(knots) <= 0).any():
                raise ValueError(f"knots must be two or more increasing lags, got {self.knots!r}.")
        implied = {"support": float(knots[-1]), "size": knots.size + degree - 1}
        for name, value in implied.items():
            if getattr(self, name) not in (None, value):
                raise ValueError(f"The knots imply {name}={value}, not {getattr(self, name)}. Give only knots.")
        self._set(degree=degree, knots=tuple(knots.tolist()), **implied)

    def __repr__(self) -> str:
        if self._dated:
            return super().__repr__()
        if self._evenly_spaced:
            return f"BSpline(support={self.support:.4g}, size={self.size}, degree={self.degree})"
        return f"BSpline(knots=[{', '.join(f'{knot:.4g}' for knot in self.knots)}], degree={self.degree})"

    @property
    def n_basis(self) -> int:
        return self.size

    @property
    def kinks(self) -> np.ndarray:
        return np.array([knot for knot in self.knots if knot > 0])

    @property
    def stepwise(self) -> bool:
        return self.degree == 0

    @property
    def is_spline(self) -> bool:
        return True

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {}

    def resized(self, size: int) -> Self:
        """Uneven knots keep their pattern."""
        even = type(self)(self.support, size, self.degree)
        if self._evenly_spaced:
            return even
        places = np.linspace(0, len(self.knots) - 1, len(even.knots))
        return type(self)(knots=np.interp(places, np.arange(len(self.knots)), self.knots), degree=self.degree)

    @property
    def _evenly_spaced(self) -> bool:
        return np.allclose(self.knots, np.linspace(0, self.support, len(self.knots)), atol=0)

    def basis(self, lag: Values) -> Values:
        lag = array_module(lag).asarray(lag)
        inside = (lag <= self.knots[-1]) & ((lag > self.knots[0]) | (self.knots[0] == 0))
        return self._evaluate(lag, integrated=False) * inside[..., None]

    def cumulative(self, lag: Values) -> Values:
        return self._evaluate(array_module(lag).asarray(lag), integrated=True)

    def _evaluate(self, lag: Values, *, integrated: bool) -> Values:
        xp = array_module(lag)
        # A copy, because JAX remembers a constant array at the precision in which it first saw it.
        knots, pieces = xp.asarray(self.knots), xp.asarray(_pieces(self.knots, self.degree, integrated).copy())
        lag = xp.minimum(xp.maximum(lag, knots[0]), knots[-1])
        piece = (lag[..., None] > knots[1:-1]).sum(axis=-1)
        position = ((lag - knots[piece]) / (knots[piece + 1] - knots[piece]))[..., None]
        value = pieces[0][piece]
        for coefficient in pieces[1:]:
            value = value * position + coefficient[piece]
        return xp.maximum(value, 0.0)


@functools.lru_cache(maxsize=64)
def _pieces(knots: tuple[float, ...], degree: int, integrated: bool) -> np.ndarray:
    """Polynomial coefficients in the position within each piece, highest first: (power, piece, basis)."""
    clamped = np.pad(knots, degree, mode="edge")
    areas = (clamped[degree + 1 :] - clamped[: -degree - 1]) / (degree + 1)
    spline = scipy.interpolate.BSpline(clamped, np.diag(1 / areas), degree)
    spline = spline.antiderivative() if integrated else spline
    widths = np.diff(knots)[:, None]
    return np.stack([spline(knots[:-1], p) * widths**p / math.factorial(p) for p in range(spline.k, -1, -1)])
