"""Natural sizes of the coefficients, which make every default free of the unit of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.terms.base import Term


class Scales(NamedTuple):
    """For one target, all shaped (column,) but the last two."""

    rest: np.ndarray  # the coefficients of the mean rate with no edges
    unit: np.ndarray  # a large but plausible change in each coefficient
    free: np.ndarray  # false where a coefficient is held at zero
    weight: float  # the unit of an edge's weights
    noise: float  # a weight's typical standard error, from the rates alone

    @property
    def ridge(self) -> np.ndarray:
        """The precisions of a faint normal prior, two units wide, which keeps a fit finite and unique."""
        return 0.25 / self.unit**2


def target_scales(problem: Problem, target: int) -> Scales:
    if problem.whole is not problem:
        whole, places = target_scales(problem.whole, target), problem.places(target)
        return whole._replace(rest=whole.rest[places], unit=whole.unit[places], free=whole.free[places])
    model, columns, link = problem.model, problem.columns, problem.link
    rate, weight, heard = problem.rates[target], weight_unit(problem), problem.events.counts > 0
    always_on = _for_always_on(problem, lambda kernel: _units(problem, kernel.for_target(target)))
    always_on = always_on / _by_source(problem, np.ones(heard.size))
    levels = np.ones(columns.n_baseline, bool)
    if extra := model.baseline.stand_ins:  # a source that the target always had, or never, needs none
        missed = np.asarray(problem.totals_recipe(target).baseline[-extra:]) / problem.durations[target]
        levels[-extra:] = (missed > 1e-6) & (missed < 1 - 1e-6)
    return Scales(
        rest=columns.join(link.inverse(rate) * model.baseline.flat(), 0.0, 0.0),
        # rate / slope is the change in the predictor that moves the intensity by its own size.
        unit=columns.join(rate / link.slope(rate) / model.baseline.magnitudes(), always_on, weight),
        free=columns.join(
            levels,
            (_by_source(problem, heard) > 0) & (problem.counts[target] > 0),
            np.repeat(problem.allowed[target], columns.n_channels)[:, None],
        ),
        weight=weight,
        noise=weight / np.sqrt(max(problem.counts[target], 1)),
    )


def memberships(problem: Problem) -> Float[np.ndarray, "source node"] | None:
    """How much a typical event of each node counts in each always-on source; None if those are just the nodes."""

    def build() -> np.ndarray | None:
        terms, n_nodes = problem.terms[:-1], problem.events.n_nodes
        if not problem.columns.n_pools and all(term.marks is None for term in terms):
            return None
        members = [np.eye(n_nodes) if term.pools is None else term.pools for term in terms]
        return np.vstack([each * mean_factors(problem, term).T for each, term in zip(members, terms, strict=True)])

    return problem.remember("memberships", None, build, always=True)


def _by_source(problem: Problem, values: Float[np.ndarray, " node"]) -> Float[np.ndarray, "source 1"]:
    return (values if (members := memberships(problem)) is None else members @ values)[:, None]


def _for_always_on(problem: Problem, value: Callable[[Kernel], Any]) -> Any:
    """Something of each always-on term's kernel, which broadcasts to (source, basis)."""
    n_nodes, terms = problem.events.n_nodes, problem.terms[:-1]
    rows = [np.full((term.n_sources(n_nodes), term.kernel.n_basis), value(term.kernel)) for term in terms]
    return np.vstack(rows) if rows else 1.0


def weight_unit(problem: Problem) -> float:
    """The weight at which a typical event has one offspring or, under the exp link, an e-fold effect."""

    def build() -> float:
        kernel = problem.edges.kernel
        units = [
            _units(problem, kernel.for_target(k)) for k in range(problem.events.n_nodes if kernel.per_target else 1)
        ]
        return float(np.median(units) / (mean_factors(problem, problem.edges)[problem.events.counts > 0].mean() or 1.0))

    return problem.remember("weight unit", None, build, always=True)


def offspring(problem: Problem) -> np.ndarray:
    """Extra target events per source event and unit of coefficient, near the mean rates: (target, column)."""
    columns, counts = problem.columns, np.maximum(problem.events.counts, 1)

    def area(kernel: Kernel) -> Any:
        """Of a heavy tail, only what falls within the longest window has been seen."""
        return kernel.mass_by(np.array([problem.timeline.horizon]))[0] if kernel.heavy_tailed else 1.0

    if all(term.kernel.additive for term in problem.terms):
        edges = _by_block(problem, mean_factors(problem, problem.edges)) * area(problem.edges.kernel)
        per_event = columns.join(0.0, _for_always_on(problem, area), edges)
    else:
        causes = columns.join(np.inf, _by_source(problem, counts), np.repeat(counts, columns.n_channels)[:, None])
        per_event = np.asarray(problem.totals(0))[:, 0] / causes
    return np.outer(problem.link.slope(problem.rates) * np.ones(columns.n_nodes), per_event)


def mean_factors(problem: Problem, term: Term) -> np.ndarray:
    """The mean mark factor of each node's events: (node, channel)."""
    events = problem.events
    if term.marks is None or events.marks is None:
        return np.ones((events.n_nodes, 1))
    sums = [np.bincount(events.nodes, factor, events.n_nodes) for factor in term.factors(events).T]
    return np.column_stack(sums) / np.maximum(events.counts, 1)[:, None]


def _by_block(problem: Problem, values: np.ndarray) -> np.ndarray:
    """From (node, mark channel) to (block, 1), each times how often a typical event is heard."""
    return (problem.edges.copies(problem.timeline)[:, :, None] * values[:, None]).reshape(-1, 1)


def _units(problem: Problem, kernel: Kernel) -> np.ndarray:
    area, height = kernel.for_sources(0).area_and_height(problem.timeline.horizon)
    return 1 / (height if problem.link.multiplicative else area)


def poisson_information(problem: Problem, target: int) -> np.ndarray:
    """What the events would tell of each edge weight (column,) if all nodes were independent Poisson processes."""
    columns, rate = problem.whole.columns, problem.rates[target]
    area, height = problem.model.kernel.for_target(target).for_sources(0).area_and_height(problem.timeline.horizon)
    causes = _by_block(problem, problem.events.counts[:, None] * mean_factors(problem, problem.edges) ** 2)
    return columns.join(0.0, 0.0, causes * area * height * problem.link.slope(rate) ** 2 / rate)[problem.places(target)]
