"""The whole run: shapes, a start, the burn-in and the draws."""

import numpy as np

from bayes_hawkes.bayes.gibbs.burn_in import burn_in, start
from bayes_hawkes.bayes.gibbs.chains import Sampler
from bayes_hawkes.bayes.gibbs.stopping import keep_draws, named_draws
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.execution.blas import one_blas_thread
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.search import Learned, learn_shapes

_QUICKER = (
    "fit() or score_test(), fewer nodes or draws, and client= for a cluster. With checkpoint=, a stopped run resumes."
)


def run_gibbs(
    problem: Problem,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    sample_shapes: bool,
    earlier: Earlier | None = None,
) -> tuple[Learned, Sampled]:
    with workers.context(), one_blas_thread():
        learned = learn_shapes(problem, workers, sparse=True, start=earlier.shapes if earlier else None)
        problem = learned.problem.pointwise()
        targets = Targets.of(problem, prior, range(problem.events.n_nodes))
        with workers.bar(schedule.warmup + schedule.draws, "Sampling", None) as bar:
            progress = Progress(bar, _QUICKER)
            sampler = Sampler(problem, targets, schedule, workers, [], on_iteration=progress.add)
            sampler, chains = start(sampler, prior, learned, sample_shapes, earlier.points if earlier else None)
            sampler, chains, learned, rough = burn_in(sampler, chains, prior, learned)
            sampler, chains, drawn, history = keep_draws(sampler, chains, progress.plan)
            progress.finish()
    hyperparameters, variables = named_draws(sampler, chains, history)
    for each in hyperparameters:
        prior = each.record(prior)
    shapes = {label: variables.pop(label) for label in learned.shapes if label in variables}
    cut_off = shapes if sampler.grid is not None and sampler.grid.cuts_off(history["cells"]) else {}
    failures = [f"The draws of {k} reach the end of their grid. Plug it in with sample_shapes=False." for k in cut_off]
    error = float(np.hypot(rough, [each.quadrature_drift for each in drawn]).max())
    return learned, Sampled(drawn, prior, error, variables, shapes, tuple(failures))
