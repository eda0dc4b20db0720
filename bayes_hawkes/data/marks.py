"""Validation of the numbers that events carry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_hawkes.data.windows import Floats


def read_marks(marks: Any, size: int) -> tuple[Floats | None, tuple[str, ...]]:
    """Give marks shaped (event, column), and the columns' names."""
    if marks is None:
        return None, ()
    if isinstance(marks, Mapping) or hasattr(marks, "columns"):
        columns = {str(key): marks[key] for key in getattr(marks, "columns", marks)}
    elif (array := np.asarray(marks)).ndim == 2:
        columns = {f"mark_{i}" if array.shape[1] > 1 else "mark": column for i, column in enumerate(array.T)}
    else:
        columns = {str(getattr(marks, "name", None) or "mark"): array}
    if not columns:
        raise ValueError("marks has no columns. Leave it out for events without marks.")
    return np.column_stack([_column(name, values, size) for name, values in columns.items()]), tuple(columns)


def _column(name: str, values: Any, size: int) -> Floats:
    if np.asarray(values).dtype.kind in "mMc":
        raise ValueError(f"marks must be real numbers, but {name!r} holds {np.asarray(values).dtype}.")
    try:
        column = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"marks must be numbers, but {name!r} is not ({error}). Give a category as columns of 0 and 1."
        ) from error
    if column.shape != (size,):
        raise ValueError(
            f"times has length {size} but marks {name!r} has shape {column.shape}. Give one row per event."
        )
    bad = ~np.isfinite(column)
    if bad.any():
        raise ValueError(
            f"marks must be finite, but {name!r} is {column[bad][0]} at position {np.argmax(bad)} "
            f"({bad.sum()} such values). Fill them in or remove those events."
        )
    return column
