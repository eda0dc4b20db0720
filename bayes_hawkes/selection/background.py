"""Which baselines and pooled time scales the events need, by stepwise selection over all screened targets."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_hawkes._arrays import pad
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.baselines import Baseline
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.optimize.subset import Chosen, SubsetFit
from bayes_hawkes.selection.screen import PRICE_EACH, Screened

_PRICE_ONCE = 6.0  # nats. With the price of each coefficient, a useless part has to be many deviations out to pass
_MOST_TARGETS = 16
_TRIED = 3  # of the most promising options are fitted in each round, as the promise is only a quadratic's


class Option(NamedTuple):
    """A baseline, or one pool at one time scale. Those of one family replace each other."""

    family: object
    columns: Chosen
    baseline: Baseline | None = None
    pool: int = -1
    scale: int = -1


def _given_terms(problem: Problem, given: Hawkes) -> tuple[Baseline, ...]:
    """The terms that a candidate's baseline begins with, which always stay: the user's, or else a constant."""
    return problem.model.baseline.terms[: len(given.baseline.terms) if given.baseline else 1]


def flat(problem: Problem, given: Hawkes) -> np.ndarray:
    """The coefficients (column,) with which those terms alone are the constant one."""
    terms = _given_terms(problem, given)
    return pad(np.concatenate([term.flat() for term in terms]) / len(terms), problem.columns.size)


def _options(problem: Problem, given: Hawkes) -> list[Option]:
    """Within a family they grow."""
    columns, found, kept = problem.columns, [], _given_terms(problem, given)
    first = sum(term.n_basis for term in kept)
    for part in problem.model.baseline.terms[len(kept) :]:
        found.append(Option(part.resized(2) or first, first + np.arange(part.n_basis), part))
        first += part.n_basis
    for place, (pool, scale) in enumerate(np.ndindex(columns.n_pools, columns.n_nuisance * (given.nuisance is None))):
        found.append(Option((pool, scale), np.array([columns.n_baseline + place]), None, pool, scale))
    return found


def _always(problem: Problem, given: Hawkes) -> Chosen:
    """The always-on columns that are not in question: those given, and the levels for unwatched sources."""
    optional = [column for option in _options(problem, given) for column in option.columns]
    return np.delete(np.arange(problem.columns.n_always_on), optional)


def richest(problem: Problem, given: Hawkes) -> Chosen:
    """Those columns, and the ones of the largest option of each family."""
    largest = {option.family: option.columns for option in _options(problem, given)}
    return np.concatenate([_always(problem, given), *largest.values()])


def select_background(
    problem: Problem, screens: Sequence[Screened], given: Hawkes, workers: Workers
) -> tuple[list[Option], float]:
    """The options worth their price, with each target's edges refitted. Also the nats that they gain."""
    screens = sorted(screens, key=lambda each: -problem.counts[each.node])
    screens = screens[:: -(-len(screens) // _MOST_TARGETS)]
    lead, always, candidates = problem.columns.n_always_on, _always(problem, given), _options(problem, given)

    def price(chosen: list[Option]) -> float:
        return sum(_PRICE_ONCE + PRICE_EACH * len(screens) * max(option.columns.size - 1, 1) for option in chosen)

    def fitted(chosen: list[Option], starts: Sequence[SubsetFit | None]) -> tuple[float, list[Option], list[SubsetFit]]:
        always_on = np.concatenate([always, *(option.columns for option in chosen)])
        wanted = [np.append(always_on, lead + np.arange(each.chosen.size)) for each in screens]
        fits = workers.run(
            [partial(s.subsets.fit, w, start) for s, w, start in zip(screens, wanted, starts, strict=True)]
        )
        return sum(fit.gain for fit in fits) - price(chosen), chosen, fits

    def joined(option: Option) -> list[Option]:
        return [*(other for other in chosen if other.family != option.family), option]

    plain, chosen, fits = fitted([], [None] * len(screens))
    value = plain
    while True:
        others = [option for option in candidates if all(option is not other for other in chosen)]
        tried = [option.columns for option in others]
        gains = workers.run([partial(s.subsets.promises, fit, tried) for s, fit in zip(screens, fits, strict=True)])
        promises = np.sum(gains, axis=0) - [price(joined(option)) - price(chosen) for option in others]
        larger = [joined(others[place]) for place in np.argsort(-promises)[:_TRIED] if promises[place] > 0]
        best = max((fitted(each, fits) for each in larger), key=lambda trial: trial[0], default=None)
        if best is None or best[0] <= value + 1:  # then a later option may have made an earlier one needless
            fewer = ([other for other in chosen if other is not option] for option in chosen[:-1])
            best = max((fitted(each, fits) for each in fewer), key=lambda trial: trial[0], default=None)
        if best is None or best[0] <= value + 1:
            return chosen, value + price(chosen) - plain
        value, chosen, fits = best
