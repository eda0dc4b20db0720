"""Warming up and running the spike-and-slab sampler on every target."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayes_hawkes.bayes.diagnostics import target_mixing
from bayes_hawkes.bayes.gibbs.blocks import Blocks, Landmarks, arrange
from bayes_hawkes.bayes.gibbs.hyperparameters import Shared
from bayes_hawkes.bayes.gibbs.iteration import CHUNK, Rates, chunk_noise, run_chains
from bayes_hawkes.bayes.gibbs.tuning import Trace, first_rates, tune
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Run, Schedule, TargetDraws
from bayes_hawkes.execution.batching import batched
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.penalized.shapes.search import Learned, at_first_shapes, learn_shapes, refine_shapes
from bayes_hawkes.penalized.target import settle

_ROUNDS = 5  # of warm-up; the tuning and the hyperparameters are renewed after each
_LATE_ROUNDS = 3  # for a target that warms up once those are settled
_MOST_LEADERS = 100  # targets that settle them
_ESS_GOAL = 0.25  # of the draws
_MOST_THINNING = 16


class Chains(NamedTuple):
    """One target's chains between runs, with their tuning."""

    level: Level
    quadrature_error: float
    points: np.ndarray  # (chain, column)
    landmarks: Landmarks
    rates: Rates

    @classmethod
    def at(cls, problem: Problem, level: Level, error: float, points: np.ndarray, reference: np.ndarray) -> "Chains":
        return cls(level, error, points, Landmarks.at(problem.columns, reference), first_rates(problem.columns))

    def tuned(self, problem: Problem, blocks: Blocks, trace: Trace, effort: float = 1.0) -> "Chains":
        landmarks, rates = tune(problem.columns, blocks, self.rates, trace, effort)
        return self._replace(points=trace.draws[:, -1], landmarks=landmarks, rates=rates)


def run_gibbs(problem: Problem, prior: SpikeSlab, schedule: Schedule, workers: Workers) -> tuple[Learned, Run]:
    learned, shared, warmed = warm_up(problem, prior, schedule, workers)
    task = partial(draw_target, shared=shared, schedule=schedule)
    targets, errors = zip(*workers.map(task, learned.problem, warmed, label="Sampling"), strict=True)
    names = ("inclusion", "scale", "self_inclusion", "self_scale")
    filled = prior._with(**dict(zip(names, shared.slab.ravel().tolist(), strict=True)))
    return learned, Run(list(targets), filled, max(errors))


def warm_up(
    problem: Problem, prior: SpikeSlab, schedule: Schedule, workers: Workers
) -> tuple[Learned, Shared, list[Chains | None]]:
    """Settle what the targets share, the hyperparameters and the shapes, while some or all of them warm up."""
    leaders = problem.spread_targets(_MOST_LEADERS)
    with workers.meanwhile(partial(_rehearse, problem, schedule)), workers.context():
        learned = learn_shapes(problem, workers, sparse=True)
        started = workers.map(partial(_start, schedule=schedule), learned.problem, targets=leaders, label="Starting")
        chains, shared = dict(zip(leaders, started, strict=True)), Shared.of(learned.problem, prior)
        for stage in workers.bar(range(_ROUNDS), "Warming up", "round"):
            task = partial(_warm, shared=shared, schedule=schedule, stage=stage, rounds=_ROUNDS)
            outcomes = zip(*workers.map(task, learned.problem, chains, targets=leaders), strict=True)
            chains, draws = (dict(zip(leaders, values, strict=True)) for values in outcomes)
            if stage < _ROUNDS - 1:
                shared = shared.updated(learned.problem, draws)
            if 0 < stage < _ROUNDS - 1:
                learned = refine_shapes(learned, workers, draws)
    return learned, shared, [chains.get(target) for target in range(problem.events.n_nodes)]


def _rehearse(problem: Problem, schedule: Schedule) -> None:
    index = int(problem.events.counts.argmax())
    problem = at_first_shapes(problem) if problem.model.unknowns(problem.timeline) else problem
    rest = target_scales(problem, index).rest
    chains = Chains.at(problem, COARSE, 0.0, np.tile(rest, (schedule.chains, 1)), rest)
    prior = Shared.of(problem, SpikeSlab()).block_prior(problem, index)
    shapes = arrange.eval_shape(problem.columns, problem.design(index), np.float64(1), prior, chains.landmarks)
    blank = jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    _advance(blank, chains, schedule.generator(), 1)


