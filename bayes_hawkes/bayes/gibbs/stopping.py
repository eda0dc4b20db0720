"""The draws that are kept. Chains run on until what is reported has a small Monte Carlo error, and no further.

They run in *batches* of a quarter of the draws, and the last four are kept. After a batch, a target that falls short is
tuned again and thinned more, and hyperparameters that fall short get more rounds. Whatever came before a restart, a
missed edge or a new grid for the shape is burn-in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bayes_hawkes.bayes.diagnostics import Goal, Mixing, hyperparameter_mixing, reported_mixing
from bayes_hawkes.bayes.gibbs.burn_in import regridded
from bayes_hawkes.bayes.gibbs.chains import absent, missed_sources, restarted, tuned
from bayes_hawkes.bayes.gibbs.course import Chains, Given
from bayes_hawkes.bayes.gibbs.iteration import Stats
from bayes_hawkes.bayes.gibbs.rounds import SHORTEST_ROUND, Gibbs, History, State, joined, least_thinning, named_draws
from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.bayes.runs import Schedule, TargetDraws
from bayes_hawkes.likelihood.floors import target_floors
from bayes_hawkes.likelihood.problem import Problem

KEPT = 4  # batches
_MOST_BATCHES = 12
_MOST_THINNING = 16  # a target that needs more has a problem that time will not mend, and warns
_OUT_OF_REACH = 4  # times that. A run that is already long, and would need so much, is not made longer
_ROUND, _SHAPE_ROUND = 25, 5  # draws in a round, at first. A shape has a new value only once a round


class Batch(NamedTuple):
    """Of one target."""

    draws: scipy.sparse.csr_array  # (chain · draw, column)
    stats: dict[str, np.ndarray]  # each (chain, draw)


class Record(NamedTuple):
    """Of one target."""

    batches: tuple[Batch, ...] = ()  # the last few
    unchanged: int = 0  # batches since its thinning was raised
    settled: int = 0  # batches since its burn-in
    stuck: bool = False  # whether its goal is out of reach
    finished: bool = False
    result: TargetDraws | None = None


def keep_draws(
    gibbs: Gibbs, state: State, plan: Callable[[float], Any] = float, only_hyperparameters: bool = False
) -> tuple[State, list[TargetDraws], History]:
    """`plan` hears how many iterations are expected to follow."""
    schedule, size = gibbs.schedule, -(-gibbs.schedule.draws // KEPT)
    length = SHORTEST_ROUND if gibbs.problem.columns.selects_basis else _ROUND if state.grid is None else _SHAPE_ROUND
    rounds, most_rounds = max(size // length, 1), size * _MOST_THINNING // SHORTEST_ROUND
    records, histories, unchanged, settled = [Record()] * len(state.chains), list[History](), 0, 0
    for left in reversed(range(_MOST_BATCHES)):
        least = least_thinning(rounds, size) if state.coupled else 1
        behind = min(settled, unchanged or 0, *(each.settled for each in records))
        plan(max(KEPT - behind, 1) * size * sum(max(each.thinning, least) for each in state.chains))
        state, traces, history = gibbs.run(state, size, rounds)
        history = gibbs.refreshed(state, traces, history) if state.coupled else history
        histories, unchanged, settled = [*histories, history][-KEPT:], unchanged + 1, settled + 1
        review = partial(_reviewed, schedule=schedule, least=least, left=left, lenient=only_hyperparameters)
        chains, records = map(list, zip(*gibbs.each(review, state, state.chains, traces, records), strict=True))
        state, finished = state._replace(chains=chains), settled >= KEPT
        if state.grid is not None and left >= KEPT:
            grid = state.grid.refitted(joined(histories)["cells"])
            if grid != state.grid:
                state, histories, unchanged, settled = regridded(state, grid), [], 0, 0
                continue
        if state.coupled:
            goal = Goal.of(schedule).for_hyperparameters()
            spent = rounds >= most_rounds or any(each.stuck for each in records)
            finished = finished and (goal.met(_worst_mixing(state, histories)) or (spent and unchanged >= KEPT))
            recent = histories[-unchanged:]
            shortfall = goal.shortfall(_worst_mixing(state, recent), len(recent) / KEPT)
            growth = max(size // SHORTEST_ROUND // rounds, 2)  # more rounds cost little until they lengthen the run
            # One batch gives a poor estimate, which is trusted only while batches are short.
            if not finished and not spent and shortfall > 1 and (unchanged > 1 or least == 1):
                rounds, unchanged = min(int(np.ceil(rounds * np.clip(shortfall, 1.3, growth))), most_rounds), 0
        if finished and all(each.finished for each in records):
            break
    history = {name: own[:, -schedule.draws :] for name, own in joined(histories).items()}
    return state, [each.result for each in records if each.result is not None], history


def _worst_mixing(state: State, histories: list[History]) -> Mixing:
    judged = [each for *_, each in hyperparameter_mixing(named_draws(state, joined(histories))[1])]
    r_hat, ess = np.array([Mixing(1.0, np.inf), *judged]).T
    return Mixing(r_hat.max(), ess.min())


def _reviewed(
    problem: Problem,
    index: int,
    given: Given,
    chains: Chains,
    trace: Trace,
    record: Record,
    schedule: Schedule,
    least: int,
    left: int,
    lenient: bool,
) -> tuple[Chains, Record]:
    """After a batch, with so many `left` at most, in which the rounds made the thinning `least` or more."""
    thinning, goal, shape = max(chains.thinning, least), Goal.of(schedule), trace.draws.shape
    stats = dict(zip(Stats._fields, trace.stats, strict=True))
    stats |= {"sweep_accepted": stats["sweep_accepted"] > 0, "thinning": np.full(shape[:2], thinning, np.int8)}
    batches = (*record.batches, Batch(scipy.sparse.csr_array(trace.draws.reshape(-1, shape[2])), stats))[-KEPT:]
    record = Record(batches, record.unchanged + 1, record.settled + 1, record.stuck, lenient, record.result)
    if lenient:
        return chains, record

    def recent_draws(count: int) -> np.ndarray:
        return np.hstack([each.draws.toarray().reshape(shape) for each in batches[-count:]])[:, -schedule.draws :]

    def diagnosed(count: int) -> TargetDraws:
        draws = recent_draws(count)
        own = {name: np.hstack([each.stats[name] for each in batches[-count:]])[:, -schedule.draws :] for name in stats}
        own["restarts"] = np.tile(chains.restarts.astype(np.int8)[:, None], draws.shape[1])
        floors = target_floors(problem, index, draws.mean(axis=(0, 1), dtype=float))
        found, error, in_doubt = reported_mixing(problem.columns, draws, floors, own["log_likelihood"])
        in_doubt = tuple(problem.sources(index)[list(in_doubt)].tolist())
        return TargetDraws.of(draws, own, found)._replace(probability_error=error, in_doubt=in_doubt)

    lacked, whole, spent = None, None, record.stuck or chains.thinning >= _MOST_THINNING
    if record.settled >= KEPT or not left:
        whole = diagnosed(KEPT)
        finished = goal.met(whole.mixing, whole.probability_error) or (spent and record.unchanged >= KEPT)
        lacked = absent(problem, index, given, chains, trace)
        whole = whole._replace(missed=tuple(missed_sources(problem, index, given, chains, trace, lacked).tolist()))
        record = record._replace(finished=finished, result=whole)
    if left >= KEPT:
        moved, own = restarted(chains, trace)
        if (whole and whole.missed) or (moved.restarts != chains.restarts).any():
            lacked = lacked or absent(problem, index, given, chains, trace)
            return tuned(problem, index, given, moved, own, lacked, 2.0), Record(batches, result=record.result)
    if record.finished or spent:
        return chains, record
    count = min(record.unchanged, KEPT)
    recent = whole if whole and count == KEPT else diagnosed(count)
    if (shortfall := goal.shortfall(recent.mixing, count / KEPT, recent.probability_error)) <= 1:
        return chains, record
    # A small ESS is itself a poor estimate, so a long run grows on the evidence of two batches, and at most threefold.
    if record.unchanged > (thinning > 1):
        if thinning > _OUT_OF_REACH and thinning * shortfall > _OUT_OF_REACH * _MOST_THINNING:
            return chains, record._replace(stuck=True)
        chains = chains._replace(thinning=min(int(np.ceil(thinning * min(shortfall, 3))), _MOST_THINNING))
        record = record._replace(unchanged=0)
    # The surrogate serves only near the draws that it is fitted to, so it gets all those since burn-in.
    trace = trace._replace(draws=recent_draws(record.settled))
    return tuned(problem, index, given, chains, trace, lacked, 2.0), record
