"""The table of a posterior's parameters for a paper."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.results.diagnostics import each_mixing
from bayes_hawkes.results.export import entry_labels

_EIGENVALUE_WORK = 5e7  # nodes cubed, times the draws of a chain whose spectral radius is computed


def summary_table(posterior: Any, level: float) -> pd.DataFrame:
    tails, rows = _checks.tails(level), list[tuple]()
    for name, entries, draws in _quantities(posterior):
        values = draws.reshape(posterior.settings["chains"], -1, len(entries)).astype(float)
        moments = values.mean(axis=(0, 1)), values.std(axis=(0, 1)), *np.quantile(values, tails, axis=(0, 1))
        # What is held at one value has no mixing to report.
        mixing = [np.ravel(each_mixing(x[..., None])) if np.ptp(x) else [np.nan] * 2 for x in values.transpose(2, 0, 1)]
        rows += [(name, *row) for row in zip(entries, *moments, *np.array(mixing).T, strict=True)]
    return pd.DataFrame(rows, columns=["name", "entry", "mean", "sd", "lower", "upper", "r_hat", "ess"])


def _quantities(posterior: Any) -> Iterator[tuple[str, list[tuple], np.ndarray]]:
    """Each name, with some of its entries and their draws."""
    layout, size, selected = (
        posterior._layout,
        posterior._layout.columns.n_baseline,
        posterior.edges().query("selected"),
    )
    for name, samples in zip(layout.names, posterior._samples, strict=True):
        yield "baseline", [(name, basis)[: 1 + (size > 1)] for basis in range(size)], samples[:, :size].toarray()
    for target, sources in selected.groupby("target", sort=False)["source"]:
        weights = layout.columns.by_edge(posterior._draws(layout.index(target)))[:, [*map(layout.index, sources)]]
        yield "weight", [(target, source) for source in sources], weights.sum(axis=(2, 3))
    for name, values in posterior._shape_draws.items():
        yield name, [*itertools.product(*entry_labels(name, values, layout, posterior.model).values())], values
    chains, draws = posterior.settings["chains"], posterior.settings["draws"]
    kept = np.linspace(0, draws - 1, min(max(int(_EIGENVALUE_WORK / len(layout.names) ** 3), 25), draws)).astype(int)
    yield "spectral_radius", [()], posterior._radii((draws * np.arange(chains)[:, None] + kept).ravel())
