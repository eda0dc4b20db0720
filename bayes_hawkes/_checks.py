"""Argument checks whose errors name the value and the remedy."""

import datetime as dt
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._arrays import is_traced


def _first(value: Any) -> Any:
    if isinstance(value, list | tuple) and is_traced(value):
        return None
    flat = np.ravel(value) if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series) else [value]
    return flat[0] if len(flat) else None


def is_duration(value: Any) -> bool:
    """Whether this is a duration or a list of them. A quantity with a unit counts."""
    return isinstance(_first(value), dt.timedelta | np.timedelta64) or hasattr(value, "dimensionality")


def is_date_or_duration(value: Any) -> bool:
    return is_duration(value) or isinstance(_first(value), dt.date | np.datetime64)


def positive(name: str, value: Any, remedy: str = "", *, allow_zero: bool = False) -> Any:
    """`value` as a float or a read-only float array; None passes through."""
    if value is None:
        return None
    if is_traced(value):
        raise ValueError(f"{name} cannot be traced: the likelihood is not smooth in it. Give a plain number.")
    if is_date_or_duration(value):  # NumPy would read it as a count of whatever unit it has
        raise ValueError(f"{name} must be a plain number in the events' unit, got {value!r}. {remedy}".strip())
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, got {value!r}. {remedy}".strip()) from None
    bad = ~np.isfinite(array) | (array < 0 if allow_zero else array <= 0)
    if bad.any() or array.size == 0:
        wanted = "zero or positive" if allow_zero else "positive"
        found = f"{array[bad].flat[0]:g}" if array.size else "an empty list"
        raise ValueError(f"{name} must be {wanted} and finite, got {found}. {remedy}".strip())
    array.flags.writeable = False
    return float(array) if array.ndim == 0 else array


def positive_number(name: str, value: Any, remedy: str = "", *, allow_zero: bool = False) -> Any:
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(value)}. {remedy}".strip())
    return positive(name, value, remedy, allow_zero=allow_zero)


def whole(name: str, value: Any, least: int, most: float = np.inf, remedy: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, and must be {most:,} at most. {remedy}".strip())
    return int(value)


def draws(value: Any) -> int:
    return whole("draws", value, 1, 10**6, "A million draws already give any probability to 0.001. Ask for fewer.")


def fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}.")
    return float(value)


def tails(level: float) -> list[float]:
    """The quantiles that bound a central interval of this mass."""
    return [(1 - fraction("level", level)) / 2, (1 + level) / 2]


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
        raise TypeError(f"{name} must be an object such as {example}, got {found}.")
