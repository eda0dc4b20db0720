"""The score tests of the edges into one target."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.significance.decorrelation import Decorrelated, decorrelate, lasso_neighbours
from bayes_hawkes.significance.information import Score, score_at
from bayes_hawkes.significance.saddlepoint import deviance

ENOUGH_EVENTS = 5  # for each degree of freedom, and for each fitted coefficient

# (target, score, fitted blocks) -> the blocks that each block is decorrelated from, beyond the fitted.
Neighbours = Callable[[Target, Score, np.ndarray], np.ndarray]


class Tests(NamedTuple):
    """Tests that groups of edges are absent. Every field has a leading axis of groups."""

    statistic: np.ndarray
    df: np.ndarray
    few_events: np.ndarray
    weights: np.ndarray  # (group, edge): one-step estimates
    covariance: np.ndarray  # (group, edge, edge)
    identified: np.ndarray  # (group, edge)


class Incoming(NamedTuple):
    coefficients: np.ndarray  # (column,): refitted on the edges of the first fit
    converged: bool
    tests: dict[str, Tests]
    quadrature_error: float


def assess_incoming(
    problem: Problem,
    index: int,
    first_fit: np.ndarray,
    groupings: dict[str, np.ndarray],
    neighbours: Neighbours = lasso_neighbours,
) -> Incoming:
    """Test groups of blocks, each grouping shaped (group, edge, block), around a sparse fit (column,)."""

    def pilot(target: Target, start: Any) -> Solution:
        """A quadrature is good near the fit that it was settled on. With all time scales on, that is a wild one."""
        if not problem.columns.selects_basis:
            return target.pilot(start)
        return target.restricted(problem.columns.blocks(first_fit) != 0).pilot(first_fit if start is None else start)

    target, *_, error = (Target.of(problem, index), 0.0) if problem.exact else settle(problem, index, pilot)
    tester = _Tester(target, first_fit, neighbours)
    tests = {name: tester.test(blocks) for name, blocks in groupings.items() if blocks.size}
    return Incoming(tester.score.coefficients, tester.converged, tests, float(error))


class _Tester:
    def __init__(self, target: Target, first_fit: np.ndarray, neighbours: Neighbours) -> None:
        self.target, self.columns, self.converged = target, target.problem.columns, True
        self.used = self.columns.blocks(first_fit) != 0
        self.fitted = self.used.any(axis=1)
        # Time scales are nearly collinear, so where each is on or off by itself, only those in use are refitted.
        self.used = (
            self.used if self.columns.selects_basis else np.repeat(self.fitted[:, None], self.columns.n_basis, 1)
        )
        self.score = self._refit(self.fitted, first_fit)
        self.neighbours = neighbours(target, self.score, self.fitted)

    def test(self, blocks: np.ndarray) -> Tests:
        """Estimates come from the fit. A test comes from the fit without its group, where that differs."""
        n_groups, n_edges = blocks.shape[:2]
        blocks = blocks.reshape(n_groups, -1)
        around = self._decorrelate(self.score, blocks)
        absent = ~self.fitted[blocks].any(axis=1)
        statistic, df, few_events = np.zeros(n_groups), around.df.copy(), _too_few(around, self.score)
        statistic[absent] = deviance(around.scores[absent], around.influence[absent], self.score.masses)
        for group in np.flatnonzero(~absent):
            others = self.fitted & ~np.isin(np.arange(self.fitted.size), blocks[group])
            score = self._refit(others, self.score.coefficients)
            null = self._decorrelate(score, blocks[[group]])
            statistic[group], df[group] = deviance(null.scores, null.influence, score.masses)[0], null.df[0]
            few_events[group] |= _too_few(null, score)[0]
        n_fitted = (self.columns.join(True, True, self.used) & self.target.scales.free).sum()
        few_events |= self.target.problem.counts[self.target.node] < ENOUGH_EVENTS * n_fitted

        by_edge = (n_groups, n_edges, -1)
        size = around.estimates.shape[1] // n_edges
        return Tests(
            statistic,
            df,
            few_events,
            weights=around.estimates.reshape(by_edge).sum(axis=2),
            covariance=around.covariance.reshape(n_groups, n_edges, size, n_edges, size).sum(axis=(2, 4)),
            identified=np.asarray(around.identified.reshape(by_edge).all(axis=2)),
        )

    def _refit(self, kept: np.ndarray, start: np.ndarray) -> Score:
        restricted = self.target.restricted(self.used & kept[:, None])
        solution = restricted.pilot(start * restricted.scales.free, within=1e-3)
        self.converged &= bool(solution.converged)
        return score_at(self.target, solution)

    def _decorrelate(self, score: Score, blocks: np.ndarray) -> Decorrelated:
        # A fitted edge's other time scales can hold misfit, such as a dead time's, which would leak into all tests.
        columns, kept = self.columns, (self.neighbours[blocks].any(axis=1) & ~self.fitted)[:, :, None] | self.used
        always_on = np.ones((len(blocks), columns.n_always_on), bool)
        controls = np.hstack([always_on, kept.reshape(len(blocks), -1)])
        groups = columns.blocks(np.arange(columns.size))[blocks].reshape(len(blocks), -1)
        return decorrelate(score, groups, controls)


def _too_few(groups: Decorrelated, score: Score) -> np.ndarray:
    """Whether a score is further from normal than a count with a mean of `ENOUGH_EVENTS`."""
    return groups.df <= ENOUGH_EVENTS * groups.kurtosis(score.masses)
