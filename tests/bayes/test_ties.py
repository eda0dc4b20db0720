"""In a large network, a target's far sources have the same nuisance weights."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs import ties
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.likelihood.tied import Tied, event_sums

MODEL = bh.Hawkes(bh.kernels.BSpline(0.05, 1, degree=0), link="exp", nuisance=bh.kernels.BSpline(1.0, 2, degree=1))
SIZE, SOURCES = 12, [1, 0, 7, 4]  # target 1 keeps 0 and 7 apart, and 4 stands for the rest


@pytest.fixture(scope="module")
def paired():
    """Each odd node follows a third of its predecessor's events."""
    rng = np.random.default_rng(0)
    trains = [rng.uniform(0, 600, 600) for _ in range(SIZE)]
    for node in range(1, SIZE, 2):
        trains[node] = np.append(trains[node], trains[node - 1][:200] + rng.uniform(0, 0.05, 200))
    return bh.Events(np.concatenate(trains), np.repeat(range(SIZE), [*map(len, trains)]), start=0, end=601)


@pytest.fixture(scope="module")
def problem(paired):
    whole = Problem(paired, MODEL)
    return Tied(whole, {1: np.array(SOURCES)}, {1: event_sums(whole, 1)})


def test_the_likelihood_is_the_whole_ones_at_tied_weights(problem):
    whole, rest = problem.whole, target_scales(problem, 1).rest
    point = rest + np.random.default_rng(1).normal(0, 0.01, rest.size)
    slow = point[problem.columns.nuisance_slice].reshape(4, 2)
    untied = np.array([slow[SOURCES.index(node) if node in SOURCES else -1] for node in range(SIZE)])
    full = np.concatenate([point[:1], untied.ravel(), point[-SIZE:]])
    expected = float(design_log_likelihood(whole.design(1), full))
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert float(design_log_likelihood(each.design(1), point)) == pytest.approx(expected, rel=1e-5)


def test_the_condensed_rule_keeps_every_edges_gradient(problem):
    core = problem.core()
    focus = target_scales(core, 1).rest + np.random.default_rng(2).normal(0, 0.02, core.columns.size)
    point = np.bincount(core.places(1), focus, problem.whole.columns.size)[problem.places(1)]
    few, fine = (problem.rule(1, level) for level in (Level(2, tuple(focus)), Level(2)))
    expected, found = (np.asarray(x) @ (np.asarray(w) * np.exp(point @ np.asarray(x))) for _, x, w in (fine, few))
    assert few.widths.size < fine.widths.size
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_an_edge_from_a_far_source_is_named(problem):
    (doubt,) = ties.tie_doubts(problem, pd.DataFrame({"source": [0, 4, 9], "target": 1}))
    assert doubt.startswith("2 of the 3") and "4 → 1, 9 → 1" in doubt
    assert not [*ties.tie_doubts(problem, pd.DataFrame({"source": [0, 7], "target": 1}))]


def test_a_tied_posterior_finds_the_edges_and_says_that_it_is_tied(paired, monkeypatch, tmp_path):
    for name, value in {"MOST_UNTIED": 8, "_MOST_NUISANCE": 8, "_FEWEST_NEAR": 4, "_MOST_NEAR": 4}.items():
        monkeypatch.setattr(ties, name, value)
    posterior = bh.sample(paired, MODEL, progress=False)
    sure = "probability > 0.95 and source != target"  # a node follows an event once at most, which is self-inhibition
    found = posterior.edges().query(sure)
    assert set(zip(found["source"], found["target"], strict=True)) == {(k, k + 1) for k in range(0, SIZE, 2)}
    assert posterior.converged and "nuisance_ties" in posterior.plugged_in
    for own in posterior.params.nuisance:  # four near sources, and one value for the other eight
        assert sorted(np.unique(own[:, 0], return_counts=True)[1]) == [1, 1, 1, 1, 8]

    posterior.save(tmp_path / "tied.npz")
    opened = bh.load(tmp_path / "tied.npz")
    np.testing.assert_allclose(
        opened.to_arviz().posterior["nuisance"].mean(["chain", "draw"]), posterior.params.nuisance, atol=1e-5
    )

    again = bh.sample(paired, MODEL, start=opened, seed=1, progress=False)
    assert again.edges().query(sure).index.equals(found.index)
