"""The whole run: shapes, a start, the burn-in and the draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_hawkes._memory import require_memory
from bayes_hawkes.bayes.gibbs.chains import Chains, Position, Trace
from bayes_hawkes.bayes.gibbs.review import started
from bayes_hawkes.bayes.gibbs.stopping import keep_draws
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid, Space, to_be_sampled
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.knots import Knots, Laplace
from bayes_hawkes.bayes.summaries.reduction import FIRST_SIZE, NEGLIGIBLE, ORDINARY, SIZES
from bayes_hawkes.bayes.summaries.rows import first_draws
from bayes_hawkes.execution.blas import one_blas_thread
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.search import Learned, learn_shapes, locate_shapes

_STAGES = np.array([1, 2, 3, 2, 2, 2]) / 6  # of the warmup. The last three are run only while a review finds fault
_LAST = 2  # of the stages that are always run
_HOPELESS = 15.0  # nats, beyond the noise of the comparison, by which a chain that is stuck fits worse
_PRICE = 12.0  # nats: more than the prior and the volume charge for a further weight, up to millions of events
_QUICKER = (
    "fit() or score_test(), fewer nodes or draws, and client= for a cluster. With checkpoint=, a stopped run resumes."
)


def run_gibbs(
    problem: Problem,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    sample_shapes: bool,
    earlier: Earlier | None,
) -> tuple[Learned, Sampled]:
    size = 8 * problem.events.n_nodes * problem.columns.size * (SIZES[0] + 20 * schedule.chains)
    remedy = "Use fewer nodes or basis functions, or fit() or score_test()."
    require_memory(size, "The summaries of all targets", remedy)
    with workers.context(), one_blas_thread():
        search = locate_shapes if sample_shapes else partial(learn_shapes, sparse=True)
        learned = search(problem, workers, start=earlier.shapes if earlier else None)
        with workers.bar(schedule.warmup + schedule.draws, "Sampling", None) as bar:
            progress = Progress(bar, _QUICKER)
            chains = start_chains(learned, prior, schedule, workers, progress.add, sample_shapes, earlier)
            burn_in(chains)
            sampled = keep_draws(chains, prior, progress.plan)
            progress.finish()
    return learned, sampled


def start_chains(
    learned: Learned,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    on_iteration: Callable[[], Any],
    sample_shapes: bool = False,
    earlier: Earlier | None = None,
    recordings: int = 1,
) -> Chains:
    problem, count = learned.problem.pointwise(), learned.problem.events.n_nodes
    targets, starts = Targets.of(problem, prior, range(count)), earlier.points if earlier else [None] * count
    hyperparameters, draws, knots = (
        initial_hyperparameters(problem, prior, schedule.chains),
        list[Any]([None] * count),
        None,
    )
    if sample_shapes and (unknowns := to_be_sampled(learned.unknowns)):  # the first fits say where their cells go
        draws = workers.map(partial(first_draws, schedule=schedule), problem, label="First fits")
        space, start = Space.of(learned.shapes, unknowns)
        centre, covariance, _ = Laplace.of(problem, space, start, draws, workers)
        grid = ShapeGrid.around(space, centre, covariance, learned.reach)
        knots = Knots.of(problem, grid, draws, workers)
    priors = [*map(SwitchPrior.of(targets, hyperparameters, schedule.chains).typical, range(count))]
    task = partial(started, schedule=schedule, knots=knots, recordings=recordings)
    tunings, points = zip(*workers.map(task, problem, priors, draws, starts, label="Starting"), strict=True)
    cells = np.zeros((schedule.chains, len(knots.cells) if knots else 1), np.int16)
    now = Position(np.array(points), hyperparameters, cells, np.full(count, 0.3))
    restarts = np.zeros((count, schedule.chains), int)
    return Chains(problem, targets, schedule, workers, knots, now, [*tunings], np.ones(count), restarts, on_iteration)


def burn_in(chains: Chains) -> None:
    """After a stage, stuck chains restart, the shapes' cells follow the draws, and summaries in doubt are renewed."""
    schedule, everyone = chains.schedule, range(len(chains.tunings))
    # A linear model's summary that expects little error is first reviewed after the last stage that is always run.
    least = 0.0 if chains.problem.link.signed else ORDINARY / (1 + chains.problem.columns.selects_basis)
    due = [target for target in everyone if chains.tunings[target].error > least]
    for stage, length in enumerate(np.ceil(schedule.warmup * _STAGES).astype(int) if schedule.warmup else ()):
        trace = chains.run(length, length + schedule.draws * (stage >= _LAST), 0.8 if stage < _LAST else 0.3)
        late, knots = np.arange(length // (2 if stage < _LAST else 4), length), chains.knots
        trace = _restarted(chains, trace, late) if stage else trace
        if stage < _LAST:
            rng, now = schedule.generator(len(everyone) + 1, stage), chains.now
            searched = [k.searched(chains.targets, now.points, rng) if k.sampled else k for k in now.hyperparameters]
            chains.now = now._replace(hyperparameters=searched)
        trace = chains.refit_shapes(trace, late) if stage else trace
        refined, same = stage == _LAST - 1 and chains.refine_quadrature(trace, late), chains.knots is knots
        due = list(everyone) if stage == _LAST or refined or not same else due
        verdicts = chains.review(trace, late, due, measure=same, most_rows=SIZES[-1] if stage else FIRST_SIZE)
        due = [target for target, each in verdicts.items() if each.error > NEGLIGIBLE or each.missed]
        if stage >= _LAST and not due and same:
            break


def _restarted(chains: Chains, trace: Trace, iterations: np.ndarray) -> Trace:
    """A chain that fits far worse than the best, and is not simpler by as much, takes the best one's state and trace.

    A chain that starts without a strong edge can explain its effect by that source's other children, and no jump then
    leads back. Chains in modes of a similar mass are left apart, so that the diagnostics see them.
    """
    (length, _, count, _), draws, stats = trace.stats.shape, list(trace.draws), trace.stats.copy()
    for target, own in enumerate(trace.draws):
        fits = stats[iterations, target, :, 0].mean(axis=0)
        sizes = np.diff(own.indptr).reshape(length, count)[iterations].mean(axis=0)
        if (moved := (source := restart_from(fits, sizes)) != np.arange(count)).any():
            chains.now.points[target], stats[:, target] = chains.now.points[target, source], stats[:, target, source]
            draws[target] = own[(np.arange(length)[:, None] * count + source).ravel()]
            chains.restarts[target] += moved
    return Trace(draws, stats, trace.history)


def restart_from(fits: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The chain that each goes on from, given their mean log-likelihoods and numbers of weights."""
    best = np.argmax(fits - _PRICE * sizes)
    # Within a mode the log-likelihood has a variance of half the weights.
    margin = _HOPELESS + 2 * np.sqrt(sizes.max()) + _PRICE * np.maximum(sizes[best] - sizes, 0)
    return np.where(fits[best] - fits > margin, best, np.arange(fits.size))