def _start(problem: Problem, index: int, schedule: Schedule) -> Chains:
    """Chains start far apart: from no edges, through random subsets, to all that a dense fit has."""
    target, level, pilot, error = settle(problem, index)
    columns, rest, rng = problem.columns, target.scales.rest, schedule.generator(index, 0)
    dense = 0.95 * pilot.coefficients + 0.05 * rest  # off the boundary
    points = []
    for share in np.linspace(0, 1, schedule.chains) if schedule.chains > 1 else [1.0]:
        point = dense * columns.join(1.0, 1.0, rng.random((columns.n_blocks, 1)) < share)
        if not problem.link.signed:  # the baseline takes over what the dropped edges explained
            point[: columns.n_baseline] += (1 - share) * np.maximum(rest - dense, 0.0)[: columns.n_baseline]
        points.append(point)
    return Chains.at(problem, level, error, np.array(points), dense)


def _possible(problem: Problem, index: int, chains: Chains) -> Chains:
    """Under the ReLU, a random start or new shapes can make an event impossible. Such points are drawn in."""
    if problem.model.link != "relu":
        return chains
    design, rest = problem.design(index, chains.level), target_scales(problem, index).rest

    def drawn_in(point: np.ndarray) -> np.ndarray:
        steps = (rest + share * (point - rest) for share in (1.0, 0.9, 0.7, 0.4))
        return next((step for step in steps if np.isfinite(design_log_likelihood(design, step))), rest)

    marks = chains.landmarks
    points, probes = (np.array([*map(drawn_in, rows)]) for rows in (chains.points, marks.probes))
    return chains._replace(points=points, landmarks=marks._replace(reference=drawn_in(marks.reference), probes=probes))


def _arranged(problem: Problem, index: int, chains: Chains, shared: Shared) -> Blocks:
    arrays = shared.block_prior(problem, index)
    rounding = np.float64(0.2 * problem.rates[index])
    return batched(arrange, problem.columns)(problem.design(index, chains.level), rounding, arrays, chains.landmarks)


def _advance(blocks: Blocks, chains: Chains, rng: np.random.Generator, iterations: int) -> Trace:
    points, pieces = chains.points, []
    for done in range(0, iterations, CHUNK):
        stop_if_interrupted()
        count = min(CHUNK, iterations - done)
        noise = chunk_noise(blocks, len(points), rng)
        filled = jax.device_get(batched(run_chains)(blocks, chains.rates, points, noise, np.int32(count)))
        pieces.append(jax.tree.map(lambda rows: rows.swapaxes(0, 1), Trace(*filled)).part(slice(count)))
        points = filled[0][count - 1]
    return Trace.join(pieces)


def _warm(
    problem: Problem, index: int, chains: Chains, shared: Shared, schedule: Schedule, stage: int, rounds: int
) -> tuple[Chains, np.ndarray]:
    # The first round makes many exact moves, which is slow, so it is short.
    first = -(-schedule.warmup // 20)
    length = max(first if stage == 0 else -(-(schedule.warmup - first) // (rounds - 1)), 1)
    chains = _possible(problem, index, chains)
    blocks = _arranged(problem, index, chains, shared)
    trace = _advance(blocks, chains, schedule.generator(index, 1 + stage), length)
    trace = trace.part(slice(length // 4 if stage else length // 2, None))
    return chains.tuned(problem, blocks, trace), trace.draws.reshape(-1, problem.columns.size)


def draw_target(
    problem: Problem, index: int, chains: Chains | None, shared: Shared, schedule: Schedule
) -> tuple[TargetDraws, float]:
    """The draws and their quadrature error. A target that mixes slowly runs on, and is thinned to the same number."""
    if chains is None:
        chains = _start(problem, index, schedule)
        for stage in range(_LATE_ROUNDS):
            chains, _ = _warm(problem, index, chains, shared, schedule, stage, _LATE_ROUNDS)
    rng, goal = schedule.generator(index, 1 + _ROUNDS), _ESS_GOAL * schedule.chains * schedule.draws
    pieces: list[Trace] = []
    thin, done = 1, 0
    while thin > done:
        blocks = _arranged(problem, index, chains, shared)
        pieces.append(_advance(blocks, chains, rng, (thin - done) * schedule.draws))
        kept, done = Trace.join(pieces).part(slice(thin - 1, None, thin)), thin
        mixing = target_mixing(problem.columns, kept.draws)
        # Chains that mix have an R-hat of about 1 + chains / ESS.
        if np.isfinite(mixing.r_hat) and (mixing.ess < goal or mixing.r_hat > 1 + 2 * schedule.chains / goal):
            thin = min(
                int(np.clip(np.ceil(1.2 * thin * goal / max(mixing.ess, 1.0)), thin + 1, 4 * thin)), _MOST_THINNING
            )
            chains = chains.tuned(problem, blocks, pieces[-1], effort=2.0)
    stats = {"sweep_accepted": kept.stats.sweep_accepted, "acceptance_rate": kept.stats.acceptance_rate}
    stats["thinning"] = np.full(kept.draws.shape[:2], thin, np.int8)
    return TargetDraws.of(kept.draws, stats, mixing), chains.quadrature_error
