"""Integrals of products of features, for least squares and the standardized group lasso."""

from typing import cast

import numpy as np
import scipy.sparse

from bayes_hawkes._arrays import bucket
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.likelihood import spline_gram
from bayes_hawkes.likelihood.exponential_sums import exponential_sums
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.kernels.bspline import BSpline

_MANY_NODES = 40  # from which one pass over all events is quicker than a pass for each node


def gram_matrix(problem: Problem, target: int) -> np.ndarray:
    """∫ features · featuresᵀ over all windows (column, column), computed once if targets share shapes."""

    def build() -> np.ndarray:
        # The closed forms subtract, which would leave rounding noise where a feature is always zero.
        present = np.asarray(problem.totals(target))[:, 0] != 0
        present[: problem.columns.n_baseline] = True
        return _integrate(problem, target) * np.outer(present, present)

    return problem.shared("gram", target, build)


def _integrate(problem: Problem, target: int) -> np.ndarray:
    model = problem.model
    if (decays := _plain_decays(problem)) is not None:
        return _exponential_gram(problem, decays)
    if _is_plain(problem) and model.kernel.is_spline:
        return _spline_gram(problem, cast(BSpline, model.kernel))
    return _panel_gram(problem, target)


def _is_plain(problem: Problem) -> bool:
    """Whether the features are one kernel's, of each trial's own events, and were watched throughout."""
    return sum(term.n_groups for term in problem.terms) == 1 and problem.events._spans is None


def _plain_decays(problem: Problem) -> np.ndarray | None:
    """The decays, if the features are a constant and exponentials that all targets share."""
    kernel = problem.model.kernel
    return (
        kernel.plain_decays()
        if _is_plain(problem) and problem.model.baseline.constant and not kernel.per_target
        else None
    )


def moment(problem: Problem, target: int) -> np.ndarray:
    """The features summed over the target's events: (column,)."""
    return _weighted_moments(problem, target)[:, 0]


def _weighted_moments(problem: Problem, node: int) -> np.ndarray:
    """Sums over a node's explained events, and then over all with each mark factor: (column, 1 + channel)."""
    if problem.events.n_nodes >= _MANY_NODES and (decays := _plain_decays(problem)) is not None:
        return problem.remember("all moments", None, lambda: _all_moments(problem, decays), always=True)[node]

    def build() -> np.ndarray:
        own = problem.events.nodes == node
        at, factors = problem.timeline.instants.take(np.flatnonzero(own)), _factors(problem)[own]
        size = problem.sizes[node] if at.size <= problem.sizes[node] else bucket(at.size)
        features = np.asarray(problem.features(node, at, size))[:, : at.size]
        return features @ np.column_stack([~problem.events.given[own], factors])

    return problem.remember("moments", node, build, always=True)


def _all_moments(problem: Problem, decays: np.ndarray) -> np.ndarray:
    events, factors = problem.events, _factors(problem)
    weights = np.column_stack([~events.given, factors])
    distinct = factors if (weights == 1).all() and factors.shape[1] == 1 else weights
    sums = np.stack([exponential_sums(problem.timeline, decay, distinct, factors) for decay in decays], axis=-1)
    counts = np.column_stack([np.bincount(events.nodes, each, events.n_nodes) for each in distinct.T])
    moments = np.concatenate([counts[..., None], sums.reshape(*counts.shape, -1)], axis=-1).swapaxes(1, 2)
    return np.broadcast_to(moments, (*moments.shape[:2], weights.shape[1]))


def _factors(problem: Problem) -> np.ndarray:
    return problem.remember("factors", None, lambda: problem.edges.factors(problem.events), always=True)


def _exponential_gram(problem: Problem, decays: np.ndarray) -> np.ndarray:
    """A product x·y decays at the sum of the two rates, so (rates) · ∫ x·y = its jumps - what is left."""
    events, timeline, columns = problem.events, problem.timeline, problem.columns
    rates = np.tile(decays, columns.n_blocks)

    def per_column(per_block: np.ndarray) -> np.ndarray:
        return np.repeat(per_block, columns.n_basis, axis=0) * rates[:, None]

    met = per_column(np.vstack([_weighted_moments(problem, node)[1:, 1:].T for node in range(events.n_nodes)]))
    factors = _factors(problem)
    instant = np.repeat(timeline.count_before(timeline.instants), columns.n_channels)
    block = (events.nodes[:, None] * columns.n_channels + np.arange(columns.n_channels)).ravel()
    jumps = scipy.sparse.csr_array((factors.ravel(), (instant, block)), (len(events), columns.n_blocks))
    together = per_column(per_column((jumps.T @ jumps).toarray()).T)
    ends = timeline.ends()
    left = _outer_sum(problem, 0, Instants(ends.trial, np.nextafter(ends.elapsed, np.inf)), np.ones(ends.size))

    gram = np.empty((columns.size, columns.size))
    gram[0] = gram[:, 0] = np.asarray(problem.totals(0))[:, 0]
    gram[1:, 1:] = (met + met.T + together - left[1:, 1:]) / (rates[:, None] + rates)
    return gram


def _spline_gram(problem: Problem, kernel: BSpline) -> np.ndarray:
    factors, lead = _factors(problem), problem.columns.n_baseline
    gram = -_outer_sum(problem, 0, *spline_gram.overrun(problem.timeline, kernel))
    gram[lead:, lead:] += spline_gram.edge_products(problem.timeline, kernel, factors)
    gram[:, :lead] = spline_gram.baseline_products(problem, kernel, factors)
    gram[:lead] = gram[:, :lead].T
    return gram


def _panel_gram(problem: Problem, target: int) -> np.ndarray:
    """Exact for piecewise cubic features, and good to about 1e-7 for the other smooth ones."""
    return _outer_sum(problem, target, *problem.watched(target).gauss(1 if problem.stepwise else 4))


def _outer_sum(problem: Problem, target: int, at: Instants, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((problem.columns.size,) * 2)
    for part, features in problem.feature_chunks(target, at):
        scaled = np.asarray(features)[:, : part.stop - part.start] * np.sqrt(weights[part])
        total += scaled @ scaled.T
    return total
