"""Figures of the model checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.plots import style
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.predictive.rescaling import Rescaled, rescale
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VIEWS = {
    "gaps": (Rescaled.gap_scores, "rescaled gaps, shortest to longest", "← regular      clustered →"),
    "drift": (Rescaled.time_scores, "rescaled time", "← too few so far      too many →"),
}


@style.with_fonts
def goodness_of_fit(
    result: Fit | Posterior,
    events: Events,
    ax: Axes | None = None,
    *,
    test: str = "gaps",
    alpha: float = 0.05,
    seed: int = 0,
) -> Axes:
    """Each node's Kolmogorov-Smirnov curve, less the diagonal and scaled so that one band serves all.

    The six nodes that stray furthest are named.

    Args:
        result: From `fit` or `sample`.
        events: The fitted events, or new ones.
        ax: The axes to draw on.
        test: "gaps" or "drift", as in the table of `goodness_of_fit`.
        alpha: The chance that any curve of a correct model leaves the band.
        seed: For the spreading of rounded times.

    Example:
        >>> ax = bh.plots.goodness_of_fit(bh.fit(events, model), events)
    """
    _checks.one_of("test", test, _VIEWS)
    _checks.fraction("alpha", alpha)
    scores, along, directions = _VIEWS[test]
    nodes = rescale(result, checked_events(result, events), seed)[0]
    curves = {name: _deviation(own) for name, own in zip(result.names, map(scores, nodes), strict=True) if own.size}
    ranked = sorted(curves, key=lambda name: -np.abs(curves[name][1]).max())
    ax, bound = style.axes(ax), stats.kstwobign.isf(alpha / max(len(curves), 1))
    lines: list = [ax.axhspan(-bound, bound, color="0.92", label=f"{1 - alpha:.0%} band, all nodes")]
    for name in ranked[len(style.PALETTE) :]:
        ax.plot(*curves[name], **style.BACKGROUND)
    for k, name in enumerate(ranked[: len(style.PALETTE)]):
        lines += ax.plot(*curves[name], label=style.label(name), linewidth=1.1, **style.line(k))
    reach = 1.05 * np.abs(ax.get_ylim()).max()
    ax.set(xlim=(0, 1), ylim=(-reach, reach), xlabel=along, ylabel=f"scaled deviation\n{directions}")
    style.legend(ax, lines)
    return ax


def _deviation(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The empirical distribution less the uniform, at both ends of its jumps, on Stephens' scale."""
    size, x = scores.size, np.concatenate([[0.0], scores.repeat(2), [1.0]])
    y = (np.arange(size + 1).repeat(2) / size - x) * (size**0.5 + 0.12 + 0.11 / size**0.5)
    kept = np.union1d(np.linspace(0, x.size - 1, 1000).astype(int), [y.argmin(), y.argmax()])
    return x[kept], y[kept]


@style.with_fonts
def predictive_check(table: pd.DataFrame, ax: Axes | None = None, *, statistic: str | None = None) -> Axes:
    """Each node's observed statistic against the interval of the simulated ones.

    Args:
        table: From `posterior_predictive_check` or `prior_predictive_check`.
        ax: The axes to draw on.
        statistic: Its name; by default the one with the most nodes outside their intervals.

    Example:
        >>> table = bh.posterior_predictive_check(bh.fit(events, model), events, draws=20)
        >>> bh.plots.predictive_check(table, statistic="fano").get_ylabel()
        'fano'
    """
    if not isinstance(table, pd.DataFrame) or not {"statistic", "observed", "exploded"} <= set(table):
        raise TypeError("table must come from posterior_predictive_check or prior_predictive_check.")
    table = table.assign(outside=(table["observed"] < table["lower"]) | (table["observed"] > table["upper"]))
    if statistic is None:
        statistic = str(table.groupby("statistic", sort=False)["outside"].sum().idxmax())
    _checks.one_of("statistic", statistic, table["statistic"].unique().tolist())
    rows = table[table["statistic"] == statistic].reset_index()
    ax, size = style.axes(ax, style.side(len(rows)) + 2.4, 4.2), 3.5 if len(rows) > 30 else 7
    marks: list = [ax.vlines(rows.index, rows["lower"], rows["upper"], style.SKY, lw=size, label="simulated")]
    ax.plot(rows["median"], "_", color=style.BLUE, markersize=size)
    for outside, marker, colour, name in (
        (False, "o", style.BLACK, "observed"),
        (True, "X", style.VERMILION, "outside"),
    ):
        own = rows["observed"][rows["outside"] == outside]
        marks += ax.plot(own.index, own, marker, color=colour, markersize=size * (0.8 + 0.6 * outside), label=name)
    style.name_ticks(ax.xaxis, rows["node"].fillna("all").tolist(), style.inches(ax)[0], rotation=90)
    exploded = rows["exploded"].max()
    ax.set(xlim=(-0.8, len(rows) - 0.2), ylabel=style.label(statistic))
    ax.set_title(f"{exploded:.1%} of the simulations exploded and are left out" if exploded else "")
    style.legend(ax, marks)
    return ax
