"""Tables that hold counts of events, and not one event in each row."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.readers.layout import plain
from bayes_hawkes.data.readers.table import Table

_THINGS = "events?|spikes?|cases|arrivals|occurrences|incidents|calls|trades|visits|hits|clicks|deaths"
_COUNT_NAME = re.compile(
    rf"(?:{_THINGS}|case|total|daily)?(?:counts?|cnt)|n|freq|frequency|tally|multiplicity"
    rf"|(?:n|no|num|number|count|total|new)(?:of)?(?:{_THINGS})|events|spikes|cases|arrivals|occurrences|incidents"
)


def all_count_columns(table: Table, free: list[int]) -> list[int]:
    """Give the one column that is named for counts, or else every column of numbers but that of the nodes."""
    named = [i for i in free if _COUNT_NAME.fullmatch(plain(table.names[i]))]
    numbers = [i for i in free if plain(table.names[i]) not in ("node", "nodes") and table.kind(i) != "text"]
    # In a matrix, a node may be called "n" or "cases".
    if len(named) == 1 and (len(numbers) <= 1 or re.search("count|cnt", plain(table.names[named[0]]))):
        return named
    if not numbers:
        raise ValueError(f"No column of {table.listing()} holds only numbers. Pass the counts' column as counts=.")
    return numbers


def holds_counts(table: Table, position: int) -> bool:
    """Whether a column holds whole numbers, none of them negative."""
    if table.kind(position) != "integer":
        return False
    return not (pd.to_numeric(table[position], errors="coerce") < 0).any()


def tick_of(ticks: np.ndarray) -> float | None:
    """Give the step of the grid that the times lie on, if there is one."""
    gaps = np.diff(np.unique(ticks))
    if not gaps.size:
        return None
    steps = np.round(gaps / gaps.min())
    tick = gaps.sum() / steps.sum()
    return float(tick) if np.abs(gaps / tick - steps).max() < 1e-3 and (steps == 1).mean() >= 0.1 else None


def is_regular(ticks: np.ndarray) -> bool:
    """Whether most distinct times are one step apart, as working days and calendar months are."""
    gaps = np.diff(np.unique(ticks))
    return gaps.size >= 2 and bool((gaps <= 1.11 * gaps.min()).mean() >= 0.75)


def are_distinct(ticks: np.ndarray, labels: Sequence[pd.Series]) -> bool:
    """Whether no two rows have the same time and labels."""
    return not pd.DataFrame(dict(enumerate([ticks, *map(np.asarray, labels)]))).duplicated().any()


def count_column(
    table: Table, free: list[int], ticks: np.ndarray, labels: Sequence[pd.Series]
) -> tuple[int, bool] | None:
    """Find a column that seems to count each row's events, and say whether the rows look like bins too."""
    named = [i for i in free if _COUNT_NAME.fullmatch(plain(table.names[i]))]
    # Whatever its name, a column counts if every node has a row at every step.
    if not named and labels and len(free) <= 3:
        rows = np.unique(ticks, return_counts=True)[1]
        named = free if rows.min() == rows.max() > 1 and is_regular(ticks) and are_distinct(ticks, labels) else []
    for i in named:
        if holds_counts(table, i) and (pd.to_numeric(table[i], errors="coerce") != 1).any():
            return i, (tick_of(ticks) is not None or is_regular(ticks)) and are_distinct(ticks, labels)
    return None


def is_count_matrix(table: Table, free: list[int], ticks: np.ndarray, labels: Sequence[pd.Series]) -> bool:
    """Whether there is one row for each step of time, and every other column could count a node's events."""
    return (
        bool(free) and all(holds_counts(table, i) for i in free) and is_regular(ticks) and are_distinct(ticks, labels)
    )


def refuse_count_arrays(columns: Sequence[Any]) -> None:
    """Refuse arrays of one length whose few small whole numbers come again and again, in no order."""
    if len({len(column) for column in columns}) > 1 or any(column.dtype.kind not in "iuf" for column in columns):
        return
    if not all(((column >= 0) & (column % 1 == 0)).all() for column in columns):
        return
    matrix = np.array(columns, dtype=np.float64)
    repeats = (np.diff(np.sort(matrix), axis=1) == 0).any()
    few = 2 * len(np.unique(matrix)) <= matrix.size and matrix.max() < matrix.size
    if matrix.size >= 10 and few and repeats and (np.diff(matrix, axis=1) < 0).any():
        raise ValueError(
            "These arrays look like a matrix of counts, not like times: they have one length, and the same whole "
            "numbers recur in no order. Use Events.from_counts(counts, width). "
            "If they are times, sort each array."
        )
