"""The work on one target that grows with its events: a first fit, and summaries that are held against the likelihood.

A summary's *error* is the standard deviation, over draws, of the full log-likelihood less the summary's. The rows that
are kept exactly are those that their parabolas fit worst at the draws, or would if an absent switch came on.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.gibbs.conditionals import Conditionals, Section, fit_conditionals
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.proposals import Proposals, first_weights, make_proposals
from bayes_hawkes.bayes.gibbs.summary import SIZES, Parabolas, Summary, decorrelated, fit_parabolas, summarize
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.execution.batching import alone, fetched
from bayes_hawkes.likelihood.floors import target_floors
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, FIRST_FINENESS, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import sparse_start

PILOT_DRAWS = 128
NEGLIGIBLE = 0.5  # nats of error. At this, no bias showed in edges' probabilities
_AIM = 0.15  # nats of error, at the draws that a summary is made from
_FEW_ROWS, _FEW_EVENTS = 1024, 10_000  # of a target, and of all. So few are kept exactly, as that costs little
_GUARDS = 192  # rows at most
_SURE = 5.0  # log odds. A chain that mixes is without a switch that has them in under one draw in 150


class Pilot(NamedTuple):
    """Some of a target's draws. The first few are where its chains are now."""

    draws: Float[np.ndarray, "draw column"]
    shares: Float[np.ndarray, "draw knot"]  # of a sampled shape
    fits: Float[np.ndarray, " draw"] | None = None  # the summary's log-likelihood, if it was one of the same problem
    lacked: Bool[np.ndarray, " switch"] | None = None  # off in all the draws that these were picked from


class Tuning(NamedTuple):
    summary: Summary
    proposals: Proposals
    level: Level
    error: float  # that is expected. It is zero if every row is exact
    floors: Float[np.ndarray, " column"] | None
    least: int = 0  # exact rows that its successors need, as fewer have failed


class Verdict(NamedTuple):
    error: float
    constant: float  # that the summary's log-likelihood lacks
    missed: tuple[int, ...]  # the sources of switches that the chains lack, though their odds are sure
    drift: Float[np.ndarray, " column"]  # of the gradient, from the condensed quadrature to the fine one


class Given(NamedTuple):
    prior: SwitchPrior  # typical of the chains'
    grid: ShapeGrid | None
    schedule: Schedule
    stream: int  # of random numbers
    level: Level = COARSE  # of the summary that is under review
    correction: tuple[float, ...] | None = None  # of the next one's quadrature
    size: int = 0  # the exact rows of that under review
    least: int = 0  # and the fewest of the next one
    most: int = SIZES[-1]


def first_draws(problem: Problem, index: int, schedule: Schedule) -> Float[np.ndarray, "draw column"]:
    """From Laplace's approximation about a sparse fit. Under a signed link they keep closer, as it may miss a wall."""
    columns, scales, rng = problem.columns, target_scales(problem, index), schedule.generator(index, 0)
    with alone():
        subsets, fit = sparse_start(problem, index, _level(problem, index, None))
        if problem.condenses(index):
            point = np.bincount(fit.columns, fit.weights, columns.size)
            subsets, fit = sparse_start(problem, index, _level(problem, index, point), point)
    draws = np.zeros((PILOT_DRAWS, columns.size))
    noise = rng.standard_normal((PILOT_DRAWS, fit.active.size)) @ subsets.whitener(fit)
    draws[:, fit.columns] = fit.weights
    draws[:, fit.active] += noise * (0.3 if problem.link.signed else 1.0)
    return draws if problem.link.signed else np.abs(draws) * scales.free


def started(
    problem: Problem, index: int, given: Given, draws: np.ndarray | None, earlier: np.ndarray | None, shares: np.ndarray
) -> tuple[Float[np.ndarray, "chain column"], Tuning]:
    """Chains start apart, with from a third of the first fit's edges to all. Or they go on from `earlier` draws."""
    columns, chains, rng = problem.columns, given.schedule.chains, given.schedule.generator(index, 1)
    draws = first_draws(problem, index, given.schedule) if draws is None else draws
    kept = rng.random((chains, columns.n_blocks, 1)) < np.linspace(1, 1 / 3, chains)[:, None, None]
    points = np.resize(draws, (chains, columns.size)) * [columns.join(1.0, 1.0, each) for each in kept]
    if earlier is not None and np.ptp(earlier, axis=0).any():
        points = earlier[:, problem.places(index)] * target_scales(problem, index).free
    with alone():
        rows = _rows(problem, index, given.grid, level := _level(problem, index, draws.mean(axis=0)))
        pilot = Pilot(_inside(problem, index, rows, draws), np.tile(shares, (PILOT_DRAWS, 1)))
        tuning = _tuning(problem, index, given, rows, level, pilot, _absent(problem, given, rows, pilot))
    return _inside(problem, index, rows, points), tuning


