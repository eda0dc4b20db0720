"""Fits and tests under "auto", on nodes that are refractory or regular, and on trials with rates of their own."""

import numpy as np
import pytest

import bayes_hawkes as bh
from tests.selection.test_auto import chosen, errors, matrix, recording

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")]

RING = 0.4 * np.roll(np.eye(5), 1, axis=0)


def between(result):
    return matrix(result) & ~np.eye(len(result.names), dtype=bool)


@pytest.mark.parametrize("method", [bh.fit, bh.score_test])
def test_refractory_nodes(method):
    truth = bh.Hawkes(bh.kernels.Exponential([1.0, 8.0]), link="relu")
    weights = np.stack([RING * [1, -1, 1, 1, 1], -np.eye(5)], axis=-1)
    found = between(method(bh.simulate(truth, bh.Params(np.full(5, 0.5), weights), end=3000), "auto"))
    assert found[RING > 0].all()
    assert found[RING == 0].sum() <= 1  # each of the 15 has a chance of 0.003


@pytest.mark.parametrize("method", [bh.fit, bh.score_test])
def test_a_hidden_drive(method):
    events, weights = recording("hidden_drive", 8000)
    assert sum(errors(method(events, "auto"), weights)) <= 2


def test_a_node_that_keeps_time_has_no_edges(events):
    beats = np.arange(0.7, 400, 1.5) + np.random.default_rng(0).normal(0, 0.01, 267)
    both = bh.Events([*events.times, *beats], [*events.nodes, *[2] * 267], start=0, end=400)
    assert np.argwhere(between(bh.fit(both, "auto"))).tolist() == [[1, 0]]


def test_trials_with_rates_of_their_own_make_no_self_edges():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 120, (6, 3)))
    events = bh.Events.from_lists([[rng.uniform(0, 500, n) for n in row] for row in counts], start=0, end=500)
    fit = bh.fit(events, "auto")
    assert fit.model.baseline == bh.baselines.PerTrial(trials=range(6))
    assert not matrix(fit).any()
    alike = bh.Events.from_lists(
        [[rng.uniform(0, 500, rng.poisson(200)) for _ in "abc"] for _ in range(6)], start=0, end=500
    )
    assert chosen(alike).baseline.constant


def test_a_weight_under_marks_is_for_a_typical_event():
    truth = bh.Hawkes(bh.kernels.Exponential(1.0), marks=bh.marks.Exponential(1.0, 0.0))
    events = bh.simulate(truth, bh.Params([0.5, 0.2], [[0, 0], [0.3, 0]]), end=3000, marks=lambda rng: rng.normal())
    offspring = 0.3 * np.exp(0.5)
    error = np.sqrt(2 * offspring / events.counts[0])
    assert matrix(bh.fit(events, "auto"), "weight")[1, 0] == pytest.approx(offspring, abs=4 * error)
