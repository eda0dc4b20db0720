"""How agreement and accuracy change with the lasso's strength, the least weight and the least probability."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior

_THRESHOLDS_PER_DECADE = 8
_DECADES = (2, 4)  # the fewest and the most below the largest weight


def places(result: Result, edges: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where the rows of `edges` are in the result's matrices (target, source)."""
    names = pd.Index(map(str, result.names))
    return names.get_indexer(edges["target"].astype(str)), names.get_indexer(edges["source"].astype(str))


def along_path(lasso: Fit, path: Any, edges: pd.DataFrame, min_weight: float) -> pd.DataFrame:
    """Whether the lasso selects each of `edges` (edge, strength), at multiples of each target's chosen strength.

    A path keeps only the sum of an edge's weights. For `min_z` they are split as in the chosen fit, or else evenly.
    """
    columns, nodes = lasso._layout.columns, np.arange(len(lasso.names))
    strengths, weights = path["strength"].to_numpy(), path["weight"].to_numpy()
    chosen = np.abs(strengths - np.asarray(lasso.strength)[:, None]).argmin(axis=1)
    moving, last = strengths[:, 0] > 0, strengths.shape[1] - 1  # a target may have no edge at any strength
    if not moving.any():
        return pd.DataFrame({1.0: edges["lasso_selected"]}).rename_axis(columns="strength")
    ratio = np.median(strengths[moving, 1] / strengths[moving, 0])
    own = columns.by_edge(lasso._coefficients)
    sums = own.sum(axis=(2, 3), keepdims=True)
    split = np.divide(own, sums, out=np.full(own.shape, 1 / own[0, 0].size), where=sums != 0)
    candidates, rows, selected = lasso.model.candidates(nodes.size), places(lasso, edges), {}
    for offset in range(-chosen[moving].max(), last + 1 - chosen[moving].min()):
        coefficients, matrix = lasso._coefficients.copy(), np.zeros((nodes.size,) * 2, bool)
        if offset:
            step = weights[nodes, np.clip(chosen + offset, 0, last)]
            columns.by_edge(coefficients)[:] = step[:, :, None, None] * split
        matrix[candidates] = replace(lasso, _coefficients=coefficients).edges(min_weight=min_weight)["selected"]
        selected[ratio**offset] = matrix[rows]
    return pd.DataFrame(selected).rename_axis(columns="strength")


def across_thresholds(posterior: Posterior, edges: pd.DataFrame) -> pd.DataFrame:
    """The agreement under each least weight, from none to one that leaves no edge."""
    # A weight is more likely than not to exceed whatever its median does.
    draws = (np.abs(posterior._weights(posterior._draws(target), False)) for target in range(len(posterior.names)))
    medians = np.array([np.quantile(own[..., 0], 0.5, axis=0, method="lower") for own in draws])
    ours, theirs = medians[places(posterior, edges)][:, None], edges[["lasso_weight"]].abs().to_numpy()
    sizes, least = np.log10([size for size in np.append(ours, theirs) if size]), np.zeros(1)
    if sizes.size:
        ends = _THRESHOLDS_PER_DECADE * (sizes.max() - np.array([np.clip(np.ptp(sizes), *_DECADES), 0.0]))
        least = np.append(0.0, 10 ** (np.arange(np.floor(ends[0]), np.floor(ends[1]) + 2) / _THRESHOLDS_PER_DECADE))
    lasso = pd.DataFrame((theirs >= least) & (theirs > 0), columns=pd.Index(least, name="min_weight"))
    return agreement(ours > least, lasso)


def agreement(posterior: Bool[np.ndarray, "edge setting"], lasso: pd.DataFrame) -> pd.DataFrame:
    """Counts of edges for each column of the lasso's selections. The posterior may have one for all."""
    kinds = {
        "both": lasso & posterior,
        "posterior_only": ~lasso & posterior,
        "lasso_only": lasso & ~posterior,
        "agree": ~(lasso ^ posterior),
    }
    return pd.DataFrame({name: members.sum() for name, members in kinds.items()}).reset_index()


def precision_recall(edges: pd.DataFrame, steps: pd.DataFrame | None) -> pd.DataFrame:
    """From the strictest cut to the loosest. Edges that tie enter together, and a cut that selects none has no row."""
    truth = edges["truth"]
    by_probability = truth.groupby(edges["posterior_probability"]).agg(["sum", "size"])[::-1].cumsum()
    steps = pd.DataFrame({1.0: edges["lasso_selected"]}) if steps is None else steps
    curves = [
        _curve("posterior", by_probability.index, by_probability["sum"], by_probability["size"], truth.sum()),
        _curve("lasso", steps.columns, steps[truth].sum(), steps.sum(), truth.sum()),
    ]
    return pd.concat(curves).dropna(subset="precision").reset_index(drop=True)


def _curve(method: str, cuts: pd.Index, hits: pd.Series, selected: pd.Series, real: int) -> pd.DataFrame:
    return pd.DataFrame({"method": method, "cut": cuts, "precision": hits / selected, "recall": hits / real})
