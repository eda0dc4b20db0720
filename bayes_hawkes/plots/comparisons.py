"""The figure of a posterior beside the lasso."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.comparisons.result import LassoComparison
from bayes_hawkes.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS = {"posterior": style.GREEN, "lasso": style.VERMILION}
KINDS = {"both": style.BLUE} | {f"{method}_only": colour for method, colour in METHODS.items()}


def agreement(comparison: LassoComparison) -> Figure:
    """A figure of who selects how many edges, along the lasso's path and under each least weight.

    With a truth, a further panel has precision against recall, with a marker for what each selected.

    Args:
        comparison: From `compare_lasso`.

    Example:
        >>> len(bh.plots.agreement(bh.compare_lasso(bh.sample(events, model), events)).axes)
        2
    """
    import matplotlib.pyplot as plt

    _checks.instance("comparison", comparison, LassoComparison, "compare_lasso(posterior, events)")
    return agreement_on(plt.figure(layout="constrained"), comparison)


def agreement_on(figure: Figure, comparison: LassoComparison) -> Figure:
    count = 1 + (comparison.path is not None) + (comparison.precision_recall is not None)
    figure.set_size_inches(4.2 * count, 3.6)
    row = figure.subplots(1, count, squeeze=False)
    panels = iter(row[0])
    if comparison.path is not None:
        ax = next(panels)
        ax.axvline(1.0, color=style.BLACK, linewidth=0.9, label="chosen strength")
        _counts(ax, comparison.path.set_index("strength"), "lasso's strength, over the chosen one")
    _counts(next(panels), comparison.thresholds.iloc[1:].set_index("min_weight"), "least weight of an edge, for both")
    figure.legend(*row[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=2 * count, frameon=False)
    if comparison.precision_recall is not None:
        ax = next(panels)
        for (method, colour), dashes, marker in zip(METHODS.items(), ("--", ":"), "^s", strict=True):
            own = comparison.precision_recall[comparison.precision_recall["method"] == method]
            ax.plot(own["recall"], own["precision"], dashes, color=colour, marker=".", markersize=3, label=method)
            ax.plot(*comparison.summary.loc[method, ["recall", "precision"]], marker, color=colour, mfc="none", ms=10)
        ax.set(xlabel="recall", ylabel="precision", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        ax.legend(loc="lower left", frameon=False)
    return figure


def _counts(ax: Axes, counts: pd.DataFrame, along: str) -> None:
    from matplotlib.ticker import MaxNLocator

    for (kind, colour), dashes in zip(KINDS.items(), ("-", "--", ":"), strict=True):
        ax.plot(counts.index, counts[kind], dashes, color=colour, drawstyle="steps-mid", label=kind.replace("_", " "))
    ax.set(xscale="log", xlabel=along, ylabel="edges selected")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
