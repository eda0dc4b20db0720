"""The draws that are kept. Each target gets the effort that it needs, and the run ends when what is reported is precise.

The chains run in batches. After each, a target's effort is set so that it should just reach its goal by the end. The
run is longer than the draws asked for, and is thinned, only if that fails or the hyperparameters fall short. Last, the
summaries are held against the full likelihood. If one fails, it is made anew and all that came before is burn-in.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_hawkes.bayes.diagnostics import SLACK, Goal, Mixing, hyperparameter_mixing, reported_mixing
from bayes_hawkes.bayes.gibbs.burn_in import DEBUG, NEGLIGIBLE, in_errors, regridded, renewed
from bayes_hawkes.bayes.gibbs.chains import Chains, Sampler, Trace
from bayes_hawkes.bayes.gibbs.review import Verdict
from bayes_hawkes.bayes.runs import TargetDraws
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named

_BATCHES = 4  # that make up the draws asked for
_LEAST_EFFORT, _MOST_EFFORT = 0.5, 16.0
_MOST_WORK = 4.0  # times that of a run in which no target lags
_LONGEST = 12  # times the draws


def keep_draws(
    sampler: Sampler, chains: Chains, on_estimate: Callable[[float], Any]
) -> tuple[Sampler, Chains, list[TargetDraws], Named]:
    """`on_estimate(iterations)` is told how many more are expected, for the progress bar."""
    schedule, everyone = sampler.schedule, np.arange(len(sampler.tunings))
    budget = _MOST_WORK * schedule.draws * max(sampler.costs(chains).sum(), 8e6)
    while True:
        chains, trace, found, budget = _long_enough(sampler, chains, budget, on_estimate)
        kept = thinned(len(trace.stats), schedule.draws)
        fixes = [each.level.correction for each in sampler.tunings]
        verdicts = renewed(sampler, chains, trace, kept, everyone, True, fixes, remake=False)[2]
        DEBUG("final", sampler, chains, trace, verdicts)
        due = np.array([k for k, each in verdicts.items() if each.error > 2 * NEGLIGIBLE or each.missed], int)
        cut_off = sampler.grid is not None and sampler.grid.cuts_off(trace.history["cells"])
        if not (due.size or cut_off) or budget < schedule.draws * (sampler.costs(chains) * chains.efforts).sum():
            break
        if cut_off:
            (sampler, chains, trace), due = regridded(sampler, chains, trace, kept), everyone
        sampler, chains, _ = renewed(sampler, chains, trace, kept, due, not cut_off, fixes)
        chains, _ = sampler.run(chains, max(schedule.warmup // 6, 1), schedule.draws, 0.3)
    targets = [_recorded(sampler, chains, trace, kept, k, found[k], verdicts[k]) for k in everyone]
    return sampler, chains, targets, {name: own[kept].swapaxes(0, 1) for name, own in trace.history.items()}


def thinned(length: int, draws: int) -> np.ndarray:
    return np.arange(1, min(length, draws) + 1) * length // min(length, draws) - 1


def _long_enough(
    sampler: Sampler, chains: Chains, budget: float, on_estimate: Callable[[float], Any]
) -> tuple[Chains, Trace, list, float]:
    """Also what `reported_mixing` says of each target, and the work that is left in the budget.

    If a target's autocorrelation time is c / effort, its effective draws are n² / (c Σ 1 / effort), over n iterations.
    """
    draws, goal = sampler.schedule.draws, Goal.of(sampler.schedule)
    batch, end, traces, slowness = -(-draws // _BATCHES), draws, list[Trace](), np.zeros(len(sampler.tunings))
    length, done, shared = batch, 0, 0.0
    while True:
        on_estimate(end - done)
        budget, slowness = budget - length * sampler.costs(chains) @ chains.efforts, slowness + length / chains.efforts
        chains, trace = sampler.run(chains, length, max(end, done * shared, done + draws / 2) - done)
        trace, done = Trace.join([*traces, trace]), done + length
        traces, kept = [trace], thinned(done, draws)
        found = [_mixing(sampler, trace, kept, target) for target in range(slowness.size)]
        shortfalls = np.array([goal.shortfall(mixing, error) for mixing, error, _ in found])
        shared = goal.for_hyperparameters().shortfall(_worst_mixing(sampler, chains, trace, kept))
        met = max(shared, *(goal.shortfall(mixing, 0.8 * error) for mixing, error, _ in found)) <= SLACK
        import os

        if os.environ.get("DEBUG"):
            DEBUG(f"{done} shared {shared:.2f} budget {budget / 1e9:.0f}", sampler, chains, trace)
            w = np.argsort(-shortfalls)[:6]
            print(
                "     ",
                [
                    (
                        int(k),
                        round(shortfalls[k].item(), 1),
                        round(found[k][0].r_hat, 2),
                        round(found[k][0].ess),
                        round(found[k][1], 3),
                        round(chains.efforts[k].item(), 1),
                    )
                    for k in w
                ],
                "mean effort",
                chains.efforts.mean(),
                [
                    (n, round(m.r_hat, 2), round(m.ess))
                    for n, m, j in hyperparameter_mixing(
                        named_draws(sampler, chains, {n: o[kept].swapaxes(0, 1) for n, o in trace.history.items()})[1]
                    )
                    if m.ess < 150
                ],
            )
        if done >= draws and (met or budget <= 0 or done >= _LONGEST * draws):
            return chains, trace, found, budget
        # The hyperparameters gain only from more iterations. A short run is a poor guide to how many.
        end = int(
            np.clip(
                done * min(shared, 2.0) if done >= draws else draws,
                max(draws, (done + batch) * (done >= draws)),
                _LONGEST * draws,
            )
        )
        length = min(batch * (1 if done < 2 * batch else 2), end - done) if done < draws else end - done
        allowed = slowness * ((end / done) ** 2 / np.maximum(shortfalls, 1e-3) - 1)  # more of the sum
        efforts = (end - done) / np.maximum(allowed, 1e-9)
        efforts = np.clip(
            efforts,
            np.maximum(chains.efforts / 2, _LEAST_EFFORT if shared * (done / end) < 1 else 1.0),
            np.minimum(3 * chains.efforts, _MOST_EFFORT),
        )
        # What the budget cannot bear is taken off all efforts over one, in proportion.
        costs = sampler.costs(chains) * (end - done)
        spare = (budget - costs @ np.minimum(efforts, 1)) / max(costs @ np.maximum(efforts - 1, 0), 1.0)
        chains = chains._replace(efforts=np.minimum(efforts, 1) + np.clip(spare, 0, 1) * np.maximum(efforts - 1, 0))
        if done >= draws:
            length = int(np.clip(budget / (sampler.costs(chains) @ chains.efforts), 1, length)) + 1


def _mixing(sampler: Sampler, trace: Trace, kept: np.ndarray, target: int) -> tuple[Mixing, float, tuple[int, ...]]:
    problem, fits = sampler.problem, trace.stats[kept, target, :, 0].T
    own = problem.columns.nuisance_kinds(target) * problem.link.signed > 0
    return reported_mixing(
        problem.columns,
        trace.of_target(target, kept),
        len(fits),
        sampler.tunings[target].floors,
        None if problem.columns.selects_basis else fits,
        own,
    )


def _worst_mixing(sampler: Sampler, chains: Chains, trace: Trace, kept: np.ndarray) -> Mixing:
    variables = named_draws(sampler, chains, {name: own[kept].swapaxes(0, 1) for name, own in trace.history.items()})[1]
    r_hat, ess = np.array([Mixing(1.0, np.inf), *(each for *_, each in hyperparameter_mixing(variables))]).T
    return Mixing(r_hat.max(), ess.min())


def named_draws(sampler: Sampler, chains: Chains, history: Named) -> tuple[list[Hyperparameter], Named]:
    """The hyperparameters with all their draws as their values, and the variables (chain, draw, ...) that users see."""
    from dataclasses import replace

    flat = {name: own.reshape(-1, *own.shape[2:]) for name, own in history.items()}
    drawn = [
        replace(k, values={name: flat[name] for name in k.values}) if k.sampled else k for k in chains.hyperparameters
    ]
    variables = {
        name: own.reshape(sampler.schedule.chains, -1, *own.shape[1:])
        for each in drawn
        if each.sampled
        for name, own in each.variables().items()
    }
    if sampler.grid is not None:
        variables[sampler.grid.label] = np.exp(sampler.grid.logs[history["cells"]])
    return drawn, variables


def _recorded(
    sampler: Sampler, chains: Chains, trace: Trace, kept: np.ndarray, target: int, found: tuple, verdict: Verdict
) -> TargetDraws:
    (mixing, error, in_doubt), tuning = found, sampler.tunings[target]
    fits, chances, jumps = trace.stats[kept, target].T
    stats = {
        "sweep_accepted": chances > 0.5,
        "acceptance_rate": jumps,
        "log_likelihood": (fits + verdict.constant).astype(tuning.summary.origin.dtype),
        "thinning": np.full(fits.shape, -(-len(trace.stats) // kept.size), np.int8),
        "restarts": np.tile(chains.restarts[target, :, None].astype(np.int8), kept.size),
        "approximation_error": np.full(fits.shape, max(verdict.error, 1e-6) * (tuning.error > 0), np.float32),
    }
    in_doubt = tuple(sampler.problem.sources(target)[list(in_doubt)].tolist())
    drift = in_errors(tuning, verdict.drift) if verdict.drift.any() else 0.0
    return TargetDraws(trace.of_target(target, kept), stats, mixing, error, in_doubt, verdict.missed, drift)
