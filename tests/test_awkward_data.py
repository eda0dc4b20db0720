"""Data that real users bring."""

import numpy as np
import pytest

import bayes_hawkes as bh

TRUE = [False, False, True, False]


def both(events, model=None):
    return bh.sample(events, model), bh.fit(events, model, penalty=bh.penalties.Lasso())


def test_a_coarse_clock_with_many_ties():
    slow = bh.Hawkes(bh.kernels.Exponential(0.3))
    exact = bh.simulate(slow, bh.Params([0.55, 0.15], [[0, 0], [0.7, 0]]), end=400)
    events = bh.Events(exact.times.round(), exact.nodes)
    assert 1 - np.unique(events.times).size / len(events) > 0.3
    for result in *both(events, slow), *both(bh.Events(exact.times.round(), exact.nodes, resolution=1)):
        assert result.converged
        assert not result.warnings
        assert result.edges()["selected"].tolist() == TRUE
    with pytest.warns(bh.AccuracyWarning, match="finer than the clock"):
        assert bh.fit(events, bh.Hawkes(bh.kernels.Exponential(3.0))).converged


@pytest.mark.slow
def test_rounding_does_not_bias_the_scores(model):
    """With ties left as they are, each would be over three standard errors too low."""
    exact = bh.simulate(model, bh.Params([0.6, 0.6], np.zeros((2, 2))), end=20_000)
    edges = bh.score_test(bh.Events((exact.times * 10).round() / 10, exact.nodes), model).edges()
    scores = edges["weight"] / (edges["upper"] - edges["lower"]) * 2 * 1.96
    assert abs(scores.mean()) < 3 / np.sqrt(4)


def test_twenty_unsorted_events_from_the_very_start():
    rng = np.random.default_rng(0)
    events = bh.Events(np.r_[rng.uniform(0, 10, 19), 0.0], rng.integers(0, 2, 20), start=0, end=10)
    for result in both(events):
        assert result.converged
        assert not result.edges()["selected"].any()


@pytest.mark.slow
def test_a_single_node(model):
    for result in both(bh.simulate(model, bh.Params([0.5], [[0.5]]), end=400)):
        assert result.converged
        assert result.edges()["selected"].tolist() == [True]


def test_a_node_that_is_silent_in_some_trials(events, model):
    trial = (events.times // 100).astype(int)
    kept = (events.nodes == 0) | (trial < 3)
    split = bh.Events(events.times[kept] % 100, events.nodes[kept], trials=trial[kept], start=0, end=100)
    for result in both(split, model):
        assert result.converged
        assert result.edges()["selected"][2]


def test_an_explosive_fit_warns_and_cannot_be_simulated_far(model):
    growing = bh.Events(np.log(np.arange(1, 400)) * 5, np.arange(399) % 2)
    with pytest.warns(bh.AccuracyWarning, match="spectral radius is 1"):
        fit = bh.fit(growing, model)
    with pytest.raises(RuntimeError, match="explosive"):
        bh.simulate(fit.model, bh.Params(fit.params.baseline + 0.1, fit.params.weights), end=1000, max_events=10**5)
