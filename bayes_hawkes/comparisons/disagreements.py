"""The edges that only one of the posterior and the lasso selects, each with its likely reason."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_hawkes.comparisons.curves import places
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.stand_ins import with_stand_ins

_NEAR_COPY = 0.7  # the correlation at which one source explains half of the other's variance
_TAKEN_UP = 0.25  # of the difference in an edge's weight: the least that a rival must make up for
_DOUBTFUL = (0.2, 0.8)


def disagreements(
    posterior: Posterior, events: Events, edges: pd.DataFrame, steps: pd.DataFrame | None
) -> pd.DataFrame:
    """`edges` is the comparison's table, and `steps` what the lasso selects along its path (edge, strength)."""
    table, rows = edges[~edges["agree"]], places(posterior, edges[~edges["agree"]])
    ours = table["posterior_selected"].to_numpy()
    rival, similarity = _rivals(posterior, events, edges, rows)
    strength, harmless = _agreeing_strengths(edges, steps)
    present, own = np.zeros((len(posterior.names),) * 2, bool), posterior.edges(min_weight=0)
    present[places(posterior, own)] = own["selected"]
    both_weigh = present[rows] & (table["lasso_weight"] != 0)
    reasons = {
        "near-copy": rival >= 0,
        "borderline": table["posterior_probability"].between(*_DOUBTFUL),
        "shrinkage": ours & (strength < 1),
        "least effect": both_weigh,
        "weak penalty": ~ours & (strength > 1) & harmless,
    }
    table = table[["source", "target"]].assign(
        selected_by=np.where(ours, "posterior", "lasso"),
        reason=np.select(list(reasons.values()), list(reasons), "unexplained"),
        probability=table["posterior_probability"],
        **table[["posterior_weight", "lasso_weight"]],
        strength=strength,
        rival=pd.Series([posterior.names[node] if node >= 0 else None for node in rival], table.index, object),
        similarity=similarity,
        **table.filter(["truth"]),
    )
    largest = table[["posterior_weight", "lasso_weight"]].abs().max(axis=1)
    return table.iloc[np.argsort(-largest.to_numpy(), kind="stable")].reset_index(drop=True)


def _agreeing_strengths(edges: pd.DataFrame, steps: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
    """For each disagreement, the nearest strength without it, and whether that keeps its target's agreed edges."""
    odd = ~edges["agree"].to_numpy()
    if steps is None:
        return np.full(odd.sum(), np.nan), np.zeros(odd.sum(), bool)
    strengths, ours = steps.columns.to_numpy(float), edges[["posterior_selected"]].to_numpy()
    distances = np.where((steps.to_numpy() == ours)[odd], np.abs(np.log(strengths)), np.inf)
    nearest = distances.argmin(axis=1)
    targets = pd.factorize(edges["target"])[0]
    lost = (~steps & (ours & ~odd[:, None])).groupby(targets).any().to_numpy()
    return np.where(np.isfinite(distances).any(axis=1), strengths[nearest], np.nan), ~lost[targets[odd], nearest]


def _rivals(
    posterior: Posterior, events: Events, edges: pd.DataFrame, rows: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each disagreement, the near-copy whose weight differs the other way, or -1; and their correlation."""
    targets, sources = rows
    rival, similarity = np.full(targets.size, -1), np.full(targets.size, np.nan)
    if not targets.size:
        return rival, similarity
    gaps = np.zeros((len(posterior.names),) * 2)
    gaps[places(posterior, edges)] = edges["posterior_weight"] - edges["lasso_weight"]
    events = events.dithered(events.resolution) if events.resolution else events
    whole, distinct = with_stand_ins(posterior, events), np.unique(targets).tolist()
    overlaps = Workers().map(_overlaps, Problem(events, whole.model), whole._coefficients, targets=distinct)
    for target, overlap in zip(distinct, overlaps, strict=True):
        spread = np.sqrt(np.maximum(np.diag(overlap), 1e-300))
        for row in np.flatnonzero(targets == target):
            source = sources[row]
            correlations = overlap[source] / (spread[source] * spread)
            # Regressed on this source's drive, a rival's difference in weight stands for so much of this one's.
            taken_up = -gaps[target] * correlations * spread / spread[source] * np.sign(gaps[target, source])
            fits = (correlations >= _NEAR_COPY) & (taken_up > _TAKEN_UP * abs(gaps[target, source]))
            if fits.any():
                rival[row] = np.argmax(np.where(fits, correlations, 0.0))
                similarity[row] = correlations[rival[row]]
    return rival, similarity


def _overlaps(problem: Problem, target: int, point: Float[np.ndarray, " column"]) -> Float[np.ndarray, "source source"]:
    """The observed information about the edges' whole weights, allowing for the always-on columns.

    Each edge keeps its own mix of basis functions. One without weight takes the target's.
    """
    columns, link = problem.columns, problem.link
    features = np.asarray(problem.at_events(target)[0], dtype=float)[:, : problem.counts[target]]
    rates = np.maximum(link.intensity(point @ features), 1e-6 * problem.rates[target])
    scores = (features * link.slope(rates) / rates).T
    mix = np.abs(columns.by_edge(point))
    mix = np.where(mix.any(axis=(1, 2), keepdims=True), mix, mix.sum(axis=0) if mix.any() else 1.0)
    drives = np.einsum("escb,scb->es", columns.by_edge(scores), mix / mix.sum(axis=(1, 2), keepdims=True))
    background = scores[:, : columns.n_always_on]
    drives -= background @ np.linalg.lstsq(background, drives, rcond=None)[0]
    return drives.T @ drives
