"""The largest jobs: a recording the size of Gao, Zhang and Zhou's, and 1,000 nodes with 10 million events.

python -m examples.benchmarks.large [JOB ...]

Each job runs once, with compilation, in a new process. The simulation is not counted.
"""

import time

import numpy as np

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs.chains import draw_target
from bayes_hawkes.bayes.gibbs.sampler import block_priors, warm_up
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from examples.benchmarks.harness import chosen_jobs, in_new_process, print_table
from examples.validation.workloads import MODEL, f1, workload


def recording() -> tuple[bh.Events, bh.Params]:
    """55 nodes at about 3.6 events a second for 6,500 seconds, with ten parents each."""
    rng, weights = np.random.default_rng(0), np.zeros((55, 55))
    for target, row in enumerate(weights):
        row[rng.choice(np.delete(np.arange(55), target), 10, replace=False)] = rng.choice([-0.1, 0.1], 10)
    truth = bh.Params(np.log(3.62) - 1.42 * weights.sum(axis=1), weights)  # 1.42 is the mean feature
    return bh.simulate(bh.presets.gao(1.0, cap=10), truth, end=6500), truth


def timed_fit(events: bh.Events, truth: bh.Params, model: bh.Hawkes, **options: object) -> tuple[float, str]:
    began = time.perf_counter()
    fit = bh.fit(events, model, progress=False, **options)
    return time.perf_counter() - began, f"F1 {f1(fit.params.weights != 0, truth):.3f}, converged: {fit.converged}"


def gao(events: bh.Events, truth: bh.Params) -> tuple[float, str]:
    return timed_fit(events, truth, bh.presets.gao(1.0), penalty=bh.penalties.AdaptiveLasso(), select="bic")


def path(events: bh.Events, truth: bh.Params) -> tuple[float, str]:
    return timed_fit(events, truth, MODEL, penalty=bh.penalties.Lasso(), loss="least_squares")


def posterior(events: bh.Events, truth: bh.Params) -> tuple[float, str]:
    """The steps of the default `sample`: all of the shared warm-up, and then every tenth target, counted ten times."""
    began, schedule, workers = time.perf_counter(), Schedule(4, 120, 500, 0), Workers("float32")
    settled, shared, warmed = warm_up(Problem(events, MODEL), bh.priors.SpikeSlab(), schedule, workers)
    priors = block_priors(settled, shared, list(range(events.n_nodes)))
    warm, tenth, everyone = time.perf_counter(), slice(None, None, 10), range(events.n_nodes)
    schedules = [schedule] * events.n_nodes
    drawn = [
        draws
        for draws, _ in workers.map(draw_target, settled.problem, warmed, priors, schedules, targets=everyone[tenth])
    ]
    first, second = warm - began, time.perf_counter() - warm
    selected = np.array([(each.coefficients[:, 1:] != 0).mean(axis=0) > 0.5 for each in drawn])
    real, (r_hat, ess) = truth.weights[tenth] != 0, np.transpose([each.mixing for each in drawn])
    quality = f"F1 {2 * (selected & real).sum() / (selected.sum() + real.sum()):.3f}, ESS {ess.min():.0f}"
    return first + 10 * second, f"{quality}, R-hat {r_hat.max():.3f}; {first:.0f} s + 10 x {second:.0f} s"


JOBS = {"gao": gao, "path": path, "posterior": posterior}


def row(name: str) -> list[str]:
    events, truth = recording() if name == "gao" else workload("huge")
    (seconds, quality), peak = in_new_process(JOBS[name], events, truth)
    return [name, f"{events.n_nodes:,}", f"{len(events):,}", f"{seconds:.0f}", f"{peak:.0f}", quality]


if __name__ == "__main__":
    print_table(["Job", "Nodes", "Events", "Seconds", "Peak MB", "Quality"], map(row, chosen_jobs(__doc__, JOBS)))
