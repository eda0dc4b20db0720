"""The report's evidence for each edge: its fitted kernel, beside the correlogram that it came from."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_hawkes.correlograms.counting import count_lags
from bayes_hawkes.correlograms.exposure import end_to_end, ratio
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted
from bayes_hawkes.data.sites import hops_between
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.reports.drawings import panel
from bayes_hawkes.reports.markup import Markup, folded, joined, tag
from bayes_hawkes.results.base import Result

_MOST_KERNELS, _MOST_SYNAPSES = 40, 300
_MOST_CAUSES, _MOST_PAIRS = 20_000, 5e7  # beyond which evenly spaced events of the source stand for the rest
_BINS = 40


def evidence(result: Result, events: Events, chosen: pd.DataFrame) -> Markup | None:
    """`chosen` are the selected edges, the surest first."""
    if isinstance(result, Pairwise):
        shown = chosen.head(_MOST_SYNAPSES)
        panels = [_fitted_panels(result, edge.source, edge.target) for edge in shown.itertuples()]
        text = (
            "over what independent nodes would give. The red line is the background that was fitted to it: shared "
            "input, and what other edges explain. The edge is the difference. It breaks at lags that were not used."
        )
    else:
        shown = chosen.iloc[np.argsort(chosen["source"] == chosen["target"], kind="stable")].head(_MOST_KERNELS)
        timeline = Timeline(events.dithered(events.resolution) if events.resolution else events)
        panels = [_raw_panels(result, timeline, edge.source, edge.target, edge.lag) for edge in shown.itertuples()]
        text = (
            "as it was recorded. The dashed line is its mean rate. A real edge shows on the right of zero only; a hump "
            "on both sides points to a shared drive."
        )
        if result.model.kernel.for_target(0).for_sources(0).lags_to_draw()[0]:
            text += " The effect's lags are on the log scale, and its area shows the weight at each time scale."
        text += " The rate is averaged over the sites that an edge can reach." * bool(result.model.hops)
        text += " Times are spread over their tick, which blurs an edge to both sides." * bool(events.resolution)
    text += " Rates are per unit of the time axis."
    opening = (
        f"For {len(shown):,} of the {counted(len(chosen), 'selected edge')}: the fitted effect of one source event, "
        "and the cross-correlogram, which is the target's rate around the source's events, "
    )
    captions = (tag("figcaption", f"{edge.source} → {edge.target}") for edge in shown.itertuples())
    figures = [tag("figure", caption, own) for caption, own in zip(captions, panels, strict=True)]
    return folded(f"Show {counted(len(shown), 'edge')}", tag("p", opening + text), *figures) if figures else None


def _fitted_panels(result: Pairwise, source: object, target: object) -> Markup:
    bins = result.correlogram(source, target)
    bins = bins[bins["lag"].abs() < 1.7 * result._bins.window]
    bounds = np.append(bins["lag"] - bins["width"] / 2, (bins["lag"] + bins["width"] / 2).iloc[-1])
    found, fitted = (ratio(bins[name].to_numpy(), bins["independent"].to_numpy()) for name in ("count", "background"))
    (size, along), used = _axis(result, bounds[-1]), np.flatnonzero(bins["used"])
    runs = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
    background = [("background", bins["lag"].iloc[run] / size, fitted[run]) for run in runs if run.size]
    correlogram = panel([*_bars(bounds / size, found, 1.0), *background], "target's relative rate", along)
    return joined([_kernel(result.kernel_curve(source, target).iloc[::2], size, size, along), correlogram])


def _raw_panels(result: Result, timeline: Timeline, source: object, target: object, lag: float) -> Markup:
    kinks = result.model.kernel.kinks
    reach = min(4 * lag, kinks[-1] if kinks.size else np.inf, timeline.horizon / 2)
    ends = result._layout.index(source), result._layout.index(target)
    lags = result.model.kernel.for_target(ends[1]).for_sources(ends[0]).lags_to_draw()
    spans_decades = bool(lags[0] > 0)
    kernel = result.kernel_curve(source, target, lags[::2] if spans_decades else np.linspace(reach / 1e4, reach, 60))
    rates, mean = rates_around(timeline, *ends, reach, result.model.hops or 0)
    size, along = _axis(result, reach)
    bars = _bars(np.linspace(-reach, reach, _BINS + 1) / size, size * rates, size * mean)
    effect = _kernel(kernel, size, 1.0 if result.model.link_function.multiplicative else size, along, spans_decades)
    return joined([effect, panel(bars, "target's raw rate", along)])


def _axis(result: Result, reach: float) -> tuple[float, str]:
    """The size of the unit in which a pair of panels gives lags and rates, and the label that names it."""
    size, unit = result._clock.unit_for(reach)
    return size, f"{unit or 'time'} after the source's event"


def _kernel(curve: pd.DataFrame, size: float, factor: float, along: str, log: bool = False) -> Markup:
    """On the log scale, values are multiplied by their lags, so that equal weights still have equal areas."""
    lags = curve["lag"].to_numpy() / size
    curve = curve.mul(factor * (lags if log else 1.0), axis=0)
    shapes = [("zero", lags[[0, -1]], 0.0), ("effect", lags, curve["value"])]
    if "lower" in curve:
        shapes.append(("band", np.append(lags, lags[::-1]), np.append(curve["lower"], curve["upper"][::-1])))
    return panel(shapes, "fitted effect" + " times its lag" * log, along, log=log)


def _bars(bounds: np.ndarray, rates: np.ndarray, mean: float) -> list[tuple[str, Any, Any]]:
    steps = bounds.repeat(2), np.pad(rates.repeat(2), 1)
    return [("bars", *steps), ("mean", bounds[[0, -1]], mean), ("zero", 0.0, [0.0, max(*rates, mean)])]


def rates_around(
    timeline: Timeline, source: int, target: int, reach: float, hops: int = 0
) -> tuple[Float[np.ndarray, " bin"], float]:
    """The rate in equal bins of lags within `reach`, and the mean rate, over the time in which the target was watched.

    With `hops`, it is the mean over the sites within that many links of the source's event.
    """
    events, causes = timeline.events, timeline.instants.take(timeline.places[source])
    effects = timeline.instants.take(timeline.places[target])
    effects = effects.take(timeline.watched(target, effects))
    mean = effects.size / (timeline.watched_durations(target) or 1.0)
    most = max(int(min(_MOST_CAUSES, _MOST_PAIRS / (1 + 2 * reach * mean))), 1)
    causes = causes.take(slice(None, None, -(-causes.size // most) or 1))
    at_own_site = np.ones(causes.size, bool)
    if hops:
        apart = hops_between(events)
        near = (apart >= 0) & (apart <= hops)
        causes = causes.take(slice(None, None, -(-near.sum(axis=1)[causes.trial].sum() // (10 * most)) or 1))
        cause, site = np.nonzero(near[causes.trial])
        causes, at_own_site = Instants(site, causes.elapsed[cause]), site == causes.trial[cause]
    offsets, step, bounds = end_to_end(events, reach), 2 * reach / _BINS, np.arange(_BINS + 1)
    # The bounds fall a little early, so that rounding cannot put a tie before lag zero.
    origins, times = (
        offsets[causes.trial] + causes.elapsed - reach - step / 1000,
        offsets[effects.trial] + effects.elapsed,
    )
    counts = count_lags([origins], times, np.zeros(times.size, int), 1, step, bounds, Workers())[0, 0]
    if source == target:  # an event does not follow itself
        counts[_BINS // 2] -= (at_own_site & timeline.watched(target, causes)).sum()
    trials = causes.trial[:, None]
    at = Instants(trials, np.clip(causes.elapsed[:, None] + step * bounds - reach, 0, timeline.durations[trials]))
    return ratio(np.maximum(counts, 0), np.diff(timeline.watched_clock(target, at), axis=1).sum(axis=0)), mean