def reviewed(
    problem: Problem, index: int, given: Given, pilot: Pilot, points: np.ndarray | None
) -> tuple[Verdict, Tuning | None, np.ndarray | None]:
    """The verdict on the summary that the pilot came from. Given the chains' `points`, also a new one, and its start."""
    columns, mean, error, constant = problem.columns, pilot.draws.mean(axis=0), 0.0, 0.0
    with alone():
        level = given.level if pilot.fits is not None else _level(problem, index, mean, given.correction)
        rows, drift = _rows(problem, index, given.grid, level), np.zeros(columns.size)
        if pilot.fits is not None:
            differences = np.nan_to_num(_log_likelihood(problem, rows, pilot) - pilot.fits, nan=-1e30, neginf=-1e30)
            constant = float(np.median(differences))
            error = float(np.maximum(differences - constant, -5.0).std())
        if problem.condenses(index):
            fine, own = (_gradient(problem, index, each, mean) for each in (Level(FIRST_FINENESS), level))
            drift = fine - own + np.array(level.correction or [0.0] * 2)[:-1]
            if points is not None and pilot.fits is not None:
                rows = _rows(problem, index, given.grid, level := _level(problem, index, mean, given.correction))
        pilot = pilot._replace(draws=_inside(problem, index, rows, pilot.draws))
        absent = _absent(problem, given, rows, pilot)
        sure = ((absent.log_odds > _SURE) & pilot.lacked).reshape(columns.n_nodes, -1).any(axis=1)
        verdict = Verdict(error, constant, tuple(problem.sources(index)[sure].tolist()), drift)
        if points is None:
            return verdict, None, None
        if error > NEGLIGIBLE and given.stream > given.schedule.warmup / 3:
            given = given._replace(least=2 * given.size)
        return (
            verdict,
            _tuning(problem, index, given, rows, level, pilot, absent),
            _inside(problem, index, rows, points),
        )


def _level(
    problem: Problem, index: int, focus: np.ndarray | None, correction: tuple[float, ...] | None = None
) -> Level:
    if not problem.condenses(index) or (focus is None and not problem.exact):
        return COARSE
    focus = target_scales(problem, index).rest if focus is None else focus
    return Level(FIRST_FINENESS, tuple(focus.tolist()), correction)


def _rows(problem: Problem, index: int, grid: ShapeGrid | None, level: Level) -> PoissonRows:
    """With the columns of each knot in turn."""
    if grid is None:
        return PoissonRows.of(problem, index, level)
    each = [PoissonRows.of(shaped, index, level) for shaped in grid.at_knots(problem)]
    return each[0]._replace(features=np.vstack([k.features for k in each]), totals=np.hstack([k.totals for k in each]))


def _by_knot(pilot: Pilot) -> Float[np.ndarray, "draw knot·column"]:
    return (pilot.shares[:, :, None] * pilot.draws[:, None]).reshape(len(pilot.draws), -1)


def _log_likelihood(problem: Problem, rows: PoissonRows, pilot: Pilot) -> Float[np.ndarray, " draw"]:
    return fit_parabolas(problem.link, rows, _by_knot(pilot))[1]


def _gradient(problem: Problem, index: int, level: Level, point: np.ndarray) -> np.ndarray:
    return fetched(rates_and_totals)(problem.link, *problem.rule(index, level)[1:], point)[2]


def _inside(problem: Problem, index: int, rows: PoissonRows, points: np.ndarray) -> np.ndarray:
    """The points, moved just off any boundary: a weight of zero that is on, or an event that is impossible."""
    columns, scales = problem.columns, target_scales(problem, index)
    if not problem.link.signed:
        on = columns.switches.blocks(points).any(axis=2, keepdims=True)
        on = np.array([columns.switches.join(True, True, each) for each in on]) & scales.free
        return np.where(on & (points <= 0), 0.1 / (rows.totals[: columns.size] + 1 / scales.unit), points)
    if problem.link.has_corner:
        at_events = rows.features[:, : np.count_nonzero(rows.counts)]
        at_rest, at_points = scales.rest @ at_events, points.astype(at_events.dtype) @ at_events
        shares = np.divide(
            0.98 * at_rest, at_rest - at_points, out=np.ones(at_points.shape), where=at_points < 1e-4 * at_rest
        )
        return scales.rest + shares.min(axis=1, initial=1.0, keepdims=True) * (points - scales.rest)
    return points


