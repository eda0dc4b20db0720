"""Networks as arrows between nodes on a circle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_hawkes.plots import style
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.comparison import compare_edges, node_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each kind of arrow with its colour and line style. Later ones are drawn on top.
_KINDS: dict[str, tuple[str, Any]] = {
    "excites": (style.BLUE, "solid"),
    "inhibits": (style.ORANGE, "solid"),
    "not in every panel": (style.BLACK, "solid"),
    "false": (style.BLACK, "solid"),
    "missed": (style.VERMILION, "dashed"),
}
_ALONG = np.linspace(0, 1, 25)


@style.with_fonts
def network(result: Result | pd.DataFrame, ax: Axes | None = None, *, nodes: Sequence[Any] | None = None) -> Axes:
    """The selected edges as arrows from source to target. A wider arrow is a larger weight.

    Args:
        result: Any result, or a table from its `edges(...)` for another selection.
        ax: The axes to draw on.
        nodes: The names of the nodes to show, clockwise from the top; all by default.

    Example:
        >>> ax = bh.plots.network(bh.fit(events, model))
    """
    edges = compare_edges(result=result).edges
    names = node_names(result)
    names = [names[node] for node in style.positions(names, nodes)]
    arrows = _arrows(edges, "result")
    shown = arrows[["source", "target"]].astype(str).isin([str(name) for name in names]).all(axis=1)
    ax = style.axes(ax, style.side(len(names)), style.side(len(names)) + 0.3)
    _draw(ax, names, arrows[shown], [arrows[shown]])
    _legend(ax, [arrows[shown]], loc="upper center", bbox_to_anchor=(0.5, 0.0))
    return ax


@style.with_fonts
def networks(*, truth: Any = None, **results: Result | pd.DataFrame) -> Figure:
    """A figure with the named results' networks side by side, on one layout and one scale of widths.

    Edges that are not in every panel are black. With a truth, the false ones are black instead, and the
    missed ones dashed.

    Args:
        truth: The true edges, in any form that `compare_edges` takes.
        **results: Results, or tables from their `edges(...)`. The keywords become the titles.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> figure = bh.plots.networks(truth=[("cause", "effect")], lasso=lasso, mle=bh.fit(events, model))
        >>> len(figure.axes)
        2
    """
    import matplotlib.pyplot as plt

    if not results:
        raise ValueError("Name at least one result, as in networks(posterior=posterior, lasso=lasso).")
    comparison = compare_edges(truth=truth, self_edges=True, **results)
    names = node_names(next(iter(results.values())))
    panels = [_arrows(comparison.edges, name) for name in results]
    side = style.side(len(names))
    figure, row = plt.subplots(
        1, len(results), figsize=(side * len(results), side + 0.8), layout="constrained", squeeze=False
    )
    for ax, arrows, (name, summary) in zip(row[0], panels, comparison.summary.iterrows(), strict=True):
        _draw(ax, names, arrows, panels)
        facts = f"{summary['selected']:,.0f} edge{'s' * (int(summary['selected']) != 1)}"
        if truth is not None:
            facts += "".join(f", {(arrows['kind'] == kind).sum():,} {kind}" for kind in ("false", "missed"))
        ax.set_title(f"{style.label(name)}\n{facts}")
    _legend(figure, panels, loc="outside lower center")
    return figure


def _arrows(edges: pd.DataFrame, name: str) -> pd.DataFrame:
    """From a comparison's table, one result's `source`, `target`, `size` and `kind`."""
    selected, weight = edges[f"{name}_selected"], edges.get(f"{name}_weight", pd.Series(1.0, edges.index))
    kind = pd.Series(np.where(weight < 0, "inhibits", "excites"), edges.index).where(selected)
    if "truth" in edges:
        kind = kind.mask(selected & ~edges["truth"], "false").mask(~selected & edges["truth"], "missed")
    else:
        kind = kind.mask(selected & ~edges["agree"], "not in every panel")
    return edges[["source", "target"]].assign(size=weight.abs().where(selected), kind=kind)[kind.notna()]


def _largest(panels: Sequence[pd.DataFrame]) -> float:
    """The weight of the widest arrow. A few huge ones, often self-edges, must not thin all the rest."""
    sizes = pd.concat([arrows["size"] for arrows in panels]).dropna()
    return float(sizes.quantile(0.95, interpolation="higher")) if sizes.any() else 1.0


def _draw(ax: Axes, names: Sequence[Any], arrows: pd.DataFrame, panels: Sequence[pd.DataFrame]) -> None:
    """One of `panels`, which set the widths. Points are complex numbers, with nodes on the unit circle."""
    from matplotlib.collections import LineCollection, PolyCollection

    places = 1j * np.exp(-2j * np.pi * np.arange(len(names)) / len(names))
    radius, index = min(0.075, 1.5 / len(names)), pd.Index([str(name) for name in names])
    largest, crowd = _largest(panels), max(map(len, panels))
    boldness = float(np.clip(9 / np.sqrt(crowd + 1), 0.2, 1.5))
    for layer, (kind, (colour, dashes)) in enumerate(_KINDS.items()):
        own = arrows[arrows["kind"] == kind]
        source, target = (places[index.get_indexer(own[end].astype(str))] for end in ("source", "target"))
        widths = boldness * (0.6 + 1.8 * np.minimum(own["size"].to_numpy(float) / largest, 1.0))
        widths = np.nan_to_num(widths, nan=max(boldness, 0.9)) * np.where(source == target, 0.6, 1.0)
        length = np.minimum(0.02 + 0.03 * boldness + 0.022 * widths, radius * np.where(source == target, 1.1, 2.0))
        shafts, heads = _with_heads(_paths(source, target, radius), length)
        shared: dict[str, Any] = {"alpha": 0.55 if layer < 2 and crowd > 60 else 0.9, "zorder": layer}
        ax.add_collection(LineCollection(list(shafts), colors=colour, lw=widths, ls=dashes, label=kind, **shared))
        ax.add_collection(PolyCollection(list(heads), facecolors=colour, linewidths=0, **shared))
    discs = places[:, None] + radius * np.exp(2j * np.pi * _ALONG)
    ax.add_collection(PolyCollection(list(_xy(discs)), facecolors="0.92", edgecolors="0.25", linewidths=0.7, zorder=9))
    reach = _name_nodes(ax, names, places * (1.02 + 2.9 * radius))
    ax.update_datalim([(-reach, -reach), (reach, reach)])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _paths(source: np.ndarray, target: np.ndarray, radius: float) -> np.ndarray:
    """Curves (edge, point) from rim to rim. They bow inwards and to one side, so opposite edges part."""
    source, target = source[:, None], target[:, None]
    chord = target - source
    bend = (source + target) / 2 * (1 - 0.25 * np.minimum(np.abs(chord) ** 0.3, 1.0)) + 0.12j * chord
    first, last = (end + radius * np.exp(1j * np.angle(bend - end)) for end in (source, target))
    curves = (1 - _ALONG) ** 2 * first + 2 * _ALONG * (1 - _ALONG) * bend + _ALONG**2 * last
    loops = source * (1 + radius * (1.7 - np.exp(1j * (0.55 + (2 * np.pi - 1.1) * _ALONG))))
    return np.where(chord == 0, loops, curves)


def _with_heads(paths: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths, stopped short of their ends, and the triangles that finish them."""
    tip, length = paths[:, -1:], length[:, None]
    clear = np.abs(paths - tip) >= length
    last = np.where(clear.any(axis=1), _ALONG.size - 1 - clear[:, ::-1].argmax(axis=1), 0)[:, None]
    back = length * np.exp(1j * np.angle(np.take_along_axis(paths, last, axis=1) - tip))
    shafts = np.where(np.arange(_ALONG.size) > last, tip + 0.9 * back, paths)
    return _xy(shafts), _xy(tip + back * np.array([0, 1 + 0.35j, 1 - 0.35j]))


