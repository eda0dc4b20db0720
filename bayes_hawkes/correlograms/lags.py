"""The bins of a correlogram."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# In windows. Bins widen with the lag, and reach far enough to show the background on which an edge stands.
_BOUNDS = np.r_[np.arange(0, 20), np.arange(20, 52, 2), 52, 56, 62, 70, 80, 100, 120, 160, 200] / 50
_TAIL = 1.4  # windows, within which an edge's kernel ends


class Lags(NamedTuple):
    """Lags are rounded to whole steps, and a bin is a run of steps. The first bin is lag zero alone.

    An axis `bin` runs over the lags from zero up, and an axis `lag` over both signs, with zero in the middle.
    """

    step: float
    bounds: Int[np.ndarray, " bound"]  # the first step of each bin, and the step after the last
    window: float
    tick: float = 0.0  # of the clock; zero if it is exact
    blind: float = 0.0  # lags up to this are not used

    @classmethod
    def for_window(cls, window: float, tick: float, blind: float) -> "Lags":
        step = _whole_step(window * _BOUNDS[1], tick)
        bounds = np.union1d([0, 1], np.floor(_BOUNDS * (window / step) + 0.501)).astype(int)
        return cls(step, bounds, window, tick, blind)

    @property
    def size(self) -> int:
        return self.bounds.size - 1

    @property
    def reach(self) -> float:
        return (self.bounds[-1] - 0.5) * self.step

    @property
    def widths(self) -> Float[np.ndarray, " bin"]:
        return np.diff(self.bounds) * self.step

    @property
    def centres(self) -> Float[np.ndarray, " bin"]:
        return (self.bounds[:-1] + self.bounds[1:] - 1) * self.step / 2

    @property
    def signed(self) -> Float[np.ndarray, " lag"]:
        return both_signs(self.centres, -self.centres)

    def binned(self, by_step: Float[np.ndarray, "... step"]) -> Float[np.ndarray, "... lag"]:
        """Sums within the bins, of values at whole steps of both signs with zero in the middle."""
        middle, last = by_step.shape[-1] // 2, self.bounds[-1]
        after, before = by_step[..., middle : middle + last], by_step[..., middle::-1][..., :last]
        return both_signs(*(np.add.reduceat(each, self.bounds[:-1], axis=-1) for each in (after, before)))

    @property
    def seen(self) -> Bool[np.ndarray, " bin"]:
        return self.centres > self.blind * (1 + 1e-6)

    @property
    def n_near(self) -> int:
        """The number of bins that an edge can reach."""
        return int((self.centres < _TAIL * self.window * (1 - 1e-6)).sum())

    @property
    def sides(self) -> Int[np.ndarray, "2 near"]:
        """Where those bins lie on the axis `lag`, for the positive and for the negative lags."""
        return self.size - 1 + np.outer([1, -1], np.arange(self.n_near))


def _whole_step(wanted: float, tick: float) -> float:
    """The nearest odd number of ticks. Every step then holds as many possible lags, and none lies on its border."""
    if not tick:
        return wanted
    below = max(2 * np.floor((wanted / tick - 1) / 2) + 1, 1)
    return float(tick * (below + 2 * ((wanted / tick) ** 2 > below * (below + 2))))


def both_signs(after: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """From (..., bin) to (..., lag). The negative lags mirror `before`, or else `after`."""
    return np.concatenate([(after if before is None else before)[..., :0:-1], after], axis=-1)