def _absent(problem: Problem, given: Given, rows: PoissonRows, pilot: Pilot) -> Conditionals:
    """What each switch would add to the mean of the draws, under the full likelihood."""
    columns, table, dtype = problem.columns.switches, given.prior.switches[:, :-1], rows.features.dtype
    knot, mean = pilot.shares.mean(axis=0).argmax(), _by_knot(pilot).mean(axis=0)
    own = slice(knot * columns.size + columns.n_always_on, (knot + 1) * columns.size)
    features = rows.features[own].reshape(columns.n_blocks, columns.n_basis, -1)
    totals, predictor = rows.totals[own].reshape(features.shape[:2]), mean.astype(dtype) @ rows.features
    section = Section(features, predictor[None], rows.counts, rows.exposures, -totals, np.zeros((1, 1, 1)))
    off = 1 - problem.columns.blocks(pilot.draws).any(axis=2).mean(axis=0)
    log_odds = table[2] + table[3] * np.where(table[3] > 0, 0.0, off.repeat(columns.n_blocks // off.size) > 0.1)
    start = first_weights(problem.link, given.prior, totals)
    return fit_conditionals(problem.link, section, np.vstack([table[:2], log_odds]), start)


def _tuning(
    problem: Problem, index: int, given: Given, rows: PoissonRows, level: Level, pilot: Pilot, absent: Conditionals
) -> Tuning:
    link, columns, draws = problem.link, problem.columns.switches, _by_knot(pilot)
    parabolas, mean, count = fit_parabolas(link, rows, draws)[0], draws.mean(axis=0), rows.counts.size
    # A size that is compiled already is kept while it nearly meets the aim.
    few = count <= (_FEW_ROWS if problem.counts.sum() <= _FEW_EVENTS else _FEW_ROWS / 4)
    fewest = min(max(given.least, count * few), given.most)
    order, errors = np.arange(count), np.zeros(SIZES.size)
    if count > max(fewest, SIZES[0]):
        misfit, (factors, guards) = parabolas.misfit + absent.misfit(), _guards(rows, parabolas)
        rows, parabolas = rows._replace(exposures=rows.exposures * factors), parabolas.times(factors)
        order = np.argsort(-np.where(guards, np.inf, misfit * factors), kind="stable")
        errors = fit_parabolas(link, rows, draws, np.argsort(order))[2]
    enough = (
        (errors < _AIM * (1 + 0.5 * (given.size == SIZES))) & (fewest <= SIZES)
        | (count <= SIZES)
        | (given.most <= SIZES)
    )
    size = SIZES[place := enough.argmax()]

    knots, used = pilot.shares.shape[1], (draws != 0).mean(axis=0).reshape(-1, columns.size)
    chances = used + 1e-3 * columns.join(1e6, 1e6, np.exp(np.minimum(absent.log_odds, 0))[:, None] / 2) * (
        1 + pilot.shares.mean(axis=0)[:, None]
    )
    n_normal = min(mean.size, knots * columns.n_always_on + max(size // 4, 48) * min(knots, 2))
    pivots = np.argsort(-chances.ravel(), kind="stable")[:n_normal]
    summary = summarize(
        rows, columns, parabolas, np.sort(order[:size]), mean, pivots, target_scales(problem, index).unit
    ).padded(size, n_normal)
    scaling = np.ones((columns.size, 2))
    if link.signed:
        summary = decorrelated(summary, mean, given.prior)
    else:
        scaling = _scaling(rows, parabolas.centre, pilot)
    rng = given.schedule.generator(index, 1, given.stream)
    proposals = make_proposals(link, problem.columns, summary, given.prior, pilot.draws, pilot.shares, scaling, rng)
    floors = target_floors(problem, index, pilot.draws.mean(axis=0))
    return Tuning(
        summary, proposals, level, 0.0 if count <= size else max(float(errors[place]), 1e-6), floors, given.least
    )


def _guards(rows: PoissonRows, parabolas: Parabolas) -> tuple[Float[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """A sample of the grid points where the intensity is all but zero, and factors that let it stand for all of them.

    Their parabolas are flat, so nothing in the quadratic would stop a weight from raising the rate in a dead time.
    """
    grid, factors = np.flatnonzero(rows.exposures), np.ones_like(rows.exposures)
    masses = -parabolas.height[grid]
    order = np.argsort(rates := masses / rows.exposures[grid], kind="stable")
    dormant = (np.cumsum(masses[order]) < 1) & (rates[order] * rows.exposures.sum() < 0.02 * masses.sum())
    dormant = np.sort(grid[order[dormant]])
    sample = dormant[:: -(-dormant.size // _GUARDS) or 1]
    factors[dormant] = 0
    factors[sample] = dormant.size / max(sample.size, 1)
    return factors, np.isin(np.arange(factors.size), sample)


def _scaling(rows: PoissonRows, rates: np.ndarray, pilot: Pilot) -> Float[np.ndarray, "column 2"]:
    """The T and b for which a weight's information is T / (w + b). At zero, its squared slope stands for that."""
    mean, knot = pilot.draws.mean(axis=0), pilot.shares.mean(axis=0).argmax()
    own = slice(knot * mean.size, (knot + 1) * mean.size)
    shares, totals = rows.features[own] / rates, np.maximum(rows.totals[own], 0.0)
    information = np.maximum(np.vecdot(shares, shares), (shares.sum(axis=1) - totals) ** 2 + 1e-100)
    return np.column_stack([totals, np.clip(0.7 * totals / information - mean, 0.0, 1e20)])
