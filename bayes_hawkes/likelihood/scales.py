"""Natural sizes of the coefficients, which make every default free of the unit of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.kernels.base import Kernel


class Scales(NamedTuple):
    """For one target, all shaped (column,) but the last two."""

    rest: np.ndarray  # the coefficients of the mean rate with no edges
    unit: np.ndarray  # a large but plausible change in each coefficient
    free: np.ndarray  # false where a coefficient is held at zero
    weight: float  # the unit of an edge's weights
    noise: float  # a weight's typical standard error, from the rates alone


def target_scales(problem: Problem, target: int) -> Scales:
    if problem.whole is not problem:
        whole, places = target_scales(problem.whole, target), problem.places(target)
        return whole._replace(rest=whole.rest[places], unit=whole.unit[places], free=whole.free[places])
    model, columns, link = problem.model, problem.columns, problem.link
    rate, filters = problem.rates[target], problem.filters.for_target(target)
    weight = weight_unit(problem)
    nuisance = 1.0 if filters.nuisance is None else _units(problem, filters.nuisance)
    heard, members = problem.events.counts > 0, pool_members(problem)
    nuisance = nuisance / members(np.ones(heard.size))[:, None]
    levels = np.ones(columns.n_baseline, bool)
    if extra := model.baseline.stand_ins:  # a source that the target always had, or never, needs none
        missed = np.asarray(problem.totals_recipe(target).baseline[-extra:]) / problem.durations[target]
        levels[-extra:] = (missed > 1e-6) & (missed < 1 - 1e-6)
    return Scales(
        rest=columns.join(link.inverse(rate) * model.baseline.flat(), 0.0, 0.0),
        # rate / slope is the change in the predictor that moves the intensity by its own size.
        unit=columns.join(rate / link.slope(rate) / model.baseline.magnitudes(), nuisance, weight),
        free=columns.join(
            levels,
            (members(heard) > 0)[:, None] & (problem.counts[target] > 0),
            np.repeat(problem.allowed[target], columns.n_channels)[:, None],
        ),
        weight=weight,
        noise=weight / np.sqrt(max(problem.counts[target], 1)),
    )


def pool_members(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """Takes a value for each node to one for each source of the nuisance kernel."""
    return np.asarray if problem.model.pools is None else problem.model.pools.__matmul__


def weight_unit(problem: Problem) -> float:
    """The weight at which a typical event has one offspring or, under the exp link, an e-fold effect."""

    def build() -> float:
        units = [_units(problem, kernel) for kernel in _target_kernels(problem)]
        return float(np.median(units) / (mean_factors(problem)[problem.events.counts > 0].mean() or 1.0))

    return problem.remember("weight unit", None, build, always=True)


def offspring(problem: Problem) -> np.ndarray:
    """Extra target events per source event and unit of coefficient, near the mean rates: (target, column)."""
    columns, counts = problem.columns, np.maximum(problem.events.counts, 1)
    causes = columns.join(
        np.inf, pool_members(problem)(counts)[:, None], np.repeat(counts, columns.n_channels)[:, None]
    )
    kernels = problem.filters.kernels
    if all(kernel.additive for kernel in kernels):
        # Of a heavy tail, only what falls within the longest window has been seen.
        areas: list[Any] = [
            k.mass_by(np.array([problem.timeline.horizon]))[0] if k.heavy_tailed else 1.0 for k in kernels
        ]
        slow = areas[0] if columns.n_nuisance else 0.0
        per_event = columns.join(0.0, slow, _by_hop(problem, mean_factors(problem)) * areas[-1])
    else:
        per_event = np.asarray(problem.totals(0))[:, 0] / causes
    return np.outer(problem.link.slope(problem.rates) * np.ones(columns.n_nodes), per_event)


def mean_factors(problem: Problem) -> np.ndarray:
    """The mean mark factor of each node's events: (node, channel)."""
    events, marks = problem.events, problem.model.marks
    if marks is None or events.marks is None:
        return np.ones((events.n_nodes, 1))
    sums = [np.bincount(events.nodes, factor, events.n_nodes) for factor in marks.evaluate(events.marks).T]
    return np.column_stack(sums) / np.maximum(events.counts, 1)[:, None]


def _by_hop(problem: Problem, values: np.ndarray) -> np.ndarray:
    """From (node, mark channel) to (block, 1), each times the number of sites that hear a typical event."""
    own = np.maximum(problem.events.counts, 1)
    others = problem.events.n_trials - 1
    sites = [0 * own + others if hop.is_merged else hop.timeline.events.counts / own for hop in problem.hops]
    return (np.column_stack([np.ones(own.size), *sites])[:, :, None] * values[:, None]).reshape(-1, 1)


def _target_kernels(problem: Problem) -> list[Kernel]:
    kernel = problem.model.kernel
    return [kernel.for_target(target) for target in range(problem.events.n_nodes if kernel.per_target else 1)]


def _units(problem: Problem, kernel: Kernel) -> np.ndarray:
    area, height = kernel.for_sources(0).area_and_height(problem.timeline.horizon)
    return 1 / (height if problem.link.multiplicative else area)


def poisson_information(problem: Problem, target: int) -> np.ndarray:
    """What the events would tell of each edge weight (column,) if all nodes were independent Poisson processes."""
    columns, rate = problem.whole.columns, problem.rates[target]
    area, height = problem.model.kernel.for_target(target).for_sources(0).area_and_height(problem.timeline.horizon)
    causes = _by_hop(problem, problem.events.counts[:, None] * mean_factors(problem) ** 2)
    return columns.join(0.0, 0.0, causes * area * height * problem.link.slope(rate) ** 2 / rate)[problem.places(target)]
