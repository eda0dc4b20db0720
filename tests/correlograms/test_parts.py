"""Each fast routine against a slow and obvious one."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import bayes_hawkes as bh
from bayes_hawkes.correlograms import counting, evidence, relays
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.dictionary import dictionary_for
from bayes_hawkes.correlograms.lags import Lags
from bayes_hawkes.correlograms.prior import Prior
from bayes_hawkes.correlograms.result import _quantile
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.reports.evidence import rates_around

LAGS = Lags.for_window(0.025, 0.0, 0.0006)


@pytest.mark.parametrize("tick", [0.0001, 0.001])
def test_counts_are_those_of_a_double_loop(tick, monkeypatch):
    """With trials, ties, given events, a distant origin, and several runs, batches and tables."""
    monkeypatch.setattr(counting, "_PAIRS", 5000)
    monkeypatch.setattr(counting, "_CELLS", 300)
    rng, lags = np.random.default_rng(0), Lags.for_window(0.025, tick, 0.0)
    times, nodes, trials = rng.integers(0, 0.3 / tick, 600) * tick, rng.integers(0, 3, 600), rng.integers(0, 2, 600)
    events = bh.Events(times + 1e5, nodes, trials=trials, given=rng.random(600) < 0.1)
    steps = np.rint((events.elapsed[:, None] - events.elapsed) / lags.step)
    counted = (events.trials[:, None] == events.trials) & ~events.given[:, None] & ~np.eye(600, dtype=bool)
    later, earlier = np.nonzero(counted)
    cells = events.nodes[later], events.nodes[earlier], steps[counted]
    slow = np.histogramdd(cells, [np.arange(4), np.arange(4), lags.bounds - 0.5])[0]
    np.testing.assert_array_equal(Correlograms.of(Timeline(events), lags, Workers("float32")).counts, slow)


def test_unrelated_nodes_have_the_expected_counts_in_short_trials_with_gaps():
    rng = np.random.default_rng(1)
    spans = pd.DataFrame({"node": [0, 1, 1], "start": [0.0, 0.05, 0.2], "end": [0.22, 0.15, 0.3]})
    times, nodes, trials = rng.uniform(0, 0.3, 40_000), rng.integers(0, 2, 40_000), rng.integers(0, 2000, 40_000)
    events = bh.Events(times, nodes, trials=trials, start=0, end=0.3, observed=spans)
    correlograms, pair = Correlograms.of(Timeline(events), LAGS, Workers("float32")), np.array([[0], [1]])
    expected = correlograms.exposure.expected(*pair)
    z = (correlograms.between(*pair) - expected) / np.sqrt(expected)
    assert np.ptp(correlograms.exposure.overlap[0, 1]) > 0.2 * correlograms.exposure.overlap[0, 1, 0]
    assert scipy.stats.chi2.sf((z**2).sum(), z.size) > 1e-3


def test_the_reports_rates_are_those_of_a_double_loop(events):
    sources, targets = (events.times[events.nodes == node] for node in (0, 1))
    bounds = np.linspace(-2, 2, 41)
    counts = np.histogram(targets[:, None] - sources, bounds - 1e-4)[0]
    exposure = np.diff(np.clip(sources[:, None] + bounds, 0, 400)).sum(axis=0)
    np.testing.assert_allclose(rates_around(Timeline(events), 0, 1, 2.0)[0], counts / exposure, rtol=0.1)
    assert rates_around(Timeline(events), 0, 0, 0.01)[0][20] == 0  # no event follows itself


def test_the_factor_is_choleskys():
    roots = np.random.default_rng(2).normal(size=(3, 6, 9))
    with jax.enable_x64():
        found = jax.jit(evidence.inverse_factor)(roots @ roots.mT)
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.cholesky(roots @ roots.mT)), atol=1e-10)


@pytest.fixture(scope="module")
def arguments():
    """A hump at lag zero, at levels from 3 to 30,000 counts in a bin."""
    dictionary = dictionary_for(LAGS)
    expected = np.geomspace(3, 3e4, 64)[:, None] * np.abs(np.gradient(LAGS.signed)) / LAGS.step
    counts = np.random.default_rng(3).poisson(expected * np.exp(0.3 * np.exp(-((LAGS.signed / 0.01) ** 2))))
    rows = evidence.Rows(1.0 * counts, expected, 0 * expected)
    return rows, np.full((64, 2), evidence.ABSENT, np.int32), dictionary, Prior.first(dictionary)


def test_the_evidence_and_the_gains_are_laplaces(arguments):
    rows, _, dictionary, prior = arguments
    fitted, row = jax.tree.map(np.asarray, quickly_compiled(evidence.fit_rows)(*arguments)), 24
    counts, curves, scale = rows.counts[row], dictionary.curves, fitted.scale[row]
    variances = dictionary.groups @ prior.variances * np.r_[1, [scale] * (curves.shape[1] - 1)]

    def mode(expected):
        def loss(weights):
            rates = expected * np.exp(curves @ weights)
            value = (counts * np.log(counts / rates) + rates - counts).sum() + (weights**2 / variances).sum() / 2
            return value, curves.T @ (rates - counts) + weights / variances

        return scipy.optimize.minimize(loss, 0 * variances, jac=True)

    best = mode(rows.expected[row])
    information = curves.T * (rows.expected[row] * np.exp(curves @ best.x)) @ curves
    volume = np.linalg.slogdet(np.eye(variances.size) + information * variances)[1] / 2
    assert fitted.evidence[row] == pytest.approx(-best.fun - volume - 2 * (np.log(scale) + 1 / scale), abs=0.1)
    for side, pick in enumerate(fitted.best[row]):
        expected = rows.expected[row].copy()
        expected[LAGS.sides[side]] *= np.exp(dictionary.effects[pick])
        gain = fitted.gain[row, side] - prior.log_odds[pick]
        third_order = counts[LAGS.sides[side]] @ np.abs(dictionary.effects[pick]) ** 3 / 6  # which is left out
        assert abs(gain - (best.fun - mode(expected).fun)) < third_order < 1.5


@pytest.mark.slow
def test_float32_gives_the_odds_of_float64(arguments):
    single = quickly_compiled(evidence.fit_rows)(*arguments)
    with jax.enable_x64():
        double = quickly_compiled(evidence.fit_rows)(*arguments)
    for name in ("evidence", "gain", "breadth"):
        np.testing.assert_allclose(getattr(single, name), np.asarray(getattr(double, name)), atol=0.2, rtol=1e-3)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_programs_lower_for_accelerators_in_float32(platform, arguments):
    whole, waves = np.zeros(64, np.int32), np.zeros((2, 9, 9))
    calls = [
        (evidence.fit_rows, arguments),
        (counting.add_runs, (whole, whole.reshape(16, 4), whole.astype(np.uint32), whole, whole)),
        (relays.explained, (np.zeros((4, 3, 3, 9)), np.zeros((4, 3, 3)), *np.zeros((2, 4, 3, 9)), waves, waves, waves)),
    ]
    for program, given in calls:
        text = program.trace(*given).lower(lowering_platforms=(platform,)).as_text()
        assert "f64" not in text
        assert "custom_call" not in text
        assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]")


@pytest.mark.parametrize("level", [0.025, 0.5, 0.975])
def test_intervals_are_quantiles_of_the_mixture(level):
    rng, present, mean = np.random.default_rng(4), np.array([1, 0.7, 0.3, 0.01]), np.array([2, -1, 0.5, 3])
    draws = (rng.random((200_000, 4)) < present) * rng.normal(mean, 1, (200_000, 4))
    np.testing.assert_allclose(_quantile(level, present, mean, np.ones(4)), np.quantile(draws, level, 0), atol=0.03)
