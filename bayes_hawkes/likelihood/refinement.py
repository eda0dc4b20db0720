"""A finer quadrature than memory could hold.

A condensed rule reads only the compensator and its gradient off a fine one. So further samples of the time are made
one after another, each between the points of those before it, and only those few numbers are kept of each.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.stats
from jaxtyping import Float

from bayes_hawkes._arrays import pad
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import FIRST_FINENESS, QUADRATURE_GOAL, Level, moments

_MOST_SAMPLES = 64
_AT_ONCE = 8  # targets in one product with a rule's features

Moments = Float[np.ndarray, "target column+1"]


def corrections(
    problem: Problem,
    workers: Workers,
    points: Float[np.ndarray, "target column"],
    in_errors: Sequence[Callable[[np.ndarray], float]],
) -> tuple[Moments, Float[np.ndarray, " target"]]:
    """Each target's `Level.correction` at its point, and the error that is left, in standard errors.

    `in_errors[target](change)` says how far a change in the gradient moves any edge's weight.
    """
    size = problem.fine_size(FIRST_FINENESS)
    affordable = int(problem.rule_bytes) // (16 * size * problem.whole.columns.size)
    # Each doubling of van der Corput's sequence puts its points halfway between the earlier ones.
    shifts = scipy.stats.qmc.Halton(1, scramble=False).random(_MOST_SAMPLES)[:, 0]
    found: list[Moments] = []
    for count in 2 ** np.arange(1, np.log2(_MOST_SAMPLES) + 1, dtype=int):
        new = shifts[len(found) : count]
        shares = np.array_split(new, np.clip(affordable, 1, min(len(new), len(points))))
        parts = workers.map(partial(_moments, points=points), problem, shares, targets=range(len(shares)))
        found += [each for part in parts for each in part]
        earlier, later = np.reshape(found, (2, -1, *found[0].shape)).mean(axis=1)
        errors = np.array([in_errors[target](each[:-1] / 2) for target, each in enumerate(earlier - later)])
        if errors.max() < QUADRATURE_GOAL:
            break
    return (earlier + later) / 2 - found[0], errors


def _moments(problem: Problem, _: int, shifts: np.ndarray, points: np.ndarray) -> list[Moments]:
    """Under the rule of each shift, of which zero is the one that is kept. Targets share a rule where they can."""
    whole, found = problem.whole, np.zeros((len(shifts), len(points), problem.columns.size + 1))
    kinds = np.array([k if problem.filters.per_target else problem.timeline.group(k) for k in range(len(points))])
    for place, kind in np.ndindex(len(shifts), kinds.max() + 1):
        stop_if_interrupted()
        if not (members := np.flatnonzero(kinds == kind)).size:
            continue
        size, shift = problem.fine_size(FIRST_FINENESS), shifts[place]
        rule = whole.whole_rule(members[0], size, shift) if shift else whole.rule(members[0], Level(FIRST_FINENESS))
        for few in np.split(members, range(_AT_ONCE, members.size, _AT_ONCE)):
            own = pad(np.array([problem.in_whole(target, points[target]) for target in few]), _AT_ONCE)
            values = np.asarray(quickly_compiled(moments)(problem.link, rule.features, rule.widths, own))
            for target, each in zip(few, values, strict=False):
                found[place, target] = np.append(problem.from_whole(target, each[:-1]), each[-1])
        del rule  # before the next is built
    return list(found)
