"""Numbers, dates and durations as ticks of one clock."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.readers.cells import Spelling, is_number, is_text, parse_numbers, refuse
from bayes_hawkes.data.readers.dates import is_compact_date, is_date, is_time_of_day, localize, parse_dates, parse_spans
from bayes_hawkes.data.units import has_unit, nanoseconds, plain, readable_unit, seconds, unit_in_seconds


@dataclass(frozen=True)
class Clock:
    """Event times as int64 or float64 ticks, `scale` of which make one unit of time."""

    ticks: NDArray[Any]
    scale: float = 1
    kind: Literal["number", "date", "zoned date", "duration"] = "number"
    tick_ns: int = 1
    spelling: Spelling = field(default_factory=Spelling)
    unit_seconds: float | None = None  # of numbers that came with a unit

    @property
    def seconds_per_unit(self) -> float | None:
        return self.unit_seconds if self.kind == "number" else self.scale * self.tick_ns / 1e9

    def described(self) -> tuple[Any, ...] | None:
        """What `of` needs to read dates and durations as this clock does, in plain values that can be saved."""
        if self.seconds_per_unit is None:
            return None
        return (
            self.scale,
            self.kind,
            self.tick_ns,
            self.spelling.timezone and str(self.spelling.timezone),
            self.unit_seconds,
        )

    @classmethod
    def of(cls, described: tuple[Any, ...] | None) -> "Clock":
        scale, kind, tick_ns, zone, unit_seconds = described or (1, "number", 1, None, None)
        return cls(np.empty(0), scale, kind, tick_ns, Spelling(timezone=zone), unit_seconds)

    @property
    def in_units(self) -> str:
        """What follows a label of plain times, such as ", in units of 1 day". It is empty if the unit is unknown."""
        return f", in units of {self.lag(1.0, 3)}" if self.seconds_per_unit else ""

    def unit_for(self, length: float) -> tuple[float, str]:
        """A unit that suits this length: its size in the events' unit, and its name, which is empty if unknown."""
        if self.seconds_per_unit is None:
            return 1.0, ""
        name = readable_unit(abs(length) * self.seconds_per_unit)
        return nanoseconds(name) / 1e9 / self.seconds_per_unit, name

    def lag(self, length: float, digits: int = 2) -> str:
        """A length of time for a reader, such as "23 minutes". It is a plain number if the unit is unknown."""
        size, name = self.unit_for(length)
        number = plain(length / size, digits)
        return f"{number} {name.removesuffix('s') if number == '1' and len(name) > 2 else name}".strip()

    def bound(self, value: Any, what: str) -> int | float:
        """Convert a window's start or end to ticks."""
        if self.kind in ("date", "zoned date"):
            if not isinstance(value, str | dt.date | np.datetime64):
                raise ValueError(f"{what} is {value}, but the times are dates. Give a date: '2024-01-31'.")
        elif self.kind == "number" or not isinstance(value, str | dt.timedelta | np.timedelta64):
            return self._number(value, what)
        other = read_clock(pd.Series([value], name=what), spelling=self.spelling)
        if other.kind != self.kind:
            remedy = "Write both alike, or pass timezone= when reading." if "date" in self.kind else ""
            raise ValueError(f"{what} is the {other.kind} {value}, but the times are {self.kind}s. {remedy}")
        whole, rest = divmod(int(other.ticks[0]) * other.tick_ns, self.tick_ns)
        return whole + rest / self.tick_ns if rest else whole

    def _number(self, value: Any, what: str) -> int | float:
        number = np.asarray(value)
        if number.dtype.kind not in "iuf" or not np.isfinite(number) or hasattr(value, "units"):
            raise ValueError(f"{what} is {value!r}. Give a plain finite number, in the unit of the times.")
        ticks = number.item() * self.scale
        # A duration is a whole number of ticks, and the product may have missed it by rounding.
        return round(ticks) if self.kind == "duration" else ticks


