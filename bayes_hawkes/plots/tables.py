"""Figures of edge tables: a matrix, and one result's weights against another's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.plots import style
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.comparison import compare_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHANCES = {"probability": "Greys", "positive": "Blues", "negative": "Oranges"}
_CHANCES |= {"selected": "Greys", "p_value": "Greys_r", "q_value": "Greys_r"}
_MOST_DOTTED = 40  # nodes


@style.with_fonts
def matrix(
    result: Result, ax: Axes | None = None, *, value: str = "weight", nodes: Sequence[Any] | None = None
) -> Axes:
    """A column of the edge table as a heat map, with a row per target. Ruled-out edges are hatched.

    Up to 40 nodes, a dot marks each selected edge. A "lag" or "decay" is shown only for those, on the log scale.

    Args:
        result: Any result.
        ax: The axes to draw on.
        value: A column of `result.edges()`, such as "weight" or a posterior's "probability".
        nodes: The names of the nodes to show, in order; all by default.

    Example:
        >>> bh.plots.matrix(bh.fit(events, model)).get_ylabel()
        'target'
    """
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    _checks.instance("result", result, Result, "sample(events) or fit(events)")
    edges, index = result.edges(), pd.Index(result.names)
    _checks.one_of("value", value, list(edges.drop(columns=["source", "target"]).select_dtypes(["number", bool])))
    layers, shown = np.full((index.size, index.size, 2), np.nan), style.positions(result.names, nodes)
    layers[index.get_indexer(edges["target"]), index.get_indexer(edges["source"])] = edges[[value, "selected"]]
    layers, extend = layers[np.ix_(shown, shown)], "neither"
    cells, selected = layers[..., 0], layers[..., 1] == 1
    if value in _CHANCES:
        scale: dict[str, Any] = {"cmap": _CHANCES[value], "vmin": 0.0, "vmax": 1.0}
    elif value in ("lag", "decay") and selected.any():
        cells, scale = np.where(selected, cells, np.nan), {"cmap": "viridis", "norm": LogNorm()}
    else:
        top, signed, extend = style.colour_range(cells, ~np.eye(shown.size, dtype=bool), selected)
        colours = ["#7F3B08", style.ORANGE] * signed + ["white", style.SKY, "#003A5C"]
        scale = {"cmap": LinearSegmentedColormap.from_list(value, colours), "vmin": -top * signed, "vmax": top}
    ax = style.axes(ax, style.side(shown.size) + 1.1, style.side(shown.size))
    ax.patch.set(hatch="xxxx", edgecolor="0.75")
    image = ax.imshow(cells, interpolation="nearest", **scale)
    if shown.size <= _MOST_DOTTED:
        ax.plot(*np.nonzero(selected.T), "o", color="white", mec=style.BLACK, mew=0.5, markersize=3)
    # The layout has yet to stretch the axes, hence the factor.
    names, length = [result.names[node] for node in shown], 1.15 * min(style.inches(ax))
    style.name_ticks(ax.xaxis, names, length, rotation=90)
    style.name_ticks(ax.yaxis, names, length)
    ax.set(xlabel="source", ylabel="target")
    ax.figure.colorbar(image, ax=ax, label=value, shrink=0.8, extend=extend)
    return ax


@style.with_fonts
def weights(ax: Axes | None = None, **results: Result | pd.DataFrame) -> Axes:
    """Each edge's weight in the first of two named results, with any interval, against the second's.

    Args:
        ax: The axes to draw on.
        **results: Two results, or tables from their `edges(...)`. The keywords label the axes.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> bh.plots.weights(mle=bh.fit(events, model), lasso=lasso).get_xlabel()
        'lasso weight'
    """
    if len(results) != 2:
        raise ValueError(f"Name two results, as in weights(posterior=posterior, lasso=lasso), not {len(results)}.")
    tables = {name: each.edges() if isinstance(each, Result) else each for name, each in results.items()}
    edges, (first, second) = compare_edges(truth=None, self_edges=True, **results).edges, tables
    keys = ["source", "target"]
    intervals = tables[first].astype(dict.fromkeys(keys, str)).reindex(columns=[*keys, "lower", "upper"])
    edges = edges.astype(dict.fromkeys(keys, str)).merge(intervals, on=keys, how="left")
    up, across = edges[f"{first}_selected"], edges[f"{second}_selected"]
    groups = [
        ("neither", ~up & ~across, style.GREY, "."),
        ("both", up & across, style.BLUE, "o"),
        (f"{style.label(first)} only", up & ~across, style.GREEN, "^"),
        (f"{style.label(second)} only", ~up & across, style.VERMILION, "s"),
    ]
    ax, crowded = style.axes(ax, 5.2, 5.0), (up | across).sum() > 60
    ax.axline((0, 0), slope=1, color=style.BLACK, linewidth=0.7)
    for name, members, colour, marker in groups:
        own = edges[members]
        x, y = own[f"{second}_weight"], own[f"{first}_weight"]
        if name != "neither":
            ax.vlines(x, own["lower"], own["upper"], color=colour, linewidth=0.8, alpha=0.2 if crowded else 0.6)
        ax.plot(x, y, marker, color=colour, markersize=3 if crowded else 6, label=f"{name} ({len(own):,})")
    ax.set(xlabel=f"{style.label(second)} weight", ylabel=f"{style.label(first)} weight")
    ax.legend(title="selected by", loc="lower right", fontsize="small")
    return ax