def _xy(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def _name_nodes(ax: Axes, names: Sequence[Any], places: np.ndarray) -> float:
    """Write the names outside the circle, along its radii if they are many. Returns how far they reach."""
    across = style.inches(ax).min()
    shown, size = style.labelled_nodes(len(names), 2.2 * across)
    for node in shown:
        x, y = places[node].real, places[node].imag
        if len(names) > 12:
            angle = np.angle(places[node], deg=True) + 180 * (x < 0)
            turn: dict[str, Any] = {"rotation": angle, "ha": "right" if x < 0 else "left", "va": "center"}
        else:
            turn = {"ha": "center", "va": "top" if y < 0 else "bottom"}
            y += np.copysign(0.12, y) * abs(x)  # clear of a self-edge's loop
        ax.text(x, y, style.label(names[node]), fontsize=size, rotation_mode="anchor", **turn)
    widths = 0.6 * size / 72 / across * np.array([len(style.label(names[node])) for node in shown])
    if len(names) > 12:
        return float(np.abs(places[0]) / max(1 - 2 * widths.max(), 0.5))
    return float(max(1.4, *(np.abs(places.real[shown]) / np.maximum(1 - widths, 0.5))))


def _legend(owner: Axes | Figure, panels: Sequence[pd.DataFrame], **place: Any) -> None:
    from matplotlib.lines import Line2D

    present = set(pd.concat([arrows["kind"] for arrows in panels]))
    handles = [
        Line2D([], [], color=colour, linestyle=dashes, linewidth=2, label=kind)
        for kind, (colour, dashes) in _KINDS.items()
        if kind in present
    ]
    if handles:
        owner.legend(handles=handles, ncols=len(handles), frameon=False, **place)
