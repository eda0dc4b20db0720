"""One target's chains between rounds: where they start, and how they are tuned.

The chains share only their tuning, which changes finitely often. Given it, they are independent.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from bayes_hawkes._arrays import Point
from bayes_hawkes.bayes.gibbs.blocks import Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.course import Chains, Given, arranged, design_of, rounding
from bayes_hawkes.bayes.gibbs.odds import exact_odds, quadratic_errors, screen
from bayes_hawkes.bayes.gibbs.restarts import restart_from
from bayes_hawkes.bayes.gibbs.shortlist import has_many_edges
from bayes_hawkes.bayes.gibbs.tuning import Outlook, Trace, first_rates, tune
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.shapes import interpolated
from bayes_hawkes.execution.batching import batched
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.stepwise import sparse_pilot

_SURE = 5.0  # log odds. A chain that mixes is without a block that has them in under one draw in 150


class Absent(NamedTuple):
    """What exact Bayes factors say of the blocks that each chain has been without throughout a trace."""

    log_odds: Float[np.ndarray, "chain switch"]  # -∞ for the others
    weights: Float[np.ndarray, "chain switch basis"]


def start_chains(
    problem: Problem, index: int, given: Given, earlier: Float[np.ndarray, "chain column"] | None, schedule: Schedule
) -> Chains:
    """Chains start far apart: from no edges, through random subsets, to all that a first fit has.

    Or they go on from an `earlier` posterior's draws. One point again and again only takes the first fit's place.
    """
    columns, scales, rng = problem.columns, target_scales(problem, index), schedule.generator(index, 0)
    level, error = COARSE, 0.0
    if earlier is None or problem.condenses(index):
        _, level, pilot, error = settle(problem, index, sparse_pilot)
    if earlier is None:
        fitted = np.asarray(pilot.coefficients, float)
    else:
        earlier = earlier[:, problem.places(index)]
        fitted = earlier.mean(axis=0) * scales.free
    blocks = columns.switches.blocks(fitted)
    # Off the boundary. A block is on as a whole, so none of its weights is left at zero.
    inside = fitted + columns.switches.join(0.0, 0.0, 1e-3 * blocks.max(axis=1, keepdims=True) * (blocks == 0))
    if problem.link.has_corner or not problem.link.signed:
        inside = 0.95 * inside + 0.05 * scales.rest
    shares = np.linspace(0, 1, schedule.chains) if schedule.chains > 1 else np.ones(1)
    points = np.array([inside * columns.join(1.0, 1.0, rng.random((columns.n_blocks, 1)) < each) for each in shares])
    if not problem.link.signed:  # the baseline takes over what the dropped edges explained
        points += (1 - shares[:, None]) * np.maximum(scales.rest - inside, 0.0) * (scales.rest != 0)
    if earlier is not None and np.ptp(earlier, axis=0).any():
        points = earlier * scales.free
    landmarks, rates, prior = Landmarks.at(columns, inside), first_rates(columns), given.prior.averaged()
    chains = Chains(level, error, points, landmarks, rates, prior, np.zeros(schedule.chains, int))
    chains = possible(problem, index, given, chains)
    if has_many_edges(columns):
        on = chains.landmarks.reference[block_columns(columns)[:, 0]] != 0
        rates = first_rates(columns, np.maximum(_screened(problem, index, given, chains, chains.landmarks), on))
    return chains._replace(rates=rates)


def possible(problem: Problem, index: int, given: Given, chains: Chains) -> Chains:
    """Under the ReLU, a random start or new shapes can make an event impossible. Such points are drawn in."""
    if not problem.link.has_corner:
        return chains
    design, rest = design_of(problem, index, given, chains), target_scales(problem, index).rest

    def drawn_in(point: Point) -> Point:
        steps = (rest + share * (point - rest) for share in (1.0, 0.9, 0.7, 0.4))
        return next((step for step in steps if np.isfinite(design_log_likelihood(design, step))), rest)

    marks = chains.landmarks
    points, probes = (np.array([*map(drawn_in, rows)]) for rows in (chains.points, marks.probes))
    return chains._replace(points=points, landmarks=marks._replace(reference=drawn_in(marks.reference), probes=probes))


def absent(problem: Problem, index: int, given: Given, chains: Chains, trace: Trace, draw: int = -1) -> Absent:
    """At one draw of each chain."""
    columns, design, found = problem.columns, design_of(problem, index, given, chains), []
    if given.grid is not None:
        rows = batched(interpolated)(given.grid.features(problem, index), given.grid.shares()[given.cells])
    for chain, z in enumerate(trace.draws[:, draw]):
        own = (
            design if given.grid is None else design._with(rows=jax.tree.map(lambda x, c=chain: np.asarray(x)[c], rows))
        )
        found.append(batched(exact_odds, columns)(own, rounding(problem, index), given.prior.take(chain), z))
    log_odds, weights = map(np.array, zip(*found, strict=True))
    lacked = ~columns.switches.blocks(trace.draws[:, trace.draws.shape[1] // 2 :]).any(axis=(1, 3))
    return Absent(np.where(lacked & np.isfinite(log_odds), log_odds, -np.inf), weights)


def missed_sources(
    problem: Problem, index: int, given: Given, chains: Chains, trace: Trace, last: Absent
) -> Int[np.ndarray, " source"]:
    """Those with a block that some chain has lacked for half of the trace, though its odds were sure at both ends."""
    if (sure := last.log_odds > _SURE).any():
        sure &= absent(problem, index, given, chains, trace, trace.draws.shape[1] // 2).log_odds > _SURE
    return problem.sources(index)[sure.any(axis=0).reshape(problem.columns.n_nodes, -1).any(axis=1)]


def restarted(chains: Chains, trace: Trace) -> tuple[Chains, Trace]:
    """With the best chain's state and trace in the place of any that is stuck."""
    source = restart_from(trace.draws, trace.stats.log_likelihood)
    chains = chains._replace(
        points=chains.points[source], restarts=chains.restarts + (source != np.arange(source.size))
    )
    return chains, trace._replace(draws=trace.draws[source])


