"""Figures of events in time: observed, explained and forecast."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.plots import style
from bayes_hawkes.predictive.forecasting import Forecast
from bayes_hawkes.predictive.rates import Rates
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS_PER_ROW = 120  # on average; many more merge into a bar
_STEPS = 60
_NAMED_SOURCES = 4
_DRAWS = 20  # that the parts of a rate are averaged over
_COLORS = {"baseline": "0.8", "unwatched sources": "0.4", "shared drive": style.SKY, "own past": style.BLUE}


@style.with_fonts
def raster(
    events: Events,
    ax: Axes | None = None,
    *,
    nodes: Sequence[Any] | None = None,
    trial: Any = None,
    start: Any = None,
    end: Any = None,
) -> Axes:
    """A tick for each event, in a row for each node. The title says how many of the events are shown.

    Given events are blue, and time that was not watched is grey.

    Args:
        events: The events.
        ax: The axes to draw on.
        nodes: The names of the nodes to show, from the top; all by default.
        trial: The trial's name; by default the first.
        start: The first time shown; by default the start of the window.
        end: The last time shown; by default the window's end, or sooner if the ticks would merge.

    Example:
        >>> ax = bh.plots.raster(events, start=0, end=50)
    """
    _checks.instance("events", events, Events, "Events(times, nodes)")
    code, shown = 0 if trial is None else _trial_code(events, trial), style.positions(events.names, nodes)
    rows = np.full(events.n_nodes, -1)
    rows[shown] = np.arange(shown.size)
    start = events.starts[code] if start is None else events._time(start, "start")
    end = None if end is None else events._time(end, "end")
    kept = (events.trials == code) & (rows[events.nodes] >= 0) & (events.times >= start)
    if end is None:
        beyond = events.times[kept & (events.times > start)][_TICKS_PER_ROW * shown.size :]
        end = beyond[0] if beyond.size else events._ends[code]
    if not start < end:
        raise ValueError(f"start is {start:.12g} and end {end:.12g}. Give a start before the end.")
    kept &= events.times <= end
    ax, row = style.axes(ax, 8.0, min(2.2 + 0.075 * shown.size, 9.7)), rows[events.nodes[kept]]
    colors = np.where(events.given[kept], style.BLUE, style.BLACK) if events.given.any() else style.BLACK
    for place, node in enumerate(shown if events._spans is not None else ()):
        edges = Timeline(events).edges(node)
        bounds = events.starts[code] + np.r_[0, edges.elapsed[edges.trial == code], events.durations[code]]
        ax.broken_barh(
            list(zip(bounds[::2], np.diff(bounds)[::2], strict=True)),
            (place - 0.5, 1),
            color=style.GREY,
            alpha=0.3,
            lw=0,
        )
    ax.vlines(events.times[kept], row - 0.4, row + 0.4, color=colors, lw=0.6, rasterized=row.size > 20_000)
    style.name_ticks(ax.yaxis, [events.names[node] for node in shown], style.inches(ax)[1])
    title = (
        f"{row.size:,} of {len(events):,} events"
        + f", trial {style.label(events.trial_names[code])}" * events.has_trials
    )
    ax.set(xlim=(start, end), ylim=(shown.size - 0.5, -0.5), xlabel="time", title=title)
    return ax


def _trial_code(events: Events, trial: Any) -> int:
    trials = [str(name) for name in events.trial_names]
    if str(trial) not in trials:
        raise ValueError(f"There is no trial {trial!r}. The trials are {preview(events.trial_names)}.")
    return trials.index(str(trial))


@style.with_fonts
def fitted_intensity(
    result: Fit | Posterior,
    events: Events,
    ax: Axes | None = None,
    *,
    node: Any = None,
    trial: Any = None,
    start: Any = None,
    end: Any = None,
    bins: int = 60,
) -> Axes:
    """What explains a node's rate: the parts of `fitted_intensity(by="source")`, stacked, and the observed rate.

    All are means over bins of the watched time. What lowers the rate is stacked below zero. The four largest sources
    are named. A posterior is averaged over 20 draws.

    Args:
        result: From `fit` or `sample`.
        events: The fitted events, or new ones.
        ax: The axes to draw on.
        node: A node's name; by default the busiest.
        trial: A trial's name. By default trials are averaged, which shows the response to what each begins with.
        start: The first time shown. With trials, it counts from a trial's start.
        end: The last time shown, likewise.
        bins: The number of bins.

    Example:
        >>> ax = bh.plots.fitted_intensity(bh.fit(events, model), events, node="effect", end=100)
    """
    rates = Rates.of(result, events, _DRAWS)
    events, timeline = rates.problem.events, rates.problem.timeline
    target = int(rates.problem.counts.argmax() if node is None else style.positions(result.names, [node])[0])
    trials = np.arange(events.n_trials) if trial is None else np.array([_trial_code(events, trial)])
    origins, read = events._origins, events._length if events.has_trials else events._time
    start = origins[trials].min() if start is None else read(start, "start")
    end = (origins + events.durations)[trials].max() if end is None else read(end, "end")
    bounds = np.linspace(start, end, _checks.whole("bins", bins, 1) + 1)

    def bin_of(at: Instants) -> np.ndarray:
        clock = at.elapsed + origins[at.trial]
        shown = np.isin(at.trial, trials) & (clock >= start) & (clock <= end)
        return np.where(shown, np.searchsorted(bounds[1:-1], clock, side="right"), -1)

    cuts = Instants(trials.repeat(bounds.size), (bounds - origins[trials, None]).ravel())
    parts, exposure = rates.means(target, cuts, bin_of, bins)
    observed = np.bincount(bin_of(timeline.of_node(target)) + 1, minlength=bins + 1)[1:] / exposure
    ax, stacks = style.axes(ax, 8.0), np.zeros((2, bins))
    drawn: list[Any] = []
    for name, color, values in _layers(rates.labels(target), parts):
        for stack, own in zip(stacks, (np.minimum(values, 0), np.maximum(values, 0)), strict=True):
            sides = stack.repeat(2), (stack + own).repeat(2)
            layer = ax.fill_between(bounds.repeat(2)[1:-1], *sides, color=color, lw=0, label=name)
            stack += own
        drawn.insert(0, layer)
    lines = ax.plot((bounds[1:] + bounds[:-1]) / 2, observed, ".", color=style.BLACK, markersize=4, label="observed")
    lines += ax.plot(bounds.repeat(2)[1:-1], parts.sum(axis=1).repeat(2), color=style.BLACK, lw=0.8, label="fitted")
    title = f"The rate of {style.label(result.names[target])}"
    if events.has_trials:
        title += f", mean of {trials.size:,} trials" if trial is None else f", trial {style.label(trial)}"
    xlabel = "time in the trial" if events.has_trials else "time"
    ax.set(xlim=(start, end), xlabel=xlabel, ylabel="events per unit of time", title=title)
    style.legend(ax, lines + drawn)
    return ax


def _layers(labels: pd.DataFrame, parts: np.ndarray) -> list[tuple[str, str, np.ndarray]]:
    """Each layer's name, colour and values (bin,), from the bottom. Small sources go together."""
    layers = [(name, _COLORS[name], parts[:, k]) for k, name in enumerate(labels["part"]) if name in _COLORS]
    sizes = np.nansum(np.abs(parts), axis=0) * (labels["part"] == "source").to_numpy()
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for source, color in zip(ranked[:_NAMED_SOURCES], style.PALETTE[1:], strict=False):
        layers.append((f"from {style.label(labels['source'][source])}", color, parts[:, source]))
    if (rest := ranked[_NAMED_SOURCES:]).size:
        name = f"{rest.size:,} more" if rest.size > 1 else style.label(labels["source"][rest[0]])
        layers.append((f"from {name}", style.GREY, parts[:, rest].sum(axis=1)))
    return layers


