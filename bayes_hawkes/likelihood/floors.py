"""How large each weight must be to stand clear of what the model misses."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import poisson_information, target_scales


def least_effect(floors: np.ndarray | None, min_weight: float | None) -> tuple[Any, float]:
    """Units and a size: an edge's coefficients, in those units, must sum to that. `min_weight` overrides `min_z`."""
    return (floors, 1.0) if min_weight is None and floors is not None else (1.0, min_weight or 0.0)


def weight_floors(
    problem: Problem, coefficients: Float[np.ndarray, "target column"], workers: Workers
) -> Float[np.ndarray, "target column"] | None:
    """The model's `min_z` times each weight's standard error; None if it has no `min_z`."""
    return None if problem.model.min_z is None else np.array(workers.map(target_floors, problem, coefficients))


def target_floors(problem: Problem, target: int, point: Float[np.ndarray, " column"]) -> np.ndarray | None:
    if problem.model.min_z is None:
        return None
    floors = _errors(problem, target, point) * problem.columns.join(1.0, 1.0, np.maximum(problem.model.min_z, 1e-9))
    return np.where(_confounded(problem, target, point / floors), np.inf, floors)


def _confounded(problem: Problem, target: int, sizes: np.ndarray) -> np.ndarray:
    """The columns of other nodes within a site, if the target is driven across sites whose graph is unknown.

    The sum over all sites hardly tells when a true neighbour has had an event. What else that event causes at this
    site does tell, and so looks like a parent, however many events there are.
    """
    columns, confounded = problem.columns, np.zeros(sizes.size, bool)
    if problem.edges.n_groups > 1 and isinstance(problem.events._links, str):
        within = columns.n_channels // 2
        if (np.abs(columns.by_edge(sizes)[:, within:].sum(axis=(1, 2))) > 1).any():
            columns.by_edge(confounded)[np.arange(columns.n_nodes) != target, :within] = True
    return confounded


def _errors(problem: Problem, target: int, point: np.ndarray) -> np.ndarray:
    """From the information observed at the target's events, allowing for the always-on columns.

    An effect that rests on k coincidences is then at most √k standard errors, however unlikely each of them is.
    """
    link, lead, scales = problem.link, problem.columns.n_always_on, target_scales(problem, target)
    features = np.asarray(problem.at_events(target)[0], dtype=float)[:, : problem.counts[target]]
    rates = np.maximum(link.intensity(point @ features), 1e-6 * problem.rates[target])
    scores = features * link.slope(rates) / rates
    ridge, cross = scales.ridge, scores[:lead] @ scores.T
    corner = cross[:, :lead] + np.diag(ridge[:lead] + 1e-8 * np.diag(cross))
    observed = np.maximum((scores**2).sum(axis=1) - (cross * np.linalg.solve(corner, cross)).sum(axis=0), 0.0) + ridge
    # Inhibition shows in the events that are missing, which the observed information cannot count.
    return np.where(point < 0, np.maximum(observed, poisson_information(problem, target)), observed) ** -0.5