def as_column(values: Any, name: Any) -> pd.Series:
    """Wrap flat values, keeping their type."""
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values, name=name)
    if isinstance(values, pd.Series):
        column = values if values.name is not None else values.rename(name)
        if isinstance(column.dtype, pd.ArrowDtype):
            # Arrow's dates lack much of what pandas' own can do.
            column = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
        return pd.Series(column.tolist(), column.index, name=column.name) if column.dtype == "category" else column
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Remove those events first.")
    advice = "For one array per node, use Events.from_lists. For a matrix of counts, use Events.from_counts."
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is nested but must be flat. {advice}") from error
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape} but must be flat. {advice}")
    column = pd.Series(array.astype(str) if array.dtype.kind == "S" else array, name=name)
    # NumPy drops the time zone of a polars column.
    zone = getattr(getattr(values, "dtype", None), "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def read_clock(times: Any, unit: str | None = None, spelling: Spelling | None = None) -> Clock:
    """Validate flat event times. Dates become `unit`s since 1970, and durations become `unit`s."""
    if isinstance(times, Clock):
        return times
    spelling, unit_ns = spelling or Spelling(), nanoseconds(unit)
    if hasattr(times, "time_support"):
        raise ValueError(
            f"times is a pynapple {type(times).__name__}, whose epochs would be lost, and whose values may be nodes, "
            "marks or counts. Use Events.from_lists on a TsGroup, such as tsd.to_tsgroup(), or on a list of Ts."
        )
    size = unit_in_seconds(times) if has_unit(times) else None
    if size is not None and not hasattr(times, "rescale"):
        times = seconds(times) if size == 1 else [value.magnitude for value in times]
    column = as_column(times, "times")
    if column.empty:
        raise ValueError("There are no events: the times are empty. Give at least one event.")
    _refuse_unusable(column, column.isna())
    values, zone = _parse(column, spelling)
    if values.dtype.kind in "mM":
        return _calendar_clock(values, unit_ns, Spelling(None, spelling.date_order, zone))
    if unit is not None:
        warn(f"unit={unit!r} has no effect: {column.name!r} holds numbers, which stay in their own unit.")
    whole = values.dtype.kind in "iu" and values.max() < 2**63
    ticks = values.to_numpy(dtype=np.int64 if whole else np.float64)
    _refuse_unusable(column, ~np.isfinite(ticks))
    return Clock(ticks, unit_seconds=size)


def _refuse_unusable(column: pd.Series, bad: Any) -> None:
    if bad.any():
        problem = f"but times must be finite ({bad.sum()} are NaN, missing or infinite). Remove those events."
        refuse(column, np.argmax(bad), problem)


def _parse(column: pd.Series, spelling: Spelling) -> tuple[pd.Series, Any]:
    """Give numbers, dates or durations, and the zone that a date without one is taken to be in."""
    values = column.infer_objects()
    held = pd.api.types.infer_dtype(values)
    if values.dtype.kind == "M" and held != "date":
        if values.dt.tz is None and spelling.timezone is not None:
            values = localize(values, spelling.timezone, column)
        return values, spelling.timezone or values.dt.tz
    if values.dtype.kind in "iu" and spelling.date_order is not None:
        values = values.astype(str)
    if values.dtype.kind in "iufm":
        return values, None
    if held in ("decimal", "integer", "mixed-integer-float"):
        return values.astype(np.float64), None
    if held in ("date", "datetime", "time"):
        values = values.map(lambda value: value.isoformat())
    elif not is_text(values):
        refuse(column, 0, f"but times are all numbers or all dates, not {held} values. Lists need from_lists.")
    # The commonest kind among the first values decides, so that the error points at the odd one out.
    head = [text.strip() for text in values.iloc[:25]]
    numbers, spans, dates = (sum(map(test, head)) for test in (is_number, is_time_of_day, is_date))
    if spans > max(numbers, dates):
        return parse_spans(values), None
    if numbers > dates and spelling.date_order is None:
        if spelling.decimal is None and all(map(is_compact_date, head)):
            problem = "which may be a date. Pass date_order='ymd' if it is, or decimal='.' if it is a number."
            refuse(column, 0, problem)
        return pd.Series(parse_numbers(values, spelling)), None
    return parse_dates(values, spelling)


def _calendar_clock(values: pd.Series, unit_ns: int, spelling: Spelling) -> Clock:
    kind: Literal["date", "zoned date", "duration"] = "duration" if values.dtype.kind == "m" else "date"
    if kind == "date" and values.dt.tz is not None:
        kind, values = "zoned date", values.dt.tz_convert(None)
    # Microseconds span all of history and are exact in float64, so they serve unless the times are finer.
    array = values.to_numpy()
    coarse = array.astype(f"{array.dtype.kind}8[us]")
    fine = np.datetime_data(array.dtype)[0] == "ns" and bool((coarse != array).any())
    tick_ns = 1 if fine else 1000
    return Clock((array if fine else coarse).view(np.int64), unit_ns / tick_ns, kind, tick_ns, spelling)
