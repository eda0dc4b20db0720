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
from bayes_hawkes.model.hawkes import Hawkes


def without_stand_ins(result: Any, problem: Problem) -> Any:
    """The result with those levels taken out of its baseline, and with one for each source in `_stand_ins`."""
    result = dataclasses.replace(result, _stand_ins=_by_source(result, problem))
    baseline = result.model.baseline
    if not baseline.stand_ins:
        return result
    if errors := getattr(result, "standard_errors", None):
        own = errors["baseline"][:, : baseline.inner.n_basis]
        result = dataclasses.replace(
            result, standard_errors=errors | {"baseline": own if own[0, 1:].size else own[:, 0]}
        )
    return _with_levels(
        result, result.model._with(baseline=baseline.inner), np.empty((len(result.names), 0), np.float32)
    )


def with_stand_ins(result: Any, events: Events) -> Any:
    """The result with a level for the sources that these events, on its nodes, did not watch throughout."""
    model = allowing_for_unwatched(result.model, events)
    if events._spans is None or not model.baseline.stand_ins:
        return result
    if result._stand_ins is None:
        message = (
            "Some nodes were not always watched, and this result of an earlier release has no levels to stand in for "
            "them. Their targets' rates are too low meanwhile. Fit again."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result
    group = events._spans.group
    return _with_levels(result, model, result._stand_ins @ (group[:, None] == group[list(model.baseline.nodes)]))


def _with_levels(result: Any, model: Hawkes, levels: Float[np.ndarray, "target level"]) -> Any:
    """For a model whose baseline ends with these levels, in the place of any that the result had."""
    layout, last = result._layout, result._layout.columns.n_baseline
    first = model.baseline.n_basis - levels.shape[1]

    def spliced(values: np.ndarray, new: Any) -> np.ndarray:
        return np.hstack([values[:, :first], np.full(levels.shape, new, values.dtype), values[:, last:]])

    fills = {"_coefficients": levels, "_unshrunk": levels, "_floors": 1.0}
    changes: dict[str, Any] = {
        k: spliced(vars(result)[k], new) for k, new in fills.items() if vars(result).get(k) is not None
    }
    if hasattr(result, "_samples"):
        changes["_samples"] = tuple(
            scipy.sparse.hstack([own[:, :first], np.tile(level, (own.shape[0], 1)), own[:, last:]], format="csr")
            for own, level in zip(result._samples, levels, strict=True)
        )
    columns = layout.columns._replace(n_baseline=model.baseline.n_basis)
    layout = dataclasses.replace(layout, columns=columns, offspring=spliced(layout.offspring, 0.0))
    return dataclasses.replace(result, model=model, _layout=layout, **changes)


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
