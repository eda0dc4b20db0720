"""The draws that are kept. Each target gets the effort that it needs, and the run ends once the results are precise.

The chains run in batches. After each, a target's effort is set so that it should just reach its goal by the end. The
run is longer than the draws asked for, and is thinned, only if that fails or the hyperparameters fall short. Last, the
summaries are held against the full likelihood. If one fails, it is made anew and all that came before is burn-in.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_hawkes.bayes.gibbs.chains import Chains, Trace
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Sampled, TargetDraws
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named
from bayes_hawkes.bayes.summaries.reduction import LARGE
from bayes_hawkes.bayes.summaries.verdicts import Verdict
from bayes_hawkes.results.diagnostics import SLACK, Goal

_BATCHES = 4  # that make up the draws asked for
_LEAST_EFFORT, _MOST_EFFORT = 0.4, 16.0
_LONGEST = 8  # times the draws
_MOST_WORK = 16  # times that of a run in which nothing lags
_DEAR = 8e7  # in the units of `Sizes.cost`. Only so much more may be spent on a draw, or else half its own cost
_ATTEMPTS = 3


def keep_draws(chains: Chains, prior: SpikeSlab, on_estimate: Callable[[float], Any]) -> Sampled:
    """`on_estimate(iterations)` hears how many more are expected."""
    schedule, everyone = chains.schedule, range(len(chains.tunings))
    for attempts_left in reversed(range(_ATTEMPTS)):
        trace, out_of_reach = _long_enough(chains, on_estimate)
        kept = _thinned(trace, schedule.draws)
        verdicts = chains.review(trace, kept, everyone, most_rows=0)
        due = [target for target, each in verdicts.items() if each.error > LARGE or each.missed]
        cut_off = bool(chains.knots and chains.knots.grid.misses(trace.history["cells"][kept]).any())
        if not (due or cut_off) or out_of_reach or not attempts_left:
            break
        trace = chains.refit_shapes(trace, kept) if cut_off else trace
        chains.review(trace, kept, everyone if cut_off else due, measure=not cut_off)
        chains.run(schedule.warmup // 6 + 1, schedule.draws, 0.3)
    hyperparameters, variables = _named_draws(chains, trace, kept)
    for each in hyperparameters:
        prior = each.record(prior)
    shapes = {label: variables.pop(label) for label in (chains.knots.grid.space.packing.labels if chains.knots else ())}
    failure = (
        f"The draws of {' and '.join(shapes)} crowd into a few of their cells. Raise warmup, or give their values."
    )
    targets = [_recorded(chains, trace, kept, target, verdicts[target]) for target in everyone]
    return Sampled(targets, prior, chains.quadrature_error(), variables, shapes, (failure,) * cut_off, out_of_reach)


def _thinned(trace: Trace, draws: int) -> np.ndarray:
    count = min(len(trace.stats), draws)
    return np.arange(1, count + 1) * len(trace.stats) // count - 1


def _long_enough(chains: Chains, on_estimate: Callable[[float], Any]) -> tuple[Trace, bool]:
    """Also whether the run gave up, as the goal of some target was out of reach.

    If a target's autocorrelation time is c / effort, n iterations have n² / (c Σ 1 / effort) effective draws.
    """
    draws, goal, problem = chains.schedule.draws, Goal.of(chains.schedule), chains.problem
    costs = np.array([each.cost(problem.link, problem.columns) for each in chains.members()]) / chains.efforts
    budget = draws * (costs.sum() + min((_MOST_WORK - 1) * costs.sum(), max(costs.sum() / 2, _DEAR)))
    batch, (work, slowness), traces = -(-draws // _BATCHES), np.zeros((2, costs.size)), list[Trace]()
    length, done, end, shared = batch, 0, draws, 0.0
    while True:
        on_estimate(end - done)
        traces = [Trace.join([*traces, chains.run(length, max(end, done * shared, done + draws / 2) - done)])]
        done, work, slowness = done + length, work + length * chains.efforts, slowness + length / chains.efforts
        kept, left = _thinned(traces[0], draws), budget - costs @ work
        found = [chains.mixing(traces[0], kept, target)[:2] for target in range(costs.size)]
        shortfalls = np.array([goal.shortfall(*each) for each in found])
        judged = chains.shared_mixing(_named_draws(chains, traces[0], kept)[1])
        shared = max(map(goal.for_hyperparameters().shortfall, judged), default=0.0)
        # One batch is too short to give up by.
        beyond = (work * shortfalls > _MOST_EFFORT * _LONGEST * draws) & (done >= draws)
        needed = np.maximum(work * shortfalls, done * shared) - work
        beyond |= (done > batch) & (costs @ np.maximum(needed, 0) > 2 * budget) & (shortfalls > SLACK)
        short = np.array([not goal.nearly_met(*each) for each in found])
        spent = left <= 0 or beyond.any()
        if done >= draws and (spent or done >= _LONGEST * draws or not (short.any() or shared > SLACK)):
            return traces[0], bool(short.any() and spent)
        # The hyperparameters gain only from more iterations, and a short run is a poor guide to how many.
        end = draws if done < draws else int(np.clip(done * min(shared, 2.0), done + batch, _LONGEST * draws))
        efforts = (end - done) / np.maximum(slowness * ((end / done) ** 2 / np.maximum(shortfalls, 1e-3) - 1), 1e-9)
        least = np.maximum(chains.efforts / 2, _LEAST_EFFORT if shared * done < end else 1.0)
        efforts = np.where(beyond, _LEAST_EFFORT, np.clip(efforts, least, np.minimum(3 * chains.efforts, _MOST_EFFORT)))
        # What the budget cannot bear is taken off the efforts over one, in proportion.
        usual, extra = np.minimum(efforts, 1), np.maximum(efforts - 1, 0)
        chains.efforts = usual + extra * np.clip((left / (end - done) - costs @ usual) / max(costs @ extra, 1.0), 0, 1)
        length = batch if done < min(2 * batch, draws - batch) else end - done


def _named_draws(chains: Chains, trace: Trace, kept: np.ndarray) -> tuple[list[Hyperparameter], Named]:
    """The hyperparameters with all their draws as their values, and the variables (chain, draw, ...) that users see."""
    flat = {name: own[kept].swapaxes(0, 1).reshape(-1, *own.shape[2:]) for name, own in trace.history.items()}
    drawn = [replace(k, values={n: flat[n] for n in k.values}) if k.sampled else k for k in chains.now.hyperparameters]
    variables = {name: own for each in drawn if each.sampled for name, own in each.variables().items()}
    if chains.knots:
        variables |= chains.knots.grid.space.shapes(chains.knots.grid.at(flat["cells"]))
    return drawn, {name: own.reshape(-1, kept.size, *own.shape[1:]) for name, own in variables.items()}


def _recorded(chains: Chains, trace: Trace, kept: np.ndarray, target: int, verdict: Verdict) -> TargetDraws:
    (mixing, error, in_doubt), tuning = chains.mixing(trace, kept, target), chains.tunings[target]
    fits, chances, jumps, *by_recording = trace.stats[kept, target].T
    # The interpolation of the features has an error too, which is negligible unless the knots ran out.
    rough = chains.knots.errors[target % len(chains.knots.errors)] if chains.knots else 0.0
    rough = np.hypot(rough, max(verdict.error, 1e-6) * (tuning.error > 0))
    stats = {
        "sweep_accepted": chances > 0,
        "acceptance_rate": jumps,
        "log_likelihood": (fits + np.sum(verdict.constant, dtype=float)).astype(tuning.summary.origin.dtype),
        "thinning": np.full(fits.shape, -(-len(trace.stats) // kept.size), np.int8),
        "restarts": np.tile(chains.restarts[target, :, None].astype(np.int8), kept.size),
        "approximation_error": np.full(fits.shape, rough, np.float32),
    }
    if by_recording:
        stats["log_likelihood"] = np.moveaxis(by_recording, 0, -1) + verdict.constant
    return TargetDraws(trace.of_target(target, kept), stats, mixing, error, in_doubt, verdict.missed)
