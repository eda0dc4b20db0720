import dataclasses

import numpy as np
import pytest
import scipy.stats

import bayes_hawkes as bh
from bayes_hawkes.significance.baseline import undersmoothed

pytestmark = pytest.mark.filterwarnings("error::bayes_hawkes.ConvergenceWarning")

DRIFTING = bh.Hawkes(bh.kernels.Exponential(1.0), bh.baselines.BSpline(4))
STEP = bh.baselines.Covariates([0.0, 100.0], [0.0, 1.0])
NO_EDGES = np.zeros((2, 2), bool)


def counts_around_the_step(events):
    return np.array([np.histogram(events.times[events.nodes == k], [0, 100, 400])[0] for k in (0, 1)])


@pytest.mark.parametrize(("link", "kind"), [("linear", "pearson"), ("exp", "log-likelihood")])
@pytest.mark.slow
def test_a_step_without_edges_is_the_textbook_test_of_two_counts(events, link, kind):
    table = bh.baseline_test(events, bh.Hawkes(DRIFTING.kernel, STEP, link, mask=NO_EDGES))
    counts = counts_around_the_step(events)
    expected = scipy.stats.power_divergence(counts, np.outer(counts.sum(axis=1), [0.25, 0.75]), 0, 1, kind)
    np.testing.assert_allclose(table["statistic"], expected.statistic, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(table["p_value"], expected.pvalue, atol=1e-3)
    assert table["node"].tolist() == ["cause", "effect"]


@pytest.mark.slow
def test_drift_inherited_from_a_source_is_not_the_targets_own():
    params = bh.Params([[0.1, 0.1, 0.1, 4.0], [0.3] * 4], [[0, 0], [0.8, 0]])
    runs = [bh.simulate(DRIFTING, params, end=400, seed=seed) for seed in range(40)]
    p_values = np.array([bh.baseline_test(run, DRIFTING, undersmooth=1)["p_value"] for run in runs])
    assert p_values[:, 0].max() < 0.05
    assert scipy.stats.kstest(p_values[:, 1], "uniform").pvalue > 1e-3
    blind = dataclasses.replace(DRIFTING, mask=NO_EDGES)
    assert bh.baseline_test(runs[0], blind, undersmooth=1)["p_value"][1] < 1e-6


def test_the_unit_of_time_does_not_matter(events):
    slow = bh.Events(60 * events.times, events.nodes, start=0, end=60 * 400)
    other = bh.baseline_test(slow, dataclasses.replace(DRIFTING, kernel=bh.kernels.Exponential(1 / 60)))
    table = bh.baseline_test(events, DRIFTING)
    np.testing.assert_allclose(other["statistic"], table["statistic"], rtol=1e-3)
    assert table["df"].tolist() == [4, 4] and table["n_edges"].tolist() == [0, 1]


def test_basis_functions_outside_the_window_and_silent_nodes(events):
    wide = dataclasses.replace(DRIFTING, baseline=bh.baselines.BSpline(5, span=(0, 800)))
    alone = bh.Events.from_lists([events.times, []], start=0, end=400)
    with pytest.warns(bh.AccuracyWarning, match="1 of 2 nodes"):
        table = bh.baseline_test(alone, wide, undersmooth=1)
    assert table["df"].tolist() == [3, 0] and table["p_value"][1] == 1


def test_undersmoothing_refines_both_splines():
    finer = undersmoothed(bh.presets.cai(0.01, 4, 8), 1.5)
    assert (finer.kernel.size, finer.kernel.support, finer.baseline.size) == (6, 0.01, 12)
    uneven = bh.Hawkes(bh.kernels.BSpline(knots=[1, 2, 6], degree=0))
    assert undersmoothed(uneven, 2).kernel.knots == (1, 1.5, 2, 4, 6)
    assert undersmoothed(uneven, 1) == uneven


def test_bad_arguments(events, model):
    with pytest.raises(ValueError, match="cannot vary"):
        bh.baseline_test(events, model)
    with pytest.raises(ValueError, match="1 or more"):
        bh.baseline_test(events, DRIFTING, undersmooth=0.5)
    with pytest.raises(ValueError, match="select must be"):
        bh.baseline_test(events, DRIFTING, select="cv")