def tuned(
    problem: Problem, index: int, given: Given, chains: Chains, trace: Trace, lacked: Absent | None, effort: float = 1.0
) -> Chains:
    columns, blocks, prior = problem.columns, block_columns(problem.columns), given.prior.averaged()
    if has_many_edges(columns):
        mean = chains.landmarks._replace(reference=trace.draws.mean(axis=(0, 1), dtype=float))
        hints = _screened(problem, index, given, chains._replace(prior=prior), mean)
    else:
        hints = np.nan_to_num(arranged(problem, index, given, chains).blocks.hints, nan=1.0)
    chances, suggested = np.zeros(len(blocks)), np.zeros(columns.size)
    if lacked is not None:
        best, switches = lacked.log_odds.argmax(axis=0), np.arange(columns.switches.n_blocks)
        chances[-switches.size :] = likely = expit(lacked.log_odds[best, switches])
        suggested[columns.n_always_on :] = np.where(likely[:, None] > 0.5, lacked.weights[best, switches], 0.0).ravel()
    real, design = ((blocks >= 0) & prior.free[blocks]).sum(axis=1) > 0, design_of(problem, index, given, chains)
    errors = np.zeros((1, len(blocks)))
    if columns.selects_basis and problem.link.signed:
        errors = np.array(
            [batched(quadratic_errors)(design, rounding(problem, index), prior, z) for z in chains.points]
        )
    own = columns.join(False, False, columns.is_self(index)[:, None])[blocks[:, 0]]
    outlook = Outlook(design, np.maximum(hints, chances), real, own, chances > 0.5, suggested, errors)
    landmarks, rates = tune(columns, outlook, chains.rates, trace, effort)
    return chains._replace(landmarks=landmarks, rates=rates, prior=prior, arrangement=None)


def _screened(
    problem: Problem, index: int, given: Given, chains: Chains, landmarks: Landmarks
) -> Float[np.ndarray, " block"]:
    columns, design = problem.columns, design_of(problem, index, given, chains)
    hints = np.asarray(batched(screen, columns)(design, rounding(problem, index), chains.prior, landmarks))
    free = columns.switches.blocks(chains.prior.free).any(axis=1)
    return np.append(np.ones(landmarks.wander.size - hints.size), np.nan_to_num(hints, nan=1.0) * free)