@style.with_fonts
def forecast(
    prediction: Forecast, ax: Axes | None = None, *, node: Any = None, events: Events | None = None, level: float = 0.95
) -> Axes:
    """The running count of future events: its median, its central half and a wider band, all pointwise.

    Args:
        prediction: From `forecast`.
        ax: The axes to draw on.
        node: A node's name; by default all nodes are summed.
        events: Observed events to draw too, from one horizon before the forecast to as far as they go.
        level: The mass of the wider band.

    Example:
        >>> prediction = bh.forecast(bh.fit(events, model), events, horizon=20, draws=100)
        >>> ax = bh.plots.forecast(prediction, node="effect", events=events)
    """
    _checks.instance("prediction", prediction, Forecast, "forecast(result, events, horizon)")
    first = 0 if node is None else _STEPS * style.positions(prediction.names, [node])[0]
    bands = [
        (mass, prediction.counts(level=mass, steps=_STEPS, total=node is None).iloc[first : first + _STEPS])
        for mass in (level, 0.5)
    ]
    ax = style.axes(ax)
    for (mass, table), alpha in zip(bands, (0.2, 0.35), strict=True):
        ahead, lower, median, upper = (np.append(0.0, table[key]) for key in ("ahead", "lower", "median", "upper"))
        # An unbounded band runs off the top of the axes.
        top = 2 * max(np.max(values, where=np.isfinite(values), initial=1) for values in (median, upper))
        ax.fill_between(ahead, lower, np.minimum(upper, top), color=style.BLUE, alpha=alpha, lw=0, label=f"{mass:.0%}")
    ax.plot(ahead, median, color=style.BLUE, label="median")
    if events is not None:
        ax.step(*_running_count(prediction, events, node), where="post", color=style.BLACK, label="observed")
    if np.isinf(bands[0][1]["upper"]).any():
        ax.set_ylim(top=0.95 * top)
    ax.axvline(0, color=style.GREY, linewidth=0.7)
    title = "All nodes" if node is None else style.label(node)
    title += f", {textwrap.fill(prediction.what_if, 45)}".replace("$", r"\$") * bool(prediction.what_if)
    title += f" ({prediction.exploded:,} futures exploded)" * bool(prediction.exploded)
    unit = prediction.futures[0]._clock.in_units
    ax.set(xlabel=f"time since the end of the history{unit}", ylabel="events since then", title=title)
    ax.margins(x=0)
    ax.legend(loc="upper left")
    return ax


def _running_count(prediction: Forecast, events: Events, node: Any) -> tuple[np.ndarray, np.ndarray]:
    """Steps that pass through zero where the forecast starts, over the span that all trials cover."""
    _checks.instance("events", events, Events, "Events(times, nodes)")
    future = prediction.futures[0]
    if events.trial_names != future.trial_names:
        raise ValueError(f"The events must have the forecast's trials, {preview(future.trial_names)}.")
    first = max((events.starts - future.starts).max(), -prediction.horizon)
    last = min((events._ends - future.starts).min(), prediction.horizon)
    if not first <= 0 <= last:
        raise ValueError("The events' window does not reach the start of the forecast. Pass its history.")
    ahead = events.times - future.starts[events.trials]
    if node is not None:
        ahead = ahead[events.nodes == style.positions(events.names, [node])[0]]
    ahead = np.sort(ahead[(ahead > first) & (ahead <= last)])
    counts = np.append(np.arange(ahead.size + 1), ahead.size) - (ahead <= 0).sum()
    return np.concatenate([[first], ahead, [last]]), counts
