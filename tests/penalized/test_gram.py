import itertools

import jax
import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.problem import Problem
from tests.reference import BASELINES, KERNELS, MARKS, Case, awkward_events


def features(case, events, trial, t, target):
    past = (events.trials == trial) & (events.elapsed < t)
    times, nodes, marks = events.elapsed[past], events.nodes[past], events.marks[past]
    kernel, factors = KERNELS[case.kernel], MARKS[case.marks][2](marks)
    edges = [kernel.squash(factors[nodes == j].T @ kernel.shape(t - times[nodes == j], target, j)) for j in range(3)]
    return np.append(BASELINES[case.baseline].shape(t, trial, times, marks), edges)


def integrated_products(case, events, target):
    points, weights = np.polynomial.legendre.leggauss(8)
    total = 0.0
    for trial, end in enumerate(events.durations):
        after = np.add.outer(events.elapsed[events.trials == trial], [0, *KERNELS[case.kernel].kinks])
        cuts = np.r_[0:end:0.5, end, after.ravel(), BASELINES[case.baseline].kinks]
        for a, b in itertools.pairwise(np.unique(cuts[cuts <= end].round(12))):
            rows = np.array([features(case, events, trial, a + (b - a) * (x + 1) / 2, target) for x in points])
            total = total + (rows.T * weights) @ rows * (b - a) / 2
    return total


# The closed forms are exact; the last two cases go by quadrature.
@pytest.mark.parametrize(
    ("case", "error"),
    [
        (Case("sum", marks="topics"), 1e-9),
        (Case("spline", baseline="spline", marks="topics"), 1e-9),
        (Case("delayed-spline", baseline="latest-mark"), 1e-9),
        (Case("steps", baseline="covariates"), 1e-9),
        (Case("window"), 1e-9),
        (Case("per-edge", baseline="periodic"), 1e-6),
    ],
    ids=str,
)
def test_gram_and_moments_match_numerical_integration(case, error):
    events = awkward_events(np.random.default_rng(0))
    with jax.enable_x64(True):
        problem = Problem(events, case.model)
        gram, moments = gram_matrix(problem, 1), moment(problem, 1)
    expected = integrated_products(case, events, 1)
    np.testing.assert_allclose(gram, expected, atol=error * expected.max(), rtol=0)
    own = zip(events.trials[events.nodes == 1], events.elapsed[events.nodes == 1], strict=True)
    np.testing.assert_allclose(moments, sum(features(case, events, *at, 1) for at in own), atol=1e-9)


@pytest.mark.parametrize("kernel", ["exponential", "steps"])
def test_a_node_heard_only_at_the_very_end_has_no_products(kernel):
    with jax.enable_x64(True):
        problem = Problem(bh.Events([0.0, 1.0, 2.5, 3.0], [0, 1, 0, 2]), Case(kernel).model)
        assert not gram_matrix(problem, 0)[-1].any()
