"""The columns of a pandas or polars frame, or of a dict."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import as_column
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.readers.cells import is_number
from bayes_hawkes.data.readers.dates import is_date, is_time_of_day
from bayes_hawkes.data.readers.layout import plain

Column = str | int


class Table:
    """Columns by position, from pandas, polars or a dict."""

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
        # A few odd cells are left for the parser, which names their line.
        kinds = {"clock": is_time_of_day, "date": is_date}
        return next((kind for kind, test in kinds.items() if sum(map(test, texts)) > 0.9 * len(texts)), "text")
