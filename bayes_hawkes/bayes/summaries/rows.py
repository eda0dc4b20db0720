"""The full likelihood that a summary stands for, and the first draws that it is made from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.execution.batching import alone, fetched
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, FIRST_FINENESS, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import sparse_start

PILOT_DRAWS = 128


class Pilot(NamedTuple):
    """Some of a target's draws. The first few are where its chains are now."""

    draws: Float[np.ndarray, "draw column"]
    shares: Float[np.ndarray, "draw knot"]  # of a sampled shape

    @property
    def by_knot(self) -> Float[np.ndarray, "draw knot·column"]:
        return (self.shares[:, :, None] * self.draws[:, None]).reshape(len(self.draws), -1)

    @property
    def usual_columns(self) -> slice:
        """Those of the knot that the draws are nearest to."""
        first = self.shares.mean(axis=0).argmax() * self.draws.shape[1]
        return slice(first, first + self.draws.shape[1])


def level_at(problem: Problem, target: int, focus: np.ndarray, correction: np.ndarray | None = None) -> Level:
    """Of a quadrature that is condensed around these coefficients, if the target needs one."""
    if not problem.condenses(target):
        return COARSE
    return Level(FIRST_FINENESS, tuple(focus.tolist()), None if correction is None else tuple(correction.tolist()))


def rows_at(problem: Problem, target: int, level: Level, grid: ShapeGrid | None) -> PoissonRows:
    """With the columns of each knot in turn."""
    if grid is None:
        return PoissonRows.of(problem, target, level)
    each = [PoissonRows.of(shaped, target, level) for shaped in grid.at_knots(problem)]
    return each[0]._replace(features=np.vstack([k.features for k in each]), totals=np.hstack([k.totals for k in each]))


def narrow_rows(problem: Problem, target: int, wanted: Bool[np.ndarray, " column"]) -> PoissonRows | None:
    """With zeros for the features of all but the wanted columns' sources; or None, unless that is far cheaper."""
    few, index, places = problem.narrowed(target, wanted * np.arange(1.0, wanted.size + 1))
    if few is problem:
        return None
    rows, known = PoissonRows.of(few, index), places > 0
    features, totals = np.zeros((wanted.size, rows.counts.size), rows.features.dtype), np.ravel(problem.totals(target))
    features[places[known].astype(int) - 1] = rows.features[known]
    return rows._replace(features=features, totals=totals.astype(float))


def quadrature_drift(problem: Problem, target: int, level: Level, point: np.ndarray) -> Float[np.ndarray, " column"]:
    """How far a condensed rule's gradient is from the fine rule's, at a point other than its focus."""
    if level.focus is None:
        return np.zeros(point.size)
    rules = (problem.rule(target, each) for each in (Level(level.fineness), level))
    fine, condensed = (fetched(rates_and_totals)(problem.link, each.features, each.widths, point)[2] for each in rules)
    return fine - condensed + (np.array(level.correction[:-1]) if level.correction else 0.0)


@alone()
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


def inside(problem: Problem, target: int, rows: PoissonRows, points: Float[np.ndarray, "k column"]) -> np.ndarray:
    """The points, moved just off any boundary: a weight that is on but zero, or an event that is impossible."""
    columns, scales = problem.columns.switches, target_scales(problem, target)
    if not problem.link.signed:
        on = columns.blocks(points).any(axis=2).repeat(columns.n_basis, axis=1)
        on = np.pad(on, ((0, 0), (columns.n_always_on, 0)), constant_values=True) & scales.free
        return np.where(on & (points <= 0), 0.1 / (rows.totals[: columns.size] + 1 / scales.unit), points)
    if not problem.link.has_corner:
        return points
    at_events = rows.features[:, : np.count_nonzero(rows.counts)]
    at_rest, at_points = scales.rest @ at_events, points.astype(at_events.dtype) @ at_events
    impossible = at_points < 1e-4 * at_rest
    shares = np.divide(0.98 * at_rest, at_rest - at_points, out=np.ones(impossible.shape), where=impossible)
    return scales.rest + shares.min(axis=1, initial=1.0, keepdims=True) * (points - scales.rest)
