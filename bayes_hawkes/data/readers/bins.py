"""Counts in bins of one width, as events."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._memory import machine_bytes, require_memory
from bayes_hawkes.data.clock import Clock, read_clock
from bayes_hawkes.data.conversions import as_ticks, tick_length
from bayes_hawkes.data.labels import Coded, Label, as_names, check_node_count, encode_nodes, preview
from bayes_hawkes.data.readers.layout import is_time_name

_EVENT_BYTES = 150  # at the peak of building events


def whole_counts(values: np.ndarray) -> np.ndarray:
    """Validate counts, whose first axis is the row."""
    bad = ~np.isfinite(values) | (values < 0) | (values != np.floor(values))
    if bad.any():
        raise ValueError(
            f"counts holds {values[bad][0]} in the row at position {np.argwhere(bad)[0, 0]}. Counts are whole "
            "numbers, zero or more: multiply rates by the width, and fill in or remove missing values."
        )
    most = min(machine_bytes() / _EVENT_BYTES, 1e9)
    if not 0 < values.sum() <= most:
        raise ValueError(
            f"counts add up to {values.sum():,.0f} events, each of which is kept in memory. Give between 1 and "
            f"{most:,.0f}: take a part of the record, or fewer nodes."
        )
    return values.astype(np.int64)


def bin_arguments(counts: Any, width: Any, start: Any, names: Iterable[Label] | None) -> dict[str, Any]:
    """Give the arguments of `Events` for counts shaped (bin, node)."""
    try:
        labelled = isinstance(counts, pd.DataFrame | pd.Series)
        matrix = (
            counts.to_numpy(np.float64, na_value=np.nan)
            if labelled
            else np.ma.filled(
                counts.astype(np.float64) if np.ma.isMaskedArray(counts) else np.asarray(counts, dtype=np.float64),
                np.nan,
            )
        )
    except (TypeError, ValueError) as error:
        raise ValueError("counts must be numbers shaped (bin, node). Move a column of times to the index.") from error
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"counts has shape {matrix.shape}. Give it shaped (bin, node).")
    check_node_count(matrix.shape[1])
    codes, names = _nodes(getattr(counts, "columns", None), names, matrix.shape[1])
    missing = np.isnan(matrix)
    whole = whole_counts(np.where(missing, 0, matrix))
    clock, tick, steps = _grid(counts, width, start, len(matrix))
    origin, bins, columns = clock.ticks[0].item(), *np.nonzero(whole)
    repeats = whole[bins, columns]

    def at(step: np.ndarray) -> Clock:
        return replace(clock, ticks=origin + tick * step)

    # Missing bins, and counts that are NaN, were not watched.
    job = f"The {steps[-1] + 1:,} bins that the index of counts spans"
    require_memory(2.0 * steps[-1] * len(names), job, "Check width= and the index's first and last dates.")
    seen = np.zeros((steps[-1] + 3, len(names)), dtype=np.int8)
    seen[1 + steps] = 1
    seen[1 + steps[:, None], codes] = ~missing
    node, edge = np.nonzero(np.diff(seen, axis=0).T)
    edges = at(edge).ticks / clock.scale
    whole_window = at(np.array([0, steps[-1] + 1])).ticks / clock.scale
    rows = {"start": edges[::2], "end": edges[1::2], "node": [names[i] for i in node[::2]]}
    for key, extra in (("start", whole_window), ("end", whole_window), ("node", [None, None])):
        rows[key] = [*rows[key], *extra]  # two spans of no length, which set the window
    return {
        "times": at(np.repeat(steps[bins], repeats)),
        "nodes": Coded(np.repeat(codes[columns], repeats), names),
        "observed": pd.DataFrame(rows | {"node": pd.Series(rows["node"], dtype=object)}),
        "resolution": tick / clock.scale,
    }


def _nodes(columns: Any, names: Iterable[Label] | None, size: int) -> tuple[np.ndarray, tuple[Label, ...]]:
    if columns is not None and list(columns) != list(range(size)):
        if timed := [name for name in columns if len(str(name)) > 1 and is_time_name(name)]:
            raise ValueError(f"counts has the column {preview(timed)}. Use Events.from_frame(frame, counts=True).")
        own = as_names(columns, "counts")
        return encode_nodes(list(own), own if names is None else names, size)
    names = as_names(range(size) if names is None else names, "names")
    if len(names) != size:
        raise ValueError(f"names lists {len(names)} nodes, but counts has {size} columns. Shape it (bin, node).")
    return np.arange(size), names


def _grid(counts: Any, width: Any, start: Any, size: int) -> tuple[Clock, int | float, np.ndarray]:
    """Give a clock whose first tick starts the first bin, the width in ticks, and the number of each bin."""
    index = counts.index if isinstance(counts, pd.DataFrame | pd.Series) else None
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    unset = isinstance(start, int) and start == 0
    if index is not None and index.dtype.kind in "mM":
        clock = read_clock(index)
        tick = tick_length(clock, width, "width")
        steps = (clock.ticks - clock.ticks[0]) / tick
        if np.abs(steps - steps.round()).max() > 1e-6 or (np.diff(steps.round()) < 1).any():
            raise ValueError(f"The index of counts does not rise in steps of width={width!r}. Sort or resample it.")
        origin = clock.ticks[:1] if unset else np.array(as_ticks(clock, [start], "start"))
        return replace(clock, ticks=origin), tick, steps.round().astype(np.int64)
    clock = read_clock(pd.Series([start], name="start"))
    if clock.kind == "number" and (isinstance(width, str | dt.timedelta | np.timedelta64) or hasattr(width, "rescale")):
        clock = replace(clock, unit_seconds=1.0)
    tick = tick_length(clock, width, "width")
    if unset and index is not None and index.dtype.kind in "iuf" and size > 1 and np.allclose(np.diff(index), tick):
        clock = read_clock(index[:1]) if clock.unit_seconds is None else replace(clock, ticks=index[:1].to_numpy())
    return clock, tick, np.arange(size)
