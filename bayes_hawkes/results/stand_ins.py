"""The levels that stand in for unwatched sources: a result keeps them apart, and describes the whole network."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import around
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.baselines.unwatched import allowing_for_unwatched


def without_stand_ins(result: Any, problem: Problem) -> Any:
    """The result with those levels taken out of its baseline, and with one for each source in `_stand_ins`."""
    result = dataclasses.replace(result, _stand_ins=_by_source(result, problem))
    baseline, layout = result.model.baseline, result._layout
    if not baseline.stand_ins:
        return result
    columns = layout.columns._replace(n_baseline=baseline.inner.n_basis)
    kept = np.delete(np.arange(layout.columns.size), np.arange(columns.n_baseline, baseline.n_basis))
    changes = {
        "model": result.model._with(baseline=baseline.inner),
        "_layout": dataclasses.replace(layout, columns=columns, offspring=layout.offspring[:, kept]),
        "_coefficients": result._coefficients[:, kept],
        "_floors": None if result._floors is None else result._floors[:, kept],
    }
    if hasattr(result, "_samples"):
        changes["_samples"] = tuple(samples[:, kept] for samples in result._samples)
    if getattr(result, "_unshrunk", None) is not None:
        changes["_unshrunk"] = result._unshrunk[:, kept]
    if errors := getattr(result, "standard_errors", None):
        own = errors["baseline"][:, : columns.n_baseline]
        changes["standard_errors"] = errors | {"baseline": own[:, 0] if columns.n_baseline == 1 else own}
    return dataclasses.replace(result, **changes)


def with_stand_ins(result: Any, events: Events) -> Any:
    """The result with a level for the sources that these events, on its nodes, did not watch throughout."""
    model, layout = allowing_for_unwatched(result.model, events), result._layout
    if events._spans is None or not model.baseline.stand_ins:
        return result
    if result._stand_ins is None:
        message = (
            "Some nodes were not always watched, and this result of an earlier release has no levels to stand in for "
            "them. Their targets' rates are too low meanwhile. Fit again."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result
    group, first = events._spans.group, layout.columns.n_baseline
    levels = result._stand_ins @ (group[:, None] == group[list(model.baseline.nodes)])
    places = [first] * levels.shape[1]
    columns = layout.columns._replace(n_baseline=model.baseline.n_basis)
    changes = {
        "model": model,
        "_layout": dataclasses.replace(layout, columns=columns, offspring=np.insert(layout.offspring, places, 0, 1)),
        "_coefficients": np.insert(result._coefficients, places, levels, axis=1),
        "_floors": None if result._floors is None else np.insert(result._floors, places, 1, axis=1),
    }
    if getattr(result, "_unshrunk", None) is not None:
        changes["_unshrunk"] = np.insert(result._unshrunk, places, levels, axis=1)
    if hasattr(result, "_samples"):
        changes["_samples"] = tuple(
            scipy.sparse.hstack([own[:, :first], np.tile(level, (own.shape[0], 1)), own[:, first:]], format="csr")
            for own, level in zip(result._samples, levels, strict=True)
        )
    return dataclasses.replace(result, **changes)


def _by_source(result: Any, problem: Problem) -> Float[np.ndarray, "target source"]:
    """A source's share of the level that was fitted for it, or else its mean input while it was watched."""
    events, baseline = problem.events, result.model.baseline
    nodes, spans = events.nodes, events._spans
    if spans is not None:
        nodes = nodes[~np.isnan(around(spans, nodes, events.trials, events.elapsed)[0])]
    slopes = np.reshape(problem.link.slope(problem.rates), (-1, 1))
    levels = result._layout.effects(result._coefficients) / slopes
    levels *= np.bincount(nodes, minlength=events.n_nodes) / problem.durations
    if spans is not None and baseline.stand_ins:
        fitted = result._coefficients[:, baseline.inner.n_basis : baseline.n_basis]
        for node, level in zip(baseline.nodes, fitted.T, strict=True):
            members = spans.group == spans.group[node]
            shares = np.abs(levels[:, members]) + 1e-300
            shares /= shares.sum(axis=1, keepdims=True)
            levels[:, members] = np.where(level[:, None] != 0, level[:, None] * shares, levels[:, members])
    return levels
