"""Figures of events in time, observed and forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.plots import style
from bayes_hawkes.predictive.forecasting import Forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS_PER_ROW = 120  # on average; many more merge into a bar
_STEPS = 60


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
    trials = [str(name) for name in events.trial_names]
    if trial is not None and str(trial) not in trials:
        raise ValueError(f"There is no trial {trial!r}. The trials are {preview(events.trial_names)}.")
    code, shown = 0 if trial is None else trials.index(str(trial)), style.positions(events.names, nodes)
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
    title = f"{row.size:,} of {len(events):,} events" + f", trial {style.label(trials[code])}" * events.has_trials
    ax.set(xlim=(start, end), ylim=(shown.size - 0.5, -0.5), xlabel="time", title=title)
    return ax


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
    title += f" ({prediction.exploded:,} futures exploded)" * bool(prediction.exploded)
    ax.set(xlabel="time since the end of the history", ylabel="events since then", title=title)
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
