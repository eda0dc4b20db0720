"""One target's part of a round: some iterations of its chains, on all blocks or on one shortlist after another."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.bayes.gibbs.blocks import Blocks, Landmarks, arrange
from bayes_hawkes.bayes.gibbs.iteration import CHUNK, Inputs, Rates, Stats, chunk_noise, run_chains
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.bayes.gibbs.shortlist import Shortlist
from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.shapes import ShapeGrid, cell_fits, interpolated
from bayes_hawkes.execution.batching import batched
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level

_STRETCH = 125  # iterations on one shortlist. Arranging one costs about as much as twenty
_ROUNDING = 0.2  # of the mean rate: the ReLU's corner is about this blurred by the uncertainty of the intensity


class Given(NamedTuple):
    """What a target's coefficients are conditional on in a round."""

    prior: BlockPrior  # led by the chain
    resident: bool  # whether its features are to stay in memory for the next round
    grid: ShapeGrid | None = None
    cells: Int[np.ndarray, " chain"] | None = None


class Chains(NamedTuple):
    """One target's chains between rounds, with their tuning. It is small, since a cluster sends it to and fro."""

    level: Level
    quadrature_error: float
    points: Float[np.ndarray, "chain column"]
    landmarks: Landmarks
    rates: Rates
    prior: BlockPrior  # that the proposals are tuned under
    restarts: Int[np.ndarray, " chain"]
    thinning: int = 1
    iterations: int = 0  # so far
    arrangement: int | None = None  # the iteration at which the tuning or the shortlist last changed
    shortlist: Shortlist | None = None


class Arranged(NamedTuple):
    blocks: Blocks
    rates: Rates
    listed: Bool[jax.Array, "chain block"] | None
    knots: Rows | None


def advance(
    problem: Problem, index: int, given: Given, chains: Chains, kept: Bool[np.ndarray, " iteration"], schedule: Schedule
) -> tuple[Chains, Trace, Float[np.ndarray, "chain cell"] | None]:
    """The trace of the iterations that are `kept`, and the log-likelihood over the grid at the last of all."""
    columns, rng, traces = problem.columns, schedule.generator(index, 1 + chains.iterations), []
    shares = None if given.grid is None else given.grid.shares()
    for first in range(0, kept.size, CHUNK):
        stop_if_interrupted()
        if chains.arrangement is None or (chains.shortlist and chains.iterations >= chains.arrangement + _STRETCH):
            few = Shortlist.drawn(columns, chains.rates, chains.points, rng)
            chains = chains._replace(arrangement=chains.iterations, shortlist=few)
        few, (blocks, rates, listed, knots) = chains.shortlist, arranged(problem, index, given, chains)
        used, visited, prior = (few.kept, few.blocks, few.prior(given.prior)) if few else (..., ..., given.prior)
        dtype, wanted = blocks.log_odds.dtype, kept[first : first + CHUNK]
        rows = None if shares is None else batched(interpolated)(knots, shares[given.cells])
        noise = chunk_noise(blocks, len(chains.points), wanted.size, rng)
        inputs = Inputs(chains.points[:, used].astype(dtype), prior, rows, listed, *noise)
        filled, misses = batched(run_chains, few.columns if few else columns)(
            blocks, rates, inputs, np.int32(wanted.size)
        )
        filled, n_stats = np.asarray(filled)[:, : wanted.size], len(Stats._fields)
        draws, surprise = np.zeros((*filled.shape[:2], columns.size), dtype), np.zeros((2, chains.rates.wake.size))
        draws[:, :, used], surprise[:, visited] = filled[..., :-n_stats], misses
        traces.append(Trace(draws[:, wanted], Stats(*filled[:, wanted, -n_stats:].transpose(2, 0, 1)), surprise))
        chains = chains._replace(points=draws[:, -1].copy(), iterations=chains.iterations + wanted.size)
    fits = None if shares is None else batched(cell_fits)(blocks.design, knots, shares, chains.points[:, used])
    return chains, Trace.join(traces) if traces[1:] else traces[0], None if fits is None else np.asarray(fits)


def design_of(problem: Problem, index: int, given: Given, chains: Chains) -> Design:
    def build() -> Design:
        return problem.design(index, chains.level).summed()

    return problem.remember("sampler's design", index, build, always=given.resident, version=chains.level)


def rounding(problem: Problem, index: int) -> np.float64:
    return np.float64(_ROUNDING * problem.rates[index])


def arranged(problem: Problem, index: int, given: Given, chains: Chains) -> Arranged:
    """What the moves read. It is kept where it was built, until the tuning or the shortlist changes."""

    def build() -> Arranged:
        few, knots = chains.shortlist, None if given.grid is None else given.grid.features(problem, index)
        arguments: tuple = design_of(problem, index, given, chains), rounding(problem, index)
        if few is None:
            blocks = batched(arrange, problem.columns)(*arguments, chains.prior, chains.landmarks)
            return Arranged(blocks, jax.device_put(chains.rates), None, knots)
        arguments += few.prior(chains.prior), few.landmarks(chains.landmarks), few.kept
        knots = jax.tree.map(lambda rows: np.asarray(rows)[:, few.kept], knots)
        own = jax.device_put((few.rates(chains.rates), few.by_block(few.listed, True), knots))
        return Arranged(batched(arrange, few.columns)(*arguments), *own)

    return problem.remember("arranged", index, build, always=given.resident, version=(chains.arrangement, given.grid))


def rehearse(problem: Problem, index: int, given: Given, chains: Chains, schedule: Schedule) -> None:
    """One iteration on blanks, which compiles the sampler."""
    rng, design = schedule.generator(), problem.design(index).summed()
    columns, prior, landmarks, rates = problem.columns, given.prior, chains.landmarks, chains.rates
    kept, listed = None, None
    if few := Shortlist.drawn(columns, rates, chains.points, rng):
        columns, prior, landmarks, rates = few.columns, few.prior(prior), few.landmarks(landmarks), few.rates(rates)
        kept, listed = few.kept, few.by_block(few.listed, True)
    shapes = arrange.eval_shape(columns, design, rounding(problem, index), prior.averaged(), landmarks, kept)
    blocks = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    rows = given.grid and Rows(*(np.tile(each, (schedule.chains, 1, 1)) for each in blocks.design.rows))
    blocks, rates, rows, listed = jax.device_put((blocks, rates, rows, listed))
    start = np.zeros((schedule.chains, columns.size), blocks.log_odds.dtype)
    inputs = Inputs(start, prior, rows, listed, *chunk_noise(blocks, schedule.chains, 1, rng))
    batched(run_chains, columns)(blocks, rates, inputs, np.int32(0))
