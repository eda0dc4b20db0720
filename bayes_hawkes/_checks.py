"""Argument checks whose errors name the value and the remedy."""

from collections.abc import Collection
from typing import Any

import numpy as np


def positive(name: str, value: Any, remedy: str = "", *, allow_zero: bool = False) -> Any:
    """`value` as a float or a read-only float array; None passes through."""
    if value is None:
        return None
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


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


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
