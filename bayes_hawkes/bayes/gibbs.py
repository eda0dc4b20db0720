"""Warming up and running the spike-and-slab sampler on every target."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logit

from bayes_hawkes.bayes import hyperparameters
from bayes_hawkes.bayes.blocks import BlockPrior, Blocks, arrange, block_columns
from bayes_hawkes.bayes.diagnostics import target_mixing
from bayes_hawkes.bayes.gibbs_kernel import CHUNK, Rates, Stats, chunk_noise, run_chains
from bayes_hawkes.bayes.priors import Setting, SpikeSlab
from bayes_hawkes.bayes.runs import Run, Schedule, TargetDraws
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import Scales, target_scales, weight_unit
from bayes_hawkes.likelihood.workers import Workers, stop_if_interrupted
from bayes_hawkes.penalized.shapes import Learned, refine_shapes
from bayes_hawkes.penalized.target import settle

_ROUNDS = 5  # of warm-up; the tuning and the hyperparameters are renewed after each
_ROWS_PER_ITERATION = 8_000  # what the exact moves may read where the surrogate does well
_PROBES = 12
_ESS_GOAL = 0.25  # of the draws
_MOST_THINNING = 16


class Chains(NamedTuple):
    """One target's chains between runs, with their tuning."""

    level: Level
    quadrature_error: float
    points: np.ndarray  # (chain, column)
    reference: np.ndarray  # (column,)
    probes: np.ndarray  # (probe, column): recent draws
    rates: Rates


class Trace(NamedTuple):
    draws: np.ndarray  # (chain, iteration, column)
    stats: Stats

    def part(self, iterations: slice) -> "Trace":
        return jax.tree.map(lambda values: values[:, iterations], self)

    @staticmethod
    def join(traces: "list[Trace]") -> "Trace":
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *traces)


def run_gibbs(
    learned: Learned, prior: SpikeSlab, schedule: Schedule, workers: Workers
) -> tuple[Learned, Run]:
    """Warm-up also settles what the targets share: the prior's hyperparameters and the shapes."""
    given, columns = prior.given(), learned.problem.columns

    def typical() -> float:
        with workers.context():
            return Setting(columns, weight_unit(learned.problem), None, None).typical

    values = hyperparameters.first_guess(given, columns, typical())
    chains = workers.map(partial(_start, schedule=schedule), learned.problem, label="Starting")
    with workers.bar(_ROUNDS, "Warming up", "round") as bar:
        for stage in range(_ROUNDS):
            task = partial(_warm, prior=_filled(prior, values), schedule=schedule, stage=stage)
            chains, draws = zip(*workers.map(task, learned.problem, chains), strict=True)
            if stage < _ROUNDS - 1 and np.isnan(given).any():
                values = hyperparameters.update(
                    values, given, draws, learned.problem.allowed, columns, typical()
                )
            if 0 < stage < _ROUNDS - 1:
                learned = refine_shapes(learned, workers, draws)
            bar.update()
    prior = _filled(prior, values)
    targets = workers.map(
        partial(_draw, prior=prior, schedule=schedule), learned.problem, chains, label="Sampling"
    )
    return learned, Run(targets, prior, max(each.quadrature_error for each in chains))


def _filled(prior: SpikeSlab, values: np.ndarray) -> SpikeSlab:
    return prior._with(
        **dict(
            zip(("inclusion", "scale", "self_inclusion", "self_scale"), values.ravel().tolist(), strict=True)
        )
    )


def block_prior(problem: Problem, target: int, prior: SpikeSlab, scales: Scales) -> BlockPrior:
    columns, signed = problem.columns, problem.link.signed
    inclusion, scale = prior.given()[hyperparameters.is_self(columns, target).astype(int)].T
    centre, spread = prior.always_on(columns, scales, signed)
    spread = np.append(spread, np.repeat(scale, columns.n_basis))
    height = (1 if signed else 2) / (scale * np.sqrt(2 * np.pi))
    log_odds = logit(inclusion) + columns.n_basis * np.log(height)
    return BlockPrior(spread**-2.0, np.pad(centre, (0, columns.size - centre.size)), log_odds, scales.free)


def _start(problem: Problem, index: int, schedule: Schedule) -> Chains:
    """Chains start far apart: from no edges, through random subsets, to all that a dense fit has."""
    target, level, pilot, error = settle(problem, index)
    columns, rest, rng = problem.columns, target.scales.rest, schedule.generator(index, 0)
    dense = 0.95 * pilot.coefficients + 0.05 * rest  # off the boundary
    points = []
    for share in np.linspace(0, 1, schedule.chains) if schedule.chains > 1 else [1.0]:
        point = dense * columns.join(1.0, 1.0, rng.random((columns.n_blocks, 1)) < share)
        point[: columns.n_always_on] += (1 - share) * (rest - dense)[: columns.n_always_on]
        points.append(point)
    every = np.ones(len(block_columns(columns)))
    return Chains(level, error, np.array(points), dense, np.tile(dense, (_PROBES, 1)), Rates(every, every))


