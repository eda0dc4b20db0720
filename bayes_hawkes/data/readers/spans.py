"""The rows of `observed`, from a frame or the like."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.conversions import as_ticks
from bayes_hawkes.data.labels import Codes, Label, as_label, preview
from bayes_hawkes.data.readers.layout import plain
from bayes_hawkes.data.readers.table import Table
from bayes_hawkes.data.units import has_unit
from bayes_hawkes.data.windows import Bounds

_FORM = "Give a frame with the columns start and end, and optionally node and trial."
_COLUMNS = {"start": "start", "end": "end", "stop": "end", "node": "node", "trial": "trial"}


class Rows(NamedTuple):
    """Spans in ticks. A label of None stands for every node or trial."""

    starts: Bounds
    ends: Bounds
    nodes: list[Label | None]
    trials: list[Label | None]


def read_rows(observed: Any, clock: Clock) -> Rows:
    """Validate a frame, a dict of columns, a pynapple `IntervalSet`, or pairs of start and end."""
    columns = _columns(observed)
    starts, ends = (_edges(clock, columns[key], key) for key in ("start", "end"))
    nodes, trials = (
        [None if pd.isna(x) or x == "" else as_label(x, f"observed {key}") for x in columns[key]]
        if key in columns
        else [None] * len(starts)
        for key in ("node", "trial")
    )
    if not starts or len({len(starts), len(ends), len(nodes), len(trials)}) > 1:
        raise ValueError(f"observed has no rows, or columns that differ in length. {_FORM}")
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end < start:
            raise ValueError(f"The span at position {row} of observed ends before it starts. Correct that row.")
    return Rows(starts, ends, list(nodes), list(trials))


def _edges(clock: Clock, values: Any, side: str) -> Bounds:
    """Convert to ticks. Floats are coarser than nanoseconds, so one that is an event's time takes its tick."""
    edges, numbers = as_ticks(clock, values, f"observed {side}"), np.asarray(values)
    if clock.ticks.dtype.kind == "f" or numbers.dtype.kind != "f" or has_unit(values):
        return edges
    ticks = np.sort(clock.ticks)
    times = ticks / clock.scale
    index = np.searchsorted(times, numbers) if side == "start" else np.searchsorted(times, numbers, "right") - 1
    index = np.clip(index, 0, len(ticks) - 1)
    return [int(ticks[i]) if times[i] == x else edge for i, x, edge in zip(index, numbers, edges, strict=True)]


def _columns(observed: Any) -> dict[str, Any]:
    if hasattr(observed, "tot_length"):
        return {"start": np.asarray(observed.start), "end": np.asarray(observed.end)}
    if isinstance(observed, list | tuple | np.ndarray):
        if not all(np.shape(pair) == (2,) for pair in observed):
            raise ValueError(f"observed is not a list of (start, end) pairs. {_FORM}")
        return {"start": [pair[0] for pair in observed], "end": [pair[1] for pair in observed]}
    if not isinstance(observed, Mapping) and not hasattr(observed, "columns"):
        raise ValueError(f"observed is a {type(observed).__name__}. {_FORM}")
    table = Table(observed)
    keys = [_COLUMNS.get(plain(name).removesuffix("s")) for name in table.names]
    if not {"start", "end"} <= set(keys) or any(keys.count(key) > 1 for key in keys if key):
        raise ValueError(f"observed has the columns {preview(table.names)}. {_FORM}")
    # A column of labels under another name would make one node's spans hold for all.
    others = [
        name for name, key in zip(table.names, keys, strict=True) if not key and plain(name) not in ("", "unnamed0")
    ]
    if others and "node" not in keys:
        raise ValueError(f"observed has the columns {preview(others)} too. Rename them node or trial, or drop them.")
    size = max((len(values) for values in table.values if np.ndim(values)), default=1)
    return {key: x if np.ndim(x) else [x] * size for key, x in zip(keys, table.values, strict=True) if key}


def match(labels: list[Label | None], names: tuple[Label, ...], what: str) -> Codes:
    """Give the position of each row's node or trial among `names`, and -1 for a row that holds for all."""
    codes = {str(name): code for code, name in enumerate(names)}
    if unknown := [label for label in dict.fromkeys(labels) if label is not None and str(label) not in codes]:
        remedy = "List silent nodes in names=, or remove those rows." if what == "node" else "Remove those rows."
        raise ValueError(f"observed has the {what}s {preview(unknown)}, but the events have {preview(names)}. {remedy}")
    found = np.array([-1 if label is None else codes[str(label)] for label in labels], dtype=np.int64)
    if found.min() >= 0 and (absent := [names[i] for i in np.setdiff1d(np.arange(len(names)), found)]):
        raise ValueError(
            f"observed has no row for the {what}s {preview(absent)}. Add their spans, or rows without a {what}, "
            "which hold for all."
        )
    return found
