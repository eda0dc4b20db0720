"""One target's chains: their start, their warm-up, and the draws that are kept.

The moves are tuned only between runs. A target that mixes slowly is tuned again and run on, a few times at most,
so its draws come from a finite sequence of samplers that each leave the posterior invariant.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes._arrays import Point
from bayes_hawkes.bayes.diagnostics import target_mixing
from bayes_hawkes.bayes.gibbs.blocks import BlockPrior, Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.course import Course
from bayes_hawkes.bayes.gibbs.dispersal import dispersed
from bayes_hawkes.bayes.gibbs.iteration import CHUNK, Rates
from bayes_hawkes.bayes.gibbs.stragglers import rejoined
from bayes_hawkes.bayes.gibbs.tuning import Trace, first_rates, tune
from bayes_hawkes.bayes.runs import Schedule, TargetDraws
from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.stepwise import sparse_pilot
from bayes_hawkes.results.floors import target_floors
from bayes_hawkes.shapes.search import at_first_shapes

ROUNDS = 5  # of warm-up: one to forget the start, three for the shared quantities to settle, and one to tune to them
_LATE_ROUNDS = 3  # for a target that warms up once those are settled
_ESS_GOAL = 0.25  # of the draws: 500 by default, which gives any probability to about 0.02
_MOST_THINNING = 16  # a target that needs more has a problem that time will not mend, and warns
_APART = 1.5  # an R-hat at which chains have hardly met. If a second run leaves them so, a third would too
_ROUNDING = 0.2  # of the mean rate: the ReLU's corner is about this blurred by the uncertainty of the intensity


class Chains(NamedTuple):
    """One target's chains between runs, with their tuning."""

    level: Level
    quadrature_error: float
    points: Float[np.ndarray, "chain column"]
    landmarks: Landmarks
    rates: Rates | None = None  # None before the first run


def start_chains(
    problem: Problem, index: int, earlier: Float[np.ndarray, "chain column"] | None, schedule: Schedule
) -> Chains:
    """Chains start far apart: from no edges, through random subsets, to all that a first fit has.

    Or they go on from an `earlier` posterior's draws. One point again and again only takes the first fit's place.
    """
    columns, scales, rng = problem.columns, target_scales(problem, index), schedule.generator(index, 0)
    level, error = COARSE, 0.0
    if earlier is None or problem.condenses(index):
        _, level, pilot, error = settle(core := problem.core(), index, sparse_pilot)
    if earlier is None:
        fitted = np.bincount(core.places(index), pilot.coefficients, problem.whole.columns.size)[problem.places(index)]
    else:
        earlier = earlier[:, problem.places(index)]
        fitted = earlier.mean(axis=0) * scales.free
    blocks = columns.switches.blocks(fitted)
    # Off the boundary. A block is on as a whole, so none of its weights is left at zero.
    inside = fitted + columns.switches.join(0.0, 0.0, 1e-3 * blocks.max(axis=1, keepdims=True) * (blocks == 0))
    if problem.link.has_corner or not problem.link.signed:
        inside = 0.95 * inside + 0.05 * scales.rest
    if earlier is not None and np.ptp(earlier, axis=0).any():
        return Chains(level, error, earlier * scales.free, Landmarks.at(columns, inside))
    points = []
    for share in np.linspace(0, 1, schedule.chains) if schedule.chains > 1 else [1.0]:
        point = inside * columns.join(1.0, 1.0, rng.random((columns.n_blocks, 1)) < share)
        if not problem.link.signed:  # the baseline takes over what the dropped edges explained
            point[: columns.n_baseline] += (1 - share) * np.maximum(scales.rest - inside, 0.0)[: columns.n_baseline]
        points.append(point)
    return Chains(level, error, np.array(points), Landmarks.at(columns, inside))


