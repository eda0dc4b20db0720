"""Units of time, and numbers that carry one."""

from typing import Any

import numpy as np

_NANOSECONDS = {
    name: size
    for names, size in {
        "ns nanosecond nanoseconds": 1,
        "us microsecond microseconds": 10**3,
        "ms millisecond milliseconds": 10**6,
        "s sec second seconds": 10**9,
        "min minute minutes": 60 * 10**9,
        "h hour hours": 3600 * 10**9,
        "d D day days": 86400 * 10**9,
        "w W week weeks": 7 * 86400 * 10**9,
        "year years": 31_557_600 * 10**9,
    }.items()
    for name in names.split()
}
# Each unit that a reader is given, and the least length that is written in it.
_READABLE = {"years": 1, "days": 1, "hours": 1, "minutes": 1, "seconds": 1, "ms": 0.01, "microseconds": 1}


def nanoseconds(unit: str | None) -> int:
    """Give the length of a unit of time, by default the second."""
    if unit is not None and unit not in _NANOSECONDS:
        raise ValueError(f"unit is {unit!r}. Use 'ns', 'us', 'ms', 's', 'min', 'h', 'days', 'weeks' or 'years'.")
    return _NANOSECONDS[unit or "s"]


def unit_name(length: float) -> str:
    """Give a unit of time, by its length in seconds, for a message."""
    names = [name for name, size in _NANOSECONDS.items() if np.isclose(size, 1e9 * length)]
    return repr(names[-1]) if names else f"{length:g} s"


def readable_unit(length: float) -> str:
    """Give the unit that suits a length in seconds, such as "minutes"."""
    fits = (name for name, least in _READABLE.items() if 1e9 * length >= 0.999 * least * _NANOSECONDS[name])
    return next(fits, "ns" if length else "seconds")


def plain(number: float, digits: int = 3) -> str:
    """Round to these significant digits, with an exponent only for extremes: "1,400" or "0.000033"."""
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:.12f}".rstrip("0") if 1e-6 <= abs(rounded) < 1e-4 else f"{rounded:,.12g}"


def has_unit(values: Any) -> bool:
    """Whether this is a quantity, as neo uses them, or a flat list with one in it."""
    if hasattr(values, "rescale"):
        return True
    loose = isinstance(values, list | tuple) or (getattr(values, "dtype", None) == "object" and values.ndim == 1)
    return loose and any(hasattr(kind, "rescale") for kind in set(map(type, values)))


def seconds(values: Any) -> Any:
    """Give a quantity, or a list of them, as float64 seconds."""
    if not hasattr(values, "rescale"):
        if not all(hasattr(value, "rescale") for value in values):
            raise ValueError("Some times carry a unit of time and others do not. Give all of them one, or none.")
        return np.array([seconds(value) for value in values])
    try:
        factor = float(values.units.rescale("s").magnitude)
    except ValueError as error:
        raise ValueError(f"{values.dimensionality} is not a unit of time. Give times in s, ms or the like.") from error
    # Rescaling in the array's own type would round float32 and truncate integers.
    return np.asarray(values.magnitude, dtype=np.float64) * factor


def unit_in_seconds(values: Any) -> float | None:
    """Give the unit that a quantity or a list of them has, or the second if they differ."""
    items = [values] if hasattr(values, "rescale") else values
    units = {str(getattr(item, "dimensionality", "")): getattr(item, "units", item) for item in items}
    if hasattr(values, "rescale") and str(values.dimensionality) == "dimensionless":
        return None
    sizes = seconds(list(units.values()))
    return float(sizes[0]) if len(sizes) == 1 else 1.0
