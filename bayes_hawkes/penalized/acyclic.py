"""The best network without directed cycles, by branch and bound over the targets' own fits."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import scipy.sparse.csgraph

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.penalized.task import Estimator, Outcome, Task, fit_tasks

Bans = tuple[frozenset[int], ...]  # for each target, the sources that it may not have

_BRANCHINGS = 300


def remove_cycles(
    problem: Problem, estimator: Estimator, workers: Workers, unconstrained: Sequence[Outcome]
) -> tuple[list[Outcome], bool]:
    """The targets' fits, and whether the search was complete.

    An acyclic network lacks some edge of every cycle, so we branch on which one. A ban cannot lower
    a convex objective: the first acyclic network met in best-first order is then the global optimum.
    """
    task = cache(lambda index: Task(problem, index, estimator))

    @cache
    def fitted(index: int, banned: frozenset[int]) -> Outcome:
        if not banned:
            return unconstrained[index]
        with workers.context(index):
            return fit_tasks([task(index)], banned)[0]

    def fits(bans: Bans) -> list[Outcome]:
        return list(itertools.starmap(fitted, enumerate(bans)))

    def score(bans: Bans) -> float:
        return sum(outcome.score for outcome in fits(bans))

    def branches(bans: Bans) -> list[Bans]:
        weights = problem.columns.by_edge(np.array([outcome.coefficients for outcome in fits(bans)]))
        bar.update()
        cycle = find_cycle(np.abs(weights).sum(axis=(2, 3)))
        return [(*bans[:target], bans[target] | {source}, *bans[target + 1 :]) for target, source in cycle]

    with workers.bar(None, "Removing cycles", "cycle") as bar:
        bans, complete = _search((frozenset(),) * len(unconstrained), score, branches)
        if not complete:
            bans = min(bans, _only_backward(problem, fits(bans)), key=score)
    return fits(bans), complete


def _search(root: Bans, score: Callable[[Bans], float], branches: Callable[[Bans], list[Bans]]) -> tuple[Bans, bool]:
    queue, seen = [(0.0, 0, root)], {root}
    for _ in range(_BRANCHINGS):
        bans = heapq.heappop(queue)[2]
        if not (children := branches(bans)):
            return bans, True
        for child in children:
            if child not in seen:
                seen.add(child)
                heapq.heappush(queue, (score(child), len(seen), child))
    bans = queue[0][2]
    while children := branches(bans):  # greedy from here
        bans = min(children, key=score)
    return bans, False


def _only_backward(problem: Problem, outcomes: Sequence[Outcome]) -> Bans:
    """Bans of only those sources that are no higher in the network, which frees needless greedy ones."""
    edges = problem.columns.by_edge(np.array([outcome.coefficients for outcome in outcomes])).any(axis=(2, 3))
    np.fill_diagonal(edges, False)
    depth = np.zeros(len(edges))
    for _ in edges:
        depth = np.where(edges, depth + 1, 0).max(axis=1)
    return tuple(frozenset(np.flatnonzero(depth >= own).tolist()) - {node} for node, own in enumerate(depth))


def find_cycle(sizes: np.ndarray) -> list[tuple[int, int]]:
    """The (target, source) edges of a cycle between nodes, or none: of the shortest, the strongest.

    Args:
        sizes: (target, source), zero where there is no edge.
    """
    present = (sizes > 0) & ~np.eye(len(sizes), dtype=bool)
    if not present.any():
        return []
    # The sizes only break ties, so that the order of the nodes does not.
    lengths = np.where(present, 1 - sizes / (2 * len(sizes) * sizes.max()), 0.0)
    distances, before = scipy.sparse.csgraph.dijkstra(lengths, return_predecessors=True)
    around = np.where(present, lengths + distances.T, np.inf)
    if np.isinf(around.min()):
        return []
    node, source = map(int, np.unravel_index(around.argmin(), around.shape))
    cycle = [(node, source)]
    while node != source:
        cycle.append((int(before[source, node]), node))
        node = cycle[-1][0]
    return cycle
