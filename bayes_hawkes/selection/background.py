"""Which baselines and pooled time scales the events need, by stepwise selection over all screened targets."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.baselines import Baseline
from bayes_hawkes.optimize.subset import Chosen, SubsetFit
from bayes_hawkes.selection.screen import PRICE_EACH, Screened

_PRICE_ONCE = 6.0  # nats. With the price of each coefficient, a useless part has to be many deviations out to pass
_MOST_TARGETS = 16
_TRIED = 3  # of the most promising terms are fitted in each round, as the promise is only a quadratic's


class Term(NamedTuple):
    """A baseline, or one pool at one time scale. Those of one family replace each other."""

    family: object
    columns: Chosen
    baseline: Baseline | None = None
    pool: int = -1
    scale: int = -1


def terms(problem: Problem) -> list[Term]:
    """Those of a candidate model, but for its constant. Within a family they grow."""
    columns, found, first = problem.columns, [], 1
    for part in problem.model.baseline.terms[1:]:
        found.append(Term(part.resized(2), first + np.arange(part.n_basis), part))
        first += part.n_basis
    for place, (pool, scale) in enumerate(np.ndindex(columns.n_pools, columns.n_nuisance)):
        found.append(Term((pool, scale), np.array([columns.n_baseline + place]), None, pool, scale))
    return found


def _always(problem: Problem) -> Chosen:
    """The constant, and the levels that stand in for unwatched sources."""
    return np.append(
        0, np.arange(problem.columns.n_baseline)[problem.columns.n_baseline - problem.model.baseline.stand_ins :]
    )


def richest(problem: Problem) -> Chosen:
    """The columns of the constant and of the largest term of each family."""
    return np.concatenate([_always(problem), *{term.family: term.columns for term in terms(problem)}.values()])


def select_background(problem: Problem, screens: Sequence[Screened], workers: Workers) -> tuple[list[Term], float]:
    """The terms worth their price, with each target's edges refitted. Also the nats that they gain."""
    screens = sorted(screens, key=lambda each: -problem.counts[each.node])
    screens = screens[:: -(-len(screens) // _MOST_TARGETS)]
    lead, candidates = problem.columns.n_always_on, terms(problem)

    def price(chosen: list[Term]) -> float:
        return sum(_PRICE_ONCE + PRICE_EACH * len(screens) * max(term.columns.size - 1, 1) for term in chosen)

    def fitted(chosen: list[Term], starts: Sequence[SubsetFit | None]) -> tuple[float, list[Term], list[SubsetFit]]:
        always_on = np.concatenate([_always(problem), *(term.columns for term in chosen)])
        wanted = [np.append(always_on, lead + np.arange(each.chosen.size)) for each in screens]
        fits = workers.run(
            [partial(s.subsets.fit, w, start) for s, w, start in zip(screens, wanted, starts, strict=True)]
        )
        return sum(fit.gain for fit in fits) - price(chosen), chosen, fits

    def joined(term: Term) -> list[Term]:
        return [*(other for other in chosen if other.family != term.family), term]

    def promise(term: Term) -> float:
        gain = sum(each.subsets.promise(fit, term.columns) for each, fit in zip(screens, fits, strict=True))
        return gain - price(joined(term)) + price(chosen)

    plain, chosen, fits = fitted([], [None] * len(screens))
    value = plain
    while True:
        others = [term for term in candidates if all(term is not other for other in chosen)]
        promises = np.array(workers.run([partial(promise, term) for term in others]))
        options = [joined(others[place]) for place in np.argsort(-promises)[:_TRIED] if promises[place] > 0]
        best = max((fitted(option, fits) for option in options), key=lambda trial: trial[0], default=None)
        if best is None or best[0] <= value + 1:  # then a later term may have made an earlier one needless
            fewer = ([other for other in chosen if other is not term] for term in chosen[:-1])
            best = max((fitted(option, fits) for option in fewer), key=lambda trial: trial[0], default=None)
        if best is None or best[0] <= value + 1:
            return chosen, value + price(chosen) - plain
        value, chosen, fits = best
