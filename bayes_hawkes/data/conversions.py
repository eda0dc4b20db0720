"""Dates and durations as numbers on the clock of some events."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import Clock, read_clock
from bayes_hawkes.data.units import has_unit, seconds
from bayes_hawkes.data.windows import Bounds


def as_ticks(clock: Clock, values: Any, what: str, *, length: bool = False) -> Bounds:
    """Convert flat times, or lengths of time, to ticks. Numbers are in the unit of the events' times."""
    if has_unit(values):
        _need_unit(clock, what, "has a unit", values)
        ticks = seconds(values) / clock.seconds_per_unit * clock.scale
        return (ticks if clock.kind == "number" else np.round(ticks).astype(np.int64)).tolist()
    if length and isinstance(next(iter(values), None), str | pd.offsets.Tick | pd.offsets.Day):
        values = [_duration(value, what) for value in values]
    column = pd.Series(values).rename(what)
    if column.empty:
        return []
    spelling = clock.spelling if "date" in clock.kind and column.dtype.kind not in "iuf" else None
    other = read_clock(column, spelling=spelling)
    if other.kind == "number":
        if clock.kind == "number":
            return other.ticks.tolist()
        ticks = (other.ticks * float(clock.scale)).tolist()
        return [round(tick) if abs(tick) >= 1 or not length else tick for tick in ticks]
    if other.kind == "duration":
        _need_unit(clock, what, "is a duration", values)
        if "date" in clock.kind and not length:
            raise ValueError(f"{what} is the duration {column.iloc[0]}, but the times are dates. Give a date.")
    elif length:
        raise ValueError(f"{what} is the date {column.iloc[0]}, but must be a length of time. Give a duration.")
    elif other.kind != clock.kind:
        remedy = "Write both alike, or pass timezone= when reading." if "date" in clock.kind else "Give a number."
        raise ValueError(f"{what} is the {other.kind} {column.iloc[0]}, but the times are {clock.kind}s. {remedy}")
    spans = [tick * other.tick_ns for tick in other.ticks.tolist()]
    if clock.kind == "number":
        return [span / (1e9 * (clock.seconds_per_unit or 1)) for span in spans]
    return [span / clock.tick_ns if span % clock.tick_ns else span // clock.tick_ns for span in spans]


def as_numbers(clock: Clock, value: Any, what: str, *, length: bool = False) -> Any:
    """Give a time or a length as a float, or several as an array, in the unit of the events' times."""
    if not has_unit(value) and np.asarray(value).dtype.kind in "iuf":
        numbers = np.asarray(value, dtype=np.float64)
    else:
        if value is None or np.asarray(value).dtype.kind == "b":
            raise ValueError(f"{what} is {value!r}. Give a number, a date or a duration.")
        shape = np.shape(value)
        flat = value.reshape(-1) if isinstance(value, np.ndarray) else value if shape else [value]
        numbers = (np.array(as_ticks(clock, flat, what, length=length)) / clock.scale).reshape(shape)
    return float(numbers) if numbers.ndim == 0 else numbers


def tick_length(clock: Clock, value: Any, what: str) -> int | float:
    """Convert one positive length to ticks."""
    size = as_numbers(clock, value, what, length=True)
    if np.ndim(size) or not 0 < size < np.inf:
        raise ValueError(f"{what} is {value!r}. Give one positive length of time.")
    ticks = size * clock.scale
    whole = clock.ticks.dtype.kind == "i" and abs(ticks - round(ticks)) < 1e-12 * ticks
    return round(ticks) if whole else ticks


def _duration(value: Any, what: str) -> Any:
    if isinstance(value, pd.offsets.Day):
        return dt.timedelta(days=value.n)
    try:
        return float(value)
    except (TypeError, ValueError):
        try:
            return pd.Timedelta(value)
        except ValueError as error:
            raise ValueError(f"{what} is {value!r}. Give a number or a duration, such as '15min'.") from error


def _need_unit(clock: Clock, what: str, problem: str, values: Any) -> None:
    if clock.seconds_per_unit is None:
        raise ValueError(
            f"{what} {problem} ({next(iter(values))}), but the events' times are plain numbers, whose unit is not "
            "known. Give a number in their unit, or build the events from dates or durations."
        )
