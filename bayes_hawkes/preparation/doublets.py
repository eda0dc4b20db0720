"""Events that were logged twice, a moment apart. A kernel with one learned time scale would spend it on them."""

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.inspection import own_gaps, without_repeats
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.optimize.stepwise import stepwise
from bayes_hawkes.optimize.subset import Subsets
from bayes_hawkes.selection.evidence import CLEAR
from bayes_hawkes.shapes.search import learn_shapes

_FEWEST, _MOST_SHARE = 10, 0.25  # of the events
_APART = 10.0  # the ratio of lags that are on different time scales


def without_doublets(events: Events, model: Hawkes, workers: Workers) -> Events:
    """They are dropped only if they take the learned time scale, and if slower edges show without them."""
    if not (lag := _longest_lag(events)):
        return events
    fewer = without_repeats(events, np.full(events.n_nodes, lag), np.zeros(events.n_nodes))

    def found(events: Events) -> tuple[float, np.ndarray]:
        """The learned lag, and the clear edges (target, source)."""
        local = Workers(workers.precision, workers.devices)
        with local.context():
            problem = learn_shapes(Problem(events, model), local, sparse=True).problem
            edges = np.array(local.map(_clear_sources, problem))
        return float(np.median(problem.model.kernel.typical_lags(events.n_nodes))), edges

    learned, edges = found(events)
    if learned > _APART * lag or edges.sum() > edges.trace():
        return events
    learned, edges = found(fewer)
    return fewer if learned > _APART * lag and edges.any() else events


def _clear_sources(problem: Problem, target: int) -> np.ndarray:
    columns = problem.columns
    if not problem.counts[target]:
        return np.zeros(columns.n_nodes, bool)
    subsets = Subsets.of(problem, target, target_scales(problem, target))
    z = stepwise(problem, target, subsets, np.arange(columns.n_always_on))[1]
    return (columns.by_edge(z) > CLEAR).any(axis=(1, 2))


def _longest_lag(events: Events) -> float:
    """Of a few gaps within nodes that are far too short for chance, with hardly any a little longer; or zero."""
    gaps = np.sort(own_gaps(events)[0])
    gaps = gaps[gaps > 0]
    shortest = gaps[_FEWEST - 1 : int(_MOST_SHARE * len(events))]
    shortest = shortest[np.isfinite(shortest)][:: max(shortest.size // 1000, 1)]
    counts, further = (np.searchsorted(gaps, factor * shortest, side="right") for factor in (1.01, _APART))
    # Under chance, ten times the lag holds ten times the gaps.
    apart = np.flatnonzero(further < 3 * counts)
    return float(1.01 * shortest[apart[np.argmin(further[apart] / counts[apart])]]) if apart.size else 0.0