def _possible(problem: Problem, index: int, chains: Chains) -> Chains:
    """Under the ReLU, a random start or new shapes can make an event impossible. Such points are drawn in."""
    if problem.model.link != "relu":
        return chains
    design, rest = problem.design(index, chains.level), target_scales(problem, index).rest

    def drawn_in(point: np.ndarray) -> np.ndarray:
        steps = (rest + share * (point - rest) for share in (1.0, 0.9, 0.7, 0.4))
        return next((step for step in steps if np.isfinite(design_log_likelihood(design, step))), rest)

    points, probes = (np.array([*map(drawn_in, rows)]) for rows in (chains.points, chains.probes))
    return chains._replace(points=points, reference=drawn_in(chains.reference), probes=probes)


def _arranged(problem: Problem, index: int, chains: Chains, prior: SpikeSlab) -> Blocks:
    arrays = block_prior(problem, index, prior, target_scales(problem, index))
    rounding = np.float64(0.2 * problem.rates[index])
    return arrange(
        problem.columns,
        problem.design(index, chains.level),
        rounding,
        arrays,
        chains.reference,
        chains.probes,
    )


def _advance(blocks: Blocks, chains: Chains, rng: np.random.Generator, iterations: int) -> Trace:
    live = np.asarray(blocks.real).any(axis=1)
    rates, points, pieces = Rates(*(rate * live for rate in chains.rates)), chains.points, []
    for done in range(0, iterations, CHUNK):
        stop_if_interrupted()
        count = min(CHUNK, iterations - done)
        filled = jax.device_get(
            run_chains(blocks, points, chunk_noise(blocks, rates, len(points), rng), np.int32(count))
        )
        pieces.append(jax.tree.map(lambda rows: rows.swapaxes(0, 1), Trace(*filled)).part(slice(count)))
        points = filled[0][count - 1]
    return Trace.join(pieces)


def _warm(
    problem: Problem, index: int, chains: Chains, prior: SpikeSlab, schedule: Schedule, stage: int
) -> tuple[Chains, np.ndarray]:
    # The first round visits every block with exact moves, which is slow, so it is short.
    first = -(-schedule.warmup // 20)
    length = max(first if stage == 0 else -(-(schedule.warmup - first) // (_ROUNDS - 1)), 1)
    chains = _possible(problem, index, chains)
    blocks = _arranged(problem, index, chains, prior)
    trace = _advance(blocks, chains, schedule.generator(index, 1 + stage), length)
    trace = trace.part(slice(length // 4 if stage else length // 2, None))
    return _tuned(chains, blocks, trace), trace.draws.reshape(-1, problem.columns.size)


def _tuned(chains: Chains, blocks: Blocks, trace: Trace, effort: float = 1.0) -> Chains:
    """Spend moves on the blocks that may be on, and exact ones where the surrogate misleads."""
    draws, stats = trace
    on = np.maximum((draws[..., np.asarray(blocks.column)[:, 0]] != 0).mean(axis=(0, 1)), blocks.hints)
    visits = np.maximum(chains.rates.exact * stats.sweep_accepted.size, 20)
    misleading = stats.surprise.sum(axis=(0, 1)) / visits > 0.5
    interest = np.clip(3 * on, 0.02, 1.0) * np.asarray(blocks.real).any(axis=1)
    moves = max(_ROWS_PER_ITERATION / (blocks.design.counts.size + blocks.design.widths.size + 500), 1.0)
    moves += interest.sum() * np.clip(1.3 - 2 * stats.sweep_accepted.mean(), 0.0, 1.0)
    exact = np.where(misleading, 1.0, np.minimum(interest * effort * moves / interest.sum(), 1.0))
    surrogate = np.where(misleading, 0.05, np.clip(25 * on, 0.0, 1.0))
    flat = draws.reshape(-1, draws.shape[-1])
    return chains._replace(
        points=draws[:, -1],
        reference=flat.mean(axis=0, dtype=float),
        probes=flat[np.linspace(0, len(flat) - 1, _PROBES).astype(int)],
        rates=Rates(surrogate, exact),
    )


def _draw(problem: Problem, index: int, chains: Chains, prior: SpikeSlab, schedule: Schedule) -> TargetDraws:
    """A target that mixes slowly runs on, and is thinned to the same number of draws."""
    rng, goal = schedule.generator(index, 1 + _ROUNDS), _ESS_GOAL * schedule.chains * schedule.draws
    pieces: list[Trace] = []
    thin, done = 1, 0
    while thin > done:
        blocks = _arranged(problem, index, chains, prior)
        pieces.append(_advance(blocks, chains, rng, (thin - done) * schedule.draws))
        kept, done = Trace.join(pieces).part(slice(thin - 1, None, thin)), thin
        mixing = target_mixing(problem.columns, kept.draws)
        # Chains that mix have an R-hat of about 1 + chains / ESS.
        if np.isfinite(mixing.r_hat) and (mixing.ess < goal or mixing.r_hat > 1 + 2 * schedule.chains / goal):
            thin = min(
                int(np.clip(np.ceil(1.2 * thin * goal / mixing.ess), thin + 1, 4 * thin)), _MOST_THINNING
            )
            chains = _tuned(chains, blocks, pieces[-1], effort=2.0)
    stats = {"sweep_accepted": kept.stats.sweep_accepted, "acceptance_rate": kept.stats.acceptance_rate}
    return TargetDraws.of(
        kept.draws, stats | {"thinning": np.full(kept.draws.shape[:2], thin, np.int8)}, mixing
    )
