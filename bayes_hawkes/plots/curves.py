"""Figures of a result's curves: kernels, baselines and the regularization path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.baselines import clock_origin
from bayes_hawkes.plots import style
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@style.with_fonts
def kernels(
    result: Result, ax: Axes | None = None, *, edges: Sequence[tuple[Any, Any]] | None = None, level: float = 0.95
) -> Axes:
    """The effect of one source event on the target over time, with a posterior's pointwise bands.

    A kernel that spans decades of lags gets log axes, of which the upright one is linear near zero.

    Args:
        result: Any result.
        ax: The axes to draw on.
        edges: (source, target) pairs of names; by default the selected edges, or if they are over six, the
            strongest between different nodes.
        level: The mass of the bands.

    Example:
        >>> ax = bh.plots.kernels(bh.fit(events, model), edges=[("cause", "effect")])
    """
    _checks.instance("result", result, Result, "sample(events) or fit(events)")
    title = ""
    if edges is None:
        selected, kind = result.edges().query("selected").sort_values("weight", key=abs, ascending=False), "edges"
        between = selected[selected["source"] != selected["target"]]
        if len(selected) > len(style.PALETTE) and len(between):  # self-edges, mostly the strongest, would be all
            selected, kind = between, "edges between nodes"
        edges = list(zip(selected["source"], selected["target"], strict=True))[: len(style.PALETTE)]
        title = f"The strongest {len(edges)} of {len(selected):,} selected {kind}" if edges else "No edge is selected"
    if any(isinstance(pair, str) or np.shape(pair) != (2,) for pair in edges):
        raise ValueError(f"edges must be a list of (source, target) pairs, got {edges!r}.")
    curves = {
        f"{style.label(source)} → {style.label(target)}": result.kernel_curve(source, target, level=level)
        for source, target in edges
    }
    ax = style.axes(ax)
    if any(curve["lag"].iloc[0] > 0 for curve in curves.values()):
        # A slow effect of the same weight is as many times lower. The linear part ends where the slowest is over.
        at_bulk = [own["value"].abs()[(own["lag"] * own["value"]).abs().idxmax()] for own in curves.values()]
        ax.set_xscale("log")
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(filter(None, at_bulk), default=1.0) / 3)))
    ax.axhline(0, color=style.BLACK, linewidth=0.7)
    _with_bands(ax, curves, "lag")
    ax.set(xlabel=f"lag{result._clock.in_units}", ylabel=_on_scale("effect", result), title=title)
    return ax


@style.with_fonts
def baselines(
    result: Result, events: Events, ax: Axes | None = None, *, nodes: Sequence[Any] | None = None, level: float = 0.95
) -> Axes:
    """The rates with no earlier events over the window of the events, with a posterior's pointwise bands.

    Baselines that do not change with time are drawn as one point and interval for each node.

    Args:
        result: Any result.
        events: They give the window. With trials, time runs from a trial's start.
        ax: The axes to draw on.
        nodes: The names of the nodes to show. By default the six with the highest baselines have colours
            and bands, and the rest are grey.
        level: The mass of the bands.

    Example:
        >>> ax = bh.plots.baselines(bh.fit(events, model), events)
    """
    _checks.instance("result", result, Result, "sample(events) or fit(events)")
    _checks.instance("events", events, Events, "Events(times, nodes)")
    timeline = Timeline(events)
    times, quantity = (
        clock_origin(timeline) + np.linspace(0, timeline.horizon, 401),
        "baseline rate, with no earlier events",
    )
    names = [result.names[node] for node in style.positions(result.names, nodes)]
    curves = [result.baseline_curve(name, times, level=level, as_rate=True) for name in names]
    if all(np.ptp(curve["value"]) == 0 for curve in curves):
        return _levels(ax, names, pd.DataFrame([curve.iloc[0] for curve in curves]), quantity)
    ranked = np.argsort([-curve["value"].max() for curve in curves], kind="stable")
    named = sorted(ranked[: len(style.PALETTE) if nodes is None else None])
    ax = style.axes(ax)
    for node in ranked[len(named) :]:
        ax.plot(times, curves[node]["value"], **style.BACKGROUND)
    _with_bands(ax, {style.label(names[node]): curves[node] for node in named}, "time")
    ax.set(xlabel="time in the trial" if events.has_trials else "time", ylabel=quantity)
    return ax


@style.with_fonts
def path(fit: Fit, ax: Axes | None = None, *, target: Any = None) -> Axes:
    """The weights into one target as the penalty weakens. A vertical line marks the chosen strength.

    Args:
        fit: A fit whose penalty left its `strength` as None.
        ax: The axes to draw on.
        target: The node's name; by default the one with the most selected edges.

    Example:
        >>> ax = bh.plots.path(bh.fit(events, model, penalty=bh.penalties.Lasso()), target="effect")
    """
    if getattr(fit, "path", None) is None:
        raise ValueError("This result followed no path. Use fit(events, penalty=penalties.Lasso()).")
    if target is None:
        target = fit.edges().groupby("target", sort=False)["selected"].sum().idxmax()
    own = fit.path.isel(target=fit._layout.index(target))
    strength, weight, chosen = own["strength"].to_numpy(), own["weight"].to_numpy(), int(own["chosen"])
    if not (strength > 0).any():
        raise ValueError(f"No edge into {target!r} enters at any strength, so it has no path. Pick another target.")
    size = np.abs(weight[chosen])
    named = [source for source in np.argsort(-size)[: len(style.PALETTE)] if size[source]]
    ax = style.axes(ax)
    ax.plot(strength, np.delete(weight, named, axis=1), **style.BACKGROUND)
    lines = [
        ax.plot(strength, weight[:, source], label=style.label(fit.names[source]), **style.line(k))[0]
        for k, source in enumerate(named)
    ]
    lines.append(ax.axvline(strength[chosen], color=style.BLACK, linewidth=0.9, label="chosen strength"))
    ax.set(xscale="log", xlabel="penalty strength", ylabel="weight", title=f"Edges into {style.label(target)}")
    ax.xaxis.set_inverted(True)
    style.legend(ax, lines)
    return ax


def _levels(ax: Axes | None, names: Sequence[Any], levels: pd.DataFrame, quantity: str) -> Axes:
    ax, places = style.axes(ax, style.side(len(names)) + 1.5), np.arange(len(names))
    if "lower" in levels:
        ax.vlines(places, levels["lower"], levels["upper"], color=style.SKY)
    ax.plot(places, levels["value"], "o", color=style.BLUE, markersize=3 if len(names) > 30 else 6)
    style.name_ticks(ax.xaxis, names, style.inches(ax)[0], rotation=90)
    ax.set(xlim=(-0.8, len(names) - 0.2), ylabel=quantity)
    return ax


def _with_bands(ax: Axes, curves: dict[str, pd.DataFrame], along: str) -> None:
    lines = []
    for k, (name, curve) in enumerate(curves.items()):
        lines += ax.plot(curve[along], curve["value"], label=name, **style.line(k))
        if "lower" in curve:
            colour = lines[-1].get_color()  # outlined, since overlapping fills blend into one
            fill = (colour, 0.25 / len(curves))
            ax.fill_between(curve[along], curve["lower"], curve["upper"], fc=fill, ec=(colour, 0.7), lw=0.5)
    ax.margins(x=0)
    style.legend(ax, lines)


def _on_scale(what: str, result: Result) -> str:
    model = result.model
    return (
        f"{what} (events per unit of time)"
        if model.link_function.is_identity or isinstance(result, Pairwise)
        else f"{what} (before the {model.link} link)"
    )
