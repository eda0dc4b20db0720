"""The full likelihood that a summary stands for, and the first draws that it is made from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.summaries.knots import Knots, level_at, rows_of
from bayes_hawkes.execution.stacks import fetched
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import sparse_start

PILOT_DRAWS = 128


class Pilot(NamedTuple):
    """Some of a target's draws. The first few are where its chains are now."""

    draws: Float[np.ndarray, "draw column"]
    shares: Float[np.ndarray, "draw knot"]  # in the features, at each draw's shapes

    @property
    def by_knot(self) -> Float[np.ndarray, "draw knot·column"]:
        return (self.shares[:, :, None] * self.draws[:, None]).reshape(len(self.draws), -1)


def rows_at(
    problem: Problem, target: int, level: Level, knots: Knots | None, wanted: Bool[np.ndarray, " column"] | None = None
) -> PoissonRows:
    """With the columns of each knot in turn, if shapes are sampled. `wanted` is as for `rows_of`."""
    return knots.rows(problem, target, level, wanted) if knots else rows_of(problem, problem, target, level, wanted)


def quadrature_drift(problem: Problem, target: int, level: Level, point: np.ndarray) -> Float[np.ndarray, " column"]:
    """How far a condensed rule's gradient is from the fine rule's, at a point other than its focus."""
    if level.focus is None:
        return np.zeros(point.size)
    rules = (problem.rule(target, each) for each in (Level(level.fineness), level))
    fine, condensed = (fetched(rates_and_totals, problem.link, each.features, each.widths, point)[2] for each in rules)
    return fine - condensed + (np.array(level.correction[:-1]) if level.correction else 0.0)


def first_draws(problem: Problem, target: int, schedule: Schedule) -> Float[np.ndarray, "draw column"]:
    """From Laplace's approximation about a sparse fit. Under a signed link they keep closer, as it may miss a wall."""
    scales, size = target_scales(problem, target), problem.columns.size
    subsets, fit = sparse_start(problem, target, level_at(problem, target, scales.rest) if problem.exact else COARSE)
    if problem.condenses(target):
        point = np.bincount(fit.columns, fit.weights, size)
        subsets, fit = sparse_start(problem, target, level_at(problem, target, point), point)
    draws = np.tile(np.bincount(fit.columns, fit.weights, size), (PILOT_DRAWS, 1))
    noise = schedule.generator(target, 0).standard_normal((PILOT_DRAWS, fit.active.size)) @ subsets.whitener(fit)
    draws[:, fit.active] += 0.3 * noise if problem.link.signed else noise
    return draws if problem.link.signed else np.abs(draws)


def inside(problem: Problem, target: int, rows: PoissonRows, pilot: Pilot) -> Float[np.ndarray, "draw column"]:
    """The draws, moved just off any boundary: a weight that is on but zero, or an event that is impossible."""
    columns, scales, points = problem.columns.switches, target_scales(problem, target), pilot.draws
    if not problem.link.signed:
        on = columns.blocks(points).any(axis=2).repeat(columns.n_basis, axis=1)
        on = np.pad(on, ((0, 0), (columns.n_always_on, 0)), constant_values=True) & scales.free
        return np.where(on & (points <= 0), 0.1 / (rows.totals[: columns.size] + 1 / scales.unit), points)
    if not problem.link.has_corner:
        return points
    at_events = rows.features[:, : np.count_nonzero(rows.counts)]
    at_rest, at_points = scales.rest @ at_events[: columns.size], pilot.by_knot.astype(at_events.dtype) @ at_events
    impossible = at_points < 1e-4 * at_rest
    shares = np.divide(0.98 * at_rest, at_rest - at_points, out=np.ones(impossible.shape), where=impossible)
    return scales.rest + shares.min(axis=1, initial=1.0, keepdims=True) * (points - scales.rest)
