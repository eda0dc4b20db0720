"""In a large network of brief edges, correlograms choose each target's candidate sources. This is an approximation.

A nuisance kernel between all pairs is always on, so every move pays for all of it. It is there to keep slow
correlations from passing for edges, and a source with no candidate edge needs no weights of its own for that.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from bayes_hawkes.correlograms.cases import LIKELY
from bayes_hawkes.correlograms.cautions import window_doubts
from bayes_hawkes.correlograms.finding import BLIND, find_network
from bayes_hawkes.correlograms.lags import Lags
from bayes_hawkes.data.grids import node_ticks
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.restricted import Restricted

MOST_NODES = 64  # that are sampled whole
_MOST_NUISANCE = 384  # weights of a target that are affordable, however many nodes they come from
_STEP = 4  # candidates come in multiples of this, so that data sets share programs


def restricted(problem: Problem, workers: Workers) -> tuple[Problem, tuple[str, ...]]:
    """The problem on the candidates alone, if it needs and allows that, and the words that say so."""
    model, columns, events = problem.model, problem.columns, problem.events
    large = columns.n_nodes > MOST_NODES and columns.n_nodes * columns.n_nuisance > _MOST_NUISANCE
    if not large or columns.n_pools or not problem.link.multiplicative or model.unknowns(problem.timeline):
        return problem, ()
    if model.min_z is not None or problem.edges.n_groups > 1 or problem.per_target or problem.exact:
        return problem, ()
    window, step = 3 * float(model.kernel.typical_lags(1).max()), float(node_ticks(problem.timeline).min())
    if any(window_doubts(events, window, step)):
        return problem, ()
    estimates = find_network(problem.timeline, Lags.for_window(window, step, BLIND * window), workers)[0].estimates
    chances = np.where(np.eye(columns.n_nodes, dtype=bool), 2.0, np.where(problem.allowed, estimates.probability, -1.0))
    count = _STEP * -(-(chances > LIKELY).sum(axis=1).max() // _STEP)
    if count >= columns.n_nodes - 1:
        return problem, ()
    ranked = np.argsort(-chances, axis=1, kind="stable")
    words = (
        f"As an approximation, each target had edges only from itself and from the {count - 1} sources that pairwise "
        f"found likeliest, with a window of {events._clock.lag(window)}. All others have a probability of zero here, "
        f"and of at most {np.take_along_axis(chances, ranked[:, count:], axis=1).max():.2g} there."
    )
    return Restricted(problem, ranked[:, : count + 1]), (words,)


def holders(problem: Problem) -> Int[np.ndarray, "target source"] | None:
    """The source under which each one's nuisance weights are kept, or None if every source has its own."""
    if not isinstance(problem, Restricted):
        return None
    kept_under = np.repeat(problem.ranked[:, -1:], len(problem.ranked), axis=1)
    np.put_along_axis(kept_under, problem.ranked, problem.ranked, axis=1)
    return kept_under


def in_whole(problem: Problem, target: int, draws: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Draws in the whole problem's columns. Nuisance weights that sources share stand once, under their holder."""
    if problem.whole is problem:
        return draws
    places = problem.places(target).astype(draws.indices.dtype)
    shape = (draws.shape[0], problem.whole.columns.size)
    return scipy.sparse.csr_array((draws.data, places[draws.indices], draws.indptr), shape).sorted_indices()
