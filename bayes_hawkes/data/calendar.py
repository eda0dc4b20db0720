"""Times and lengths of time, given back as the dates and durations that the events came with."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import Clock


def as_dates(clock: Clock, times: np.ndarray) -> Any:
    """Dates to the microsecond, in the events' zone. Times that did not come as dates stay numbers."""
    if "date" not in clock.kind:
        return times
    dates = pd.DatetimeIndex(_microseconds(clock, times).astype("datetime64[us]"))
    return dates if clock.kind == "date" else dates.tz_localize("UTC").tz_convert(clock.spelling.timezone or "UTC")


def as_durations(clock: Clock, lengths: np.ndarray) -> Any:
    """Durations to the microsecond if the times came as dates, and otherwise numbers."""
    return _microseconds(clock, lengths).astype("timedelta64[us]") if "date" in clock.kind else lengths


def _microseconds(clock: Clock, values: np.ndarray) -> np.ndarray:
    return np.round(values * (clock.scale * clock.tick_ns / 1000)).astype(np.int64)
