"""Figures of many recordings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.plots import style
from bayes_hawkes.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 50
_LARGEST = 120  # the area of a sure edge's dot, in points squared


@style.with_fonts
def edges_by_recording(study: Study, ax: Axes | None = None, *, edges: Any = None) -> Axes:
    """A row for each edge and a column for each recording. A dot's area is the probability, and its colour the weight.

    A cross marks a recording that lacks one of the nodes.

    Args:
        study: From `sample_across`.
        ax: The axes to draw on.
        edges: (source, target) pairs, or rows of `population()`. By default, up to 50 that some recording selects.

    Example:
        >>> bh.plots.edges_by_recording(study).get_title()
        '1 edge in 2 recordings'
    """
    table, count = _notable(study, _MOST_ROWS, edges)
    names = [_name(own) for _, own in table.groupby("row")]
    rows, width = max(len(names), 1), min(3.2 + 0.3 * len(study), 12.0)
    ax = style.axes(ax, width, max(1.3 + 0.19 * rows, 2.4))
    largest = min(_LARGEST, (0.85 * 72 * min(style.inches(ax) / [len(study), rows])) ** 2)
    between = table["source"] != table["target"]
    top, signed, extend = style.colour_range(*map(np.asarray, (table["weight"], between, table["selected"])))
    dots = ax.scatter(
        table["place"],
        table["row"],
        largest * table["probability"],
        table["weight"],
        cmap="RdBu" if signed else "Blues",
        vmin=-top * signed,
        vmax=top,
        linewidths=0.4,
        ec="0.3",
    )
    lacking = np.ones((len(names), len(study)), bool)
    lacking[table["row"], table["place"]] = False
    ax.plot(*np.nonzero(lacking)[::-1], "x", color=style.GREY, markersize=4)
    ax.figure.colorbar(dots, ax=ax, label="weight", shrink=min(1.0, 14 / rows), extend=extend)
    long = max(len(str(label)) for label in study) > 2
    style.name_ticks(ax.xaxis, study.labels, style.inches(ax)[0], rotation=90 * long)
    ax.set_yticks(range(len(names)), names, fontsize=8)
    shown = f"{len(names)} of " * (len(names) < count)
    title = f"{shown}{count:,} edge{'s' * (count != 1)} in {len(study)} recordings"
    ax.set(xlim=(-0.6, len(study) - 0.4), ylim=(rows - 0.4, -0.6), title=title)
    return ax


@style.with_fonts
def weights_through_time(study: Study, ax: Axes | None = None, *, edges: Any = None) -> Axes:
    """Each edge's weight from recording to recording, with its 95% band.

    The axis is time if the recordings follow each other on one clock, and otherwise has their labels.

    Args:
        study: From `sample_across`.
        ax: The axes to draw on.
        edges: (source, target) pairs, or rows of `population()`. By default up to six: those that changed, or if none
            did, the strongest.

    Example:
        >>> bh.plots.weights_through_time(study).get_xlabel()
        'time'
    """
    table, count = _notable(study, len(style.PALETTE), edges)
    title = f"{table['row'].nunique()} of {count:,} selected edges" if edges is None else ""
    if edges is None and (changed := study._ever_changed > 0.5).any():
        table = table[changed[study._ends(table)]]
        title = f"{table['row'].nunique()} of {changed.sum():,} edges that changed"
    ax, times, handles = style.axes(ax, 7.4, 4.0), study._bounds(), []
    bounds: Any = np.arange(len(study))[:, None] + [-0.5, 0.5] if times is None else times
    clock = Clock.of(study._posteriors[0]._layout.clock)
    dated = times is not None and "date" in clock.kind
    bounds = (bounds * 1e3 * clock.seconds_per_unit).astype("datetime64[ms]") if dated else bounds
    for row, (_, own) in enumerate(table.groupby("row")):
        values = own.set_index("place")[["weight", "lower", "upper"]].reindex(range(len(study)))
        (weight, lower, upper), look = values.to_numpy().repeat(2, axis=0).T, style.line(row)
        ax.fill_between(bounds.ravel(), lower, upper, color=look["color"], alpha=0.15, linewidth=0)
        handles += ax.plot(bounds.ravel(), weight, label=_name(own), **look)
    ax.axhline(0, color=style.BLACK, linewidth=0.7)
    if times is None:
        style.name_ticks(ax.xaxis, study.labels, style.inches(ax)[0] / 4)
    if dated:
        ax.tick_params(axis="x", labelrotation=30)
    ax.set(xlabel="recording" if times is None else "time", ylabel="weight", title=title, xlim=bounds.ravel()[[0, -1]])
    style.legend(ax, handles)
    return ax


def _notable(study: Study, most: int, edges: Any) -> tuple[pd.DataFrame, int]:
    _checks.instance("study", study, Study, "sample_across(recordings)")
    return study._notable(most, edges)


def _name(rows: pd.DataFrame) -> str:
    return f"{style.label(rows['source'].iloc[0])} → {style.label(rows['target'].iloc[0])}"
