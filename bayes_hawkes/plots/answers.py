"""Figures of causes, of changes between conditions, and of next events."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_hawkes.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 30


@style.with_fonts
def cascade(causes: pd.DataFrame, ax: Axes | None = None, *, root: int | None = None) -> Axes:
    """One cascade's events, each joined to its likeliest parent by a line that is darker the surer it is.

    Args:
        causes: From `attribute`.
        ax: The axes to draw on.
        root: The row of any event in the cascade; by default the largest cascade is drawn.

    Example:
        >>> bh.plots.cascade(bh.attribute(bh.fit(events, model), events)).get_xlabel()
        'time'
    """
    from matplotlib.collections import LineCollection

    _require(causes, "cascade", "attribute")
    own = causes[causes["cascade"] == (causes["cascade"].mode()[0] if root is None else causes["cascade"][root])]
    codes, names = pd.factorize(own["node"])
    ax = style.axes(ax, 7.0, min(2.4 + 0.15 * len(names), 9.0))
    ax.xaxis.update_units(own["time"])  # the times may be dates
    places = pd.DataFrame({"time": ax.convert_xunits(own["time"]), "row": codes}, own.index)
    children = own[own["parent"] >= 0]
    lines = np.stack([places.loc[children["parent"]], places.loc[children.index]], axis=1)
    colours = [(style.BLUE, chance) for chance in children["parent_probability"].clip(0, 1)]
    boldness = np.clip(100 / len(own), 0.1, 1.0)  # a long cascade must not merge into one block
    ax.add_collection(LineCollection(list(lines), colors=colours, linewidths=1.5 * boldness))
    ax.plot(places["time"], places["row"], "o", color=style.BLACK, markersize=4 * boldness**0.5)
    style.name_ticks(ax.yaxis, list(names), style.inches(ax)[1])
    ax.set(xlabel="time", ylim=(len(names) - 0.5, -0.5), title=f"A cascade of {len(own):,} events")
    return ax


@style.with_fonts
def changes(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The likeliest changes with their intervals. Those that are selected are filled.

    Args:
        table: From `edge_changes`.
        ax: The axes to draw on.

    Example:
        >>> bh.plots.changes(bh.edge_changes(*events.split(fraction=0.5), model)).get_xlabel()
        'weight after, less weight before'
    """
    _require(table, "difference", "edge_changes")
    rows = table.nlargest(min(table["selected"].sum() + 5, _MOST_ROWS), "probability").sort_values("difference")
    ax, places = style.axes(ax, 6.4, 1.4 + 0.22 * len(rows)), np.arange(len(rows))
    ax.axvline(0, color=style.BLACK, linewidth=0.7)
    ax.hlines(places, rows["lower"], rows["upper"], color=style.SKY)
    ax.scatter(rows["difference"], places, c=np.where(rows["selected"], style.BLUE, "white"), ec=style.BLUE, zorder=3)
    ax.set_yticks(places, [f"{style.label(row.source)} → {style.label(row.target)}" for row in rows.itertuples()])
    title = f"{rows['selected'].sum()} of {table['selected'].sum():,} selected changes"
    ax.set(xlabel="weight after, less weight before", title=title)
    return ax


@style.with_fonts
def next_events(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How often a node came next, against its foreseen chance. A good model stays on the diagonal.

    Args:
        table: From `next_events`.
        ax: The axes to draw on.

    Example:
        >>> bh.plots.next_events(bh.next_events(bh.fit(events, model), None, events)).get_xlabel()
        'foreseen chance'
    """
    _require(table, "expected_node", "next_events")
    table = table.dropna(subset="since")
    chances = table.iloc[:, 5:]
    came = ("p_" + table["node"].astype(str)).to_numpy()[:, None] == chances.columns.to_numpy()
    pairs = pd.DataFrame({"chance": chances.to_numpy().ravel(), "came": came.ravel()})
    bins = pairs.groupby((10 * pairs["chance"] ** 0.5).astype(int))
    means, ax = bins.mean(), style.axes(ax, 4.6, 4.4)
    errors = 2 * np.sqrt(means["chance"] * (1 - means["chance"]).clip(0) / bins.size())
    ax.axline((0, 0), slope=1, color=style.BLACK, linewidth=0.7)
    ax.errorbar(means["chance"], means["came"], errors, fmt="o", color=style.BLUE, ecolor=style.SKY)
    right = (table["node"].astype(str) == table["expected_node"].astype(str)).mean()
    ax.set(
        xlabel="foreseen chance",
        ylabel="share that came next",
        title=f"The likeliest node came {right:.0%} of the time",
    )
    return ax


def _require(table: pd.DataFrame, column: str, function: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise TypeError(f"The table must come from {function}.")
