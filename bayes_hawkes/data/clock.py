"""Numbers, dates and durations as ticks of one clock."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Clock:
    """Event times as int64 or float64 ticks, `scale` of which make one unit of time."""

    ticks: NDArray[Any]
    scale: float = 1
    kind: Literal["number", "date", "duration"] = "number"

    def bound(self, value: Any, what: str) -> int | float:
        """Convert a window's start or end to ticks."""
        if isinstance(value, int | np.integer):
            return int(value) * self.scale
        if not isinstance(value, float | np.floating) or not np.isfinite(value):
            raise ValueError(f"{what} is {value!r}. Give a finite number, in the unit of the times.")
        return float(value) * self.scale


def read_clock(times: Any) -> Clock:
    """Validate flat event times."""
    if isinstance(times, Clock):
        return times
    ticks = np.asarray(times)
    if ticks.ndim != 1:
        raise ValueError(f"times has shape {ticks.shape} but must be flat. Use Events.from_lists.")
    ticks = ticks.astype(np.int64 if ticks.dtype.kind in "iu" else np.float64)
    bad = ~np.isfinite(ticks)
    if bad.any():
        raise ValueError(f"times must be finite, but position {np.argmax(bad)} is {ticks[bad][0]}.")
    return Clock(ticks)
