"""Which events act on others without being explained themselves."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import Codes
from bayes_hawkes.data.readers.cells import refuse

_WORDS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), 1) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), 0
)


def aligned(given: Any, index: Any) -> Any:
    """Put a Series in the order of the events' index, if they have one."""
    if not isinstance(given, pd.Series) or not isinstance(index, pd.Index) or given.index.equals(index):
        return given
    if not given.index.is_unique or not index.isin(given.index).all():
        raise ValueError(
            "given is a Series whose index does not match that of the events. Give it the same index, or pass "
            "given.to_numpy() to match by position."
        )
    return given.loc[index]


def read_given(given: Any, index: Any, ticks: np.ndarray, trials: Codes) -> np.ndarray:
    """Give one boolean per event, from booleans, 0 and 1, their spellings, or the word "first"."""
    if given is None:
        return np.zeros(len(ticks), dtype=bool)
    if isinstance(given, str) and given == "first":
        return ticks == pd.Series(ticks).groupby(trials).transform("min").to_numpy()
    given = aligned(given, index)
    if np.shape(given) != ticks.shape:
        found = f"has shape {np.shape(given)}" if np.ndim(given) else f"is {given!r}"
        raise ValueError(f"times has length {len(ticks)} but given {found}. Give one boolean per event, or 'first'.")
    column = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given), name="given")
    if column.dtype == bool:
        return column.to_numpy(copy=True)
    values = column.astype(str).str.strip().str.lower().map(_WORDS)
    if values.isna().any():
        refuse(column, np.argmax(values.isna()), "but given must be true or false for each event. Correct that row.")
    return values.to_numpy(dtype=bool)
