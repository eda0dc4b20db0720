"""Goda's and Guo's further parts, learned from events with a known truth."""

import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.results.matching import arranged

K = bh.kernels
pytestmark = pytest.mark.slow


def assert_is_the_maximum(fit, events, truth, params, shapes):
    """It is no worse than the truth, and no better than Wilks's theorem allows."""
    gain = fit.log_likelihood - bh.log_likelihood(events, truth, params)
    assert fit.converged and 0 < 2 * gain < stats.chi2.isf(1e-3, params.baseline.size + params.weights.size + shapes)


@pytest.mark.parametrize(("frequency", "unit"), [(3.0, 1.0), (25.0, 1000.0)])
def test_a_frequency_is_learned_with_the_decay(frequency, unit):
    truth = bh.Hawkes(K.ExpPolynomial(0, 1.0 * unit, frequency * unit))
    params = bh.Params([0.5 * unit, 0.2 * unit], np.multiply.outer([[0, 0], [1, 0]], [0.05, 0.6, 0.05]))
    events = bh.simulate(truth, params, end=2000 / unit)
    fit = bh.fit(events, bh.Hawkes(K.ExpPolynomial(0, frequency="auto")), standard_errors=True)
    assert_is_the_maximum(fit, events, truth, params, 2)
    assert abs(fit.model.kernel.frequency - frequency * unit) < 4 * fit.standard_errors["frequency"] < frequency * unit


@pytest.mark.parametrize("solver", ["auto", "aa-ipalm"])
def test_a_sum_of_power_laws_is_learned(solver):
    truth = bh.Hawkes(K.PowerLaw([1.5, 4.0], 0.1))
    params = bh.Params([0.3, 0.2], [[[0, 0], [0, 0.4]], [[0.7, 0], [0, 0]]])
    events = bh.simulate(truth, params, end=3000)
    fit = bh.fit(events, bh.Hawkes(K.PowerLaw(cutoff=0.1, size=2)), solver=solver)
    assert_is_the_maximum(fit, events, truth, params, 2)
    heavy = fit.model.kernel.exponent.argmin()
    assert fit.params.weights[1, 0].argmax() == heavy != fit.params.weights[0, 1].argmax()


def test_each_edge_has_its_own_mark_coefficients():
    """Goda's Example 3.1. Only the first mark scales the edge from 0 to 1, and only the second the reverse."""
    weights = np.zeros((2, 2, 3))
    weights[1, 0], weights[0, 1] = [0.3, 0.3, 0.0], [0.2, 0.0, 0.25]
    truth = bh.Hawkes(K.Exponential([[1.0, 2.0], [0.8, 1.0]], "edge"), marks=bh.marks.Quadratic())
    made = bh.simulate(truth, bh.Params([0.4, 0.2], weights), end=4000, marks=lambda rng: rng.normal(size=2))

    def named(*columns):
        return bh.Events(made.times, made.nodes, marks={"xy"[k]: made.marks[:, k] for k in columns}, start=0, end=4000)

    model = bh.Hawkes(K.Exponential(share="edge"), marks=bh.marks.Quadratic())
    fit = bh.fit(named(0, 1), model, penalty=bh.penalties.PO())
    edges, true = fit.edges(by_mark=True), weights.ravel()
    assert edges["mark"].tolist()[:3] == ["constant", "x^2", "y^2"] and edges["selected"][true > 0].all()
    assert (np.abs(edges["weight"] - true) < 4 * edges["standard_error"])[edges["selected"]].all()
    assert arranged(fit, named(1, 0)) == named(0, 1)