def warm_chains(
    problem: Problem, index: int, chains: Chains, prior: BlockPrior, schedule: Schedule, stage: int, rounds: int
) -> tuple[Chains, Float[np.ndarray, "draw column"]]:
    """One round of warm-up. Its first iterations still show the last round's values, and are dropped."""
    tied = problem.whole is not problem
    # The first round makes many exact moves, which is slow, so it is short. After a dispersed start it needs few.
    first = -(-schedule.warmup // (rounds if tied else 20))
    length = max(first if stage == 0 else -(-(schedule.warmup - first) // (rounds - 1)), 1)
    chains, rng = _possible(problem, index, chains), schedule.generator(index, 1 + stage)
    if disperses := tied and not stage:
        design, first_fit = _design(problem, index, chains), np.asarray(chains.landmarks.reference)
        points, landmarks = dispersed(problem.columns, design, prior, first_fit, schedule.chains, rng)
        chains = chains._replace(points=points, landmarks=landmarks)
    course = _course(problem, index, chains, prior)
    if disperses:
        course.rates = course.rates._replace(exact=course.rates.exact / 10)
    trace = course.advance(chains.points, rng, length)
    trace = trace.part(slice(length // 4 if stage else length // 2, None))
    trace = rejoined(course.design, trace) if stage else trace  # the first round is too short to judge
    return _tuned(chains, course, trace), trace.draws.reshape(-1, problem.columns.size)


def draw_target(
    problem: Problem,
    index: int,
    chains: Chains | None,
    prior: BlockPrior,
    earlier: Float[np.ndarray, "chain column"] | None,
    schedule: Schedule,
) -> tuple[TargetDraws, Chains]:
    """The draws that are kept. A target that mixes slowly runs on, and is thinned to the same number."""
    if chains is None:
        chains = start_chains(problem, index, earlier, schedule)
        for stage in range(_LATE_ROUNDS):
            chains, _ = warm_chains(problem, index, chains, prior, schedule, stage, _LATE_ROUNDS)
    rng, goal = schedule.generator(index, 1 + ROUNDS), _ESS_GOAL * schedule.chains * schedule.draws
    if problem.columns.selects_basis or problem.link.has_corner:  # iterations with slices cost several times as much
        goal /= 2
    pieces: list[Trace] = []
    thin, done = 1, 0
    while thin > done:
        course = _course(problem, index, chains, prior)
        pieces.append(course.advance(chains.points, rng, (thin - done) * schedule.draws))
        kept, done = Trace.join(pieces).part(slice(thin - 1, None, thin)), thin
        mixing = target_mixing(
            problem.columns, kept.draws, target_floors(problem, index, kept.draws.mean(axis=(0, 1), dtype=float))
        )
        if len(pieces) > 1 and mixing.r_hat > _APART:
            break
        # Chains that mix have an R-hat of about 1 + chains / ESS.
        if np.isfinite(mixing.r_hat) and (mixing.ess < goal or mixing.r_hat > 1 + 2 * schedule.chains / goal):
            # A fifth more than seems needed, but at most fourfold, as a small ESS is itself a poor estimate.
            wanted = np.clip(np.ceil(1.2 * thin * goal / max(mixing.ess, 1.0)), thin + 1, 4 * thin)
            wanted = thin + 1 if mixing.r_hat > _APART else wanted  # first see whether tuning brings them together
            thin, chains = min(int(wanted), _MOST_THINNING), _tuned(chains, course, pieces[-1], effort=2.0)
    stats = {"sweep_accepted": kept.stats.sweep_accepted, "acceptance_rate": kept.stats.acceptance_rate}
    stats["thinning"] = np.full(kept.draws.shape[:2], thin, np.int8)
    return TargetDraws.of(kept.draws, stats, mixing), chains


def draw_further(
    problem: Problem, index: int, chains: Chains, prior: BlockPrior, schedule: Schedule, run: int, length: int
) -> scipy.sparse.csr_array:
    """Draws (chain · length, column) under another prior or other shapes, after a short warm-up of their own."""
    rng = schedule.generator(index, 2 + ROUNDS + run)
    course = _course(problem, index, chains, prior)
    chains = _tuned(chains, course, course.advance(chains.points, rng, CHUNK).part(slice(CHUNK // 4, None)), effort=2.0)
    draws = _course(problem, index, chains, prior).advance(chains.points, rng, length).draws
    return scipy.sparse.csr_array(draws.reshape(-1, draws.shape[-1]))


def rehearse(problem: Problem, schedule: Schedule) -> None:
    """One iteration on blanks, which compiles the sampler."""
    index = int(problem.counts.argmax())
    problem = at_first_shapes(problem) if problem.model.unknowns(problem.timeline) else problem
    columns, scales = problem.columns, target_scales(problem, index)
    opening = np.zeros(columns.n_blocks) if columns.selects_basis else None
    each = np.ones(columns.switches.n_blocks)
    prior = BlockPrior(scales.unit, scales.rest, each, each, scales.free, opening)
    rates = first_rates(columns, np.zeros(len(block_columns(columns))))
    course = Course(columns, problem.design(index).pooled(), 1.0, prior, Landmarks.at(columns, scales.rest), rates)
    course.rehearse(np.tile(scales.rest, (schedule.chains, 1)), schedule.generator())


def _possible(problem: Problem, index: int, chains: Chains) -> Chains:
    """Under the ReLU, a random start or new shapes can make an event impossible. Such points are drawn in."""
    if not problem.link.has_corner:
        return chains
    design, rest = problem.design(index, chains.level), target_scales(problem, index).rest

    def drawn_in(point: Point) -> Point:
        steps = (rest + share * (point - rest) for share in (1.0, 0.9, 0.7, 0.4))
        return next((step for step in steps if np.isfinite(design_log_likelihood(design, step))), rest)

    marks = chains.landmarks
    points, probes = (np.array([*map(drawn_in, rows)]) for rows in (chains.points, marks.probes))
    return chains._replace(points=points, landmarks=marks._replace(reference=drawn_in(marks.reference), probes=probes))


def _design(problem: Problem, index: int, chains: Chains) -> Design:
    design = problem.design(index, chains.level)
    if not problem.link.multiplicative:
        return design
    return problem.remember("pooled design", index, design.pooled, version=chains.level)


def _course(problem: Problem, index: int, chains: Chains, prior: BlockPrior) -> Course:
    design = _design(problem, index, chains)
    return Course(problem.columns, design, _ROUNDING * problem.rates[index], prior, chains.landmarks, chains.rates)


def _tuned(chains: Chains, course: Course, trace: Trace, effort: float = 1.0) -> Chains:
    landmarks, rates = tune(course.columns, course.outlook(trace), course.rates, trace, effort)
    return chains._replace(points=trace.draws[:, -1], landmarks=landmarks, rates=rates)
