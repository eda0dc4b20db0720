import numpy as np
import pytest
import scipy.special

import bayes_hawkes as bh
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.results.edge_tests import corrected
from bayes_hawkes.significance.decorrelation import decorrelate, lasso_neighbours
from bayes_hawkes.significance.information import Score, score_at
from bayes_hawkes.significance.saddlepoint import deviance


def test_deviance_of_counts_is_the_poisson_deviance():
    means, counts = np.array([2.0, 30.0]), np.array([[1, 30], [9, 12], [2, 30], [400, 45], [0, 0]])
    influence = np.tile(np.diag(means**-0.5), (len(counts), 1, 1))
    found = deviance((counts - means) / np.sqrt(means), influence, means)
    np.testing.assert_allclose(found, 2 * scipy.special.kl_div(counts, means).sum(axis=1), atol=2e-3)


@pytest.mark.parametrize(
    ("correction", "expected"),
    [
        ("bh", [0.04, 0.03, 1.0, 0.04]),
        ("by", [0.04 * 11 / 6, 0.03 * 11 / 6, 1.0, 0.04 * 11 / 6]),
        ("holm", [0.06, 0.03, 1.0, 0.06]),
    ],
)
def test_corrections_by_hand(correction, expected):
    p_values = np.array([0.04, 0.01, 1.0, 0.03])
    np.testing.assert_allclose(corrected(p_values, p_values < 1, correction), expected)


def test_decorrelation_is_a_weighted_regression():
    rng = np.random.default_rng(0)
    influence, masses, value = rng.random((5, 5)) @ rng.normal(size=(5, 40)), rng.random(40), rng.normal(size=5)
    score = Score(np.arange(5.0), value, influence, masses, influence * masses @ influence.T)
    found = decorrelate(score, np.array([[3, 1]]), np.array([[True, True, False, False, True]]))

    rows = influence * np.sqrt(masses)
    slopes = np.linalg.lstsq(rows[[0, 4]].T, rows[[3, 1]].T)[0].T
    residual, freed = rows[[3, 1]] - slopes @ rows[[0, 4]], value[[3, 1]] - slopes @ value[[0, 4]]
    covariance = np.linalg.inv(residual @ residual.T)
    np.testing.assert_allclose(found.covariance[0], covariance, rtol=1e-6)
    np.testing.assert_allclose(found.estimates[0], np.array([3, 1]) + covariance @ freed, rtol=1e-6)
    assert (found.scores**2).sum() == pytest.approx(freed @ covariance @ freed)


@pytest.fixture(scope="module")
def crowd(model):
    """Node 1 echoes node 0, node 2 has two events, and node 3 is driven by node 0."""
    weights = np.zeros((5, 5))
    weights[[1, 3], 0] = 0.9
    events = bh.simulate(model, bh.Params([0.5, 0.01, 0, 0.1, 0.5], weights), end=400)
    lists = [events.times[events.nodes == node] for node in range(5)]
    lists[2] = np.array([100.0, 250.0])
    problem = Problem(bh.Events.from_lists(lists, start=0, end=400), model)
    with Workers().context():
        target = Target.of(problem, 3)
        score = score_at(target, target.restricted(np.arange(5)[:, None] == 0).pilot())
        return lists, score, lasso_neighbours(target, score, np.zeros(5, bool))


def test_information_matches_a_fine_grid(crowd):
    lists, score, _ = crowd
    grid = np.arange(0.005, 400, 0.01)
    lags = [grid[:, None] - times for times in lists]
    features = np.array([np.ones(grid.size), *((np.exp(-np.abs(lag)) * (lag > 0)).sum(axis=1) for lag in lags)])
    slow = 0.01 * features / (score.coefficients @ features) @ features.T
    scale = np.sqrt(np.outer(np.diag(slow), np.diag(slow)))
    np.testing.assert_allclose(score.information / scale, slow / scale, atol=0.03)


def test_lasso_keeps_correlated_sources_only(crowd):
    neighbours = crowd[2]
    assert neighbours[1, 0] and neighbours[0, 1]
    assert not neighbours[4].any() and not neighbours.diagonal().any()
