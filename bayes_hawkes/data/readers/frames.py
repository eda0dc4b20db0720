"""Which columns of a table hold the times, nodes, trials and marks."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import as_column, read_clock
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.readers.cells import Spelling, is_number, is_text, parse_numbers, refuse
from bayes_hawkes.data.readers.dates import is_date, is_time_of_day
from bayes_hawkes.data.readers.layout import SPREADSHEET_ERROR, is_time_name, plain

Column = str | int
ColumnChoice = Column | Sequence[Column] | None
LabelColumn = Column | Literal[False] | None

_NODE_NAME = re.compile(
    r"(?:spike|event)?(?:node|neuron|unit|cluster|cell|channel|type|label|name|source|sender|user|process"
    r"|dim|dimension|component)s?|.*ids?"
)
_SURE_NODE_NAME = re.compile(r"(?:neuron|cluster)s?|(?:node|neuron|unit|cluster)ids?")
_TRIAL_NAME = re.compile(r"trials?|trial(?:id|ids|index|no|number)")


class _Table:
    """ColumnChoice by position, from pandas, polars or a dict."""

    def __init__(self, frame: Any) -> None:
        if isinstance(frame, pd.DataFrame):
            items = list(frame.items())
            for level, name in enumerate(frame.index.names):
                values = frame.index.get_level_values(level)
                if name not in (None, "line", *frame.columns) or (name is None and values.dtype.kind in "mM"):
                    items.append((name or "timestamp", values))
        elif isinstance(frame, Mapping):
            items = list(frame.items())
        elif hasattr(frame, "get_columns"):
            items = [(column.name, column) for column in frame.get_columns()]
        else:
            raise ValueError(f"Expected a pandas or polars DataFrame or a dict, not {type(frame).__name__}.")
        self.names = [name for name, _ in items]
        self.values = [values for _, values in items]
        self.numbered = self.names == list(range(len(items)))

    def __getitem__(self, position: int) -> pd.Series:
        return as_column(self.values[position], self.names[position])

    def listing(self, positions: Sequence[int] | None = None) -> str:
        """Name columns for a message, or show their first values if they have no names."""
        positions = range(len(self.names)) if positions is None else positions
        if self.numbered:
            return ", ".join(f"{i} ({preview(self[i].iloc[:2].tolist())}, ...)" for i in positions[:12])
        return preview([self.names[i] for i in positions], 30)

    def find(self, key: Column, what: str) -> int:
        """Find a column by its name, by its name in another case, or by its position."""
        found = [i for i, name in enumerate(self.names) if name == key]
        if not found and isinstance(key, str):
            found = [i for i, name in enumerate(self.names) if str(name).casefold() == key.strip().casefold()]
            found = found or [i for i, name in enumerate(self.names) if plain(name) == plain(key)]
        elif not found and type(key) is int and 0 <= key < len(self.names):
            found = [key]
        if len(found) != 1:
            raise ValueError(
                f"{what}={key!r} matches {len(found) or 'no'} columns. The columns are {self.listing()}. "
                f"Pass one of them, or its position from 0, as {what}=."
            )
        return found[0]

    def kind(self, position: int) -> str:
        """Judge from a sample whether a column holds dates, clock readings, fractions, integers or text."""
        if np.ndim(self.values[position]) > 1:
            return "fraction"
        column = self[position]
        sample = column.iloc[:: max(1, len(column) // 200)].dropna()
        texts = [text for value in sample if (text := str(value).strip())]
        if not texts:
            return "empty"
        if all(map(is_number, texts)):
            return "integer" if all(re.fullmatch(r"[-+]?\d+(\.0)?", text) for text in texts) else "fraction"
        if all(map(is_time_of_day, texts)):
            return "clock"
        return "date" if all(map(is_date, texts)) else "text"


def frame_arguments(
    frame: Any,
    *,
    time: ColumnChoice,
    node: LabelColumn,
    trial: LabelColumn,
    marks: ColumnChoice,
    unit: str | None,
    spelling: Spelling,
) -> dict[str, Any]:
    """Give the arguments of `Events` that a table holds."""
    table = _Table(frame)
    chosen = {
        what: [table.find(key, what) for key in _keys(keys)]
        for what, keys in {"time": time, "node": node, "trial": trial, "marks": marks}.items()
    }

    def free() -> list[int]:
        taken = {i for positions in chosen.values() for i in positions}
        return [i for i in range(len(table.names)) if i not in taken]

    if trial is None:
        chosen["trial"] = [i for i in free() if _TRIAL_NAME.fullmatch(plain(table.names[i]))]
    if time is None:
        chosen["time"] = _guess_time(table, free())
    if node is None:
        chosen["node"] = _guess_node(table, free())
    for what, least, most in (("time", 1, 2), ("node", 0, 1), ("trial", 0, 1)):
        if not least <= len(chosen[what]) <= most:
            raise ValueError(f"The {what} needs one column, not [{table.listing(chosen[what])}]. Pass {what}=.")
    times = table[chosen["time"][0]]
    if len(chosen["time"]) == 2:
        days = times.astype(str).str.replace(r"[T ]00:00:00$", "", regex=True)
        times = (days + " " + table[chosen["time"][1]].astype(str).to_numpy()).rename(times.name)
    return {
        "times": read_clock(times, unit, spelling),
        "nodes": _labels(table[chosen["node"][0]]) if chosen["node"] else None,
        "trials": _labels(table[chosen["trial"][0]]) if chosen["trial"] else None,
        "marks": {k: v for i in chosen["marks"] for k, v in _marks(table, i, spelling).items()} or None,
    }


def _keys(keys: Any) -> list[Column]:
    if keys is None or keys is False:
        return []
    return np.array(keys, dtype=object, ndmin=1).tolist()


def _guess_time(table: _Table, free: list[int]) -> list[int]:
    named = [i for i in free if is_time_name(table.names[i])]
    if table.numbered:
        named = [i for i in free if table.kind(i) != "text"]
        named = [i for i in named if table.kind(i) != "integer"] or named
        named = named if len(free) <= 2 else []
    named = named or [i for i in free if not table.numbered and table.kind(i) == "date"]
    found = [i for i in named if plain(table.names[i]) in ("time", "times")] or named
    clocks = [i for i in named if table.kind(i) == "clock"]
    if len(clocks) == 1 and (days := [i for i in free if table.kind(i) == "date"]):
        # A time of day alone would fold all days into one.
        found = days + clocks
        if len(days) == 1:
            return found
    elif len(found) == 1 and (len(named) == 1 or all(plain(table.names[i]) != "date" for i in named)):
        return found
    raise ValueError(
        f"It is not clear which column holds the time. The columns are {table.listing()}. "
        "Pass its name or position as time=, and that of the nodes as node=."
    )


def _guess_node(table: _Table, free: list[int]) -> list[int]:
    names = {i: plain(table.names[i]) for i in free}
    if named := [i for i in free if names[i] in ("node", "nodes")]:
        return named
    # An earthquake catalogue is one stream, though its other columns look like labels.
    every = set(map(plain, table.names))
    if {"latitude", "longitude"} <= every and {"mag", "magnitude"} & every:
        return []
    # Frames save their index in a column without a name.
    free = [i for i in free if names[i] not in ("", "unnamed0")]
    likely = [i for i in free if _NODE_NAME.fullmatch(names[i])]
    if len(likely) == 1 and _SURE_NODE_NAME.fullmatch(names[likely[0]]):
        return likely
    possible = [i for i in free if i in likely or table.numbered or table.kind(i) in ("integer", "text")]
    if len(possible) == 1:
        pair = len(table.names) == 2 and table.kind(possible[0]) in ("text", "integer" * table.numbered)
        if likely or pair:
            return possible
    if possible:
        raise ValueError(
            f"It is not clear which column holds the node: it could be {table.listing(possible)}. "
            "Pass its name or position as node=, or node=False if all events belong to one node."
        )
    return []


def _labels(column: pd.Series) -> pd.Series:
    missing = column.isna() | column.isin([""])
    if missing.any():
        refuse(column, np.argmax(missing), "where a label is missing. Fill it in or remove that row.")
    if not is_text(column):
        return column
    found = set(column.unique())
    if all(re.fullmatch(r"(0|-?[1-9]\d*)\.0", label) for label in found):
        # Whole numbers that were saved from a column of floats.
        return column.str.removesuffix(".0")
    whole = {label for label in found if re.fullmatch(r"0|-?[1-9]\d*", label)}
    others = found - whole
    suspect = [
        label
        for label in sorted(others)
        if SPREADSHEET_ERROR.fullmatch(label)
        or label.removesuffix(".0") in whole
        or (len(others) == 1 < len(found) and plain(label) in ("na", "nan", "null", "none", "inf", ""))
    ]
    if suspect:
        warnings.warn(
            f"Column {column.name!r} holds {preview(suspect)}, kept as a label of its own. If it means a "
            "missing value or for another label, correct those rows.",
            stacklevel=2,
        )
    return column


def _marks(table: _Table, position: int, spelling: Spelling) -> dict[Any, Any]:
    name, values = table.names[position], table.values[position]
    if np.ndim(values) == 2:
        return {f"{name}_{i}": column for i, column in enumerate(np.asarray(values).T)}
    column = table[position]
    return {name: parse_numbers(column, spelling) if is_text(column) else column}
