"""In a large network of brief edges, each target has a few candidate sources."""

import pickle

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.bayes import candidates
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.restricted import Restricted
from bayes_hawkes.likelihood.scales import target_scales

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
    return Restricted(Problem(paired, MODEL), np.tile(SOURCES, (SIZE, 1)))


def test_the_likelihood_is_the_whole_ones_at_tied_weights(problem):
    whole, rest = problem.whole, target_scales(problem, 1).rest
    point = rest + np.random.default_rng(1).normal(0, 0.01, rest.size)
    slow = point[problem.columns.nuisance_slice].reshape(4, 2)
    untied = np.array([slow[SOURCES.index(node) if node in SOURCES else -1] for node in range(SIZE)])
    full = np.concatenate([point[:1], untied.ravel(), np.bincount(SOURCES[:3], point[-3:], SIZE)])
    expected = float(design_log_likelihood(whole.design(1), full))
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert float(design_log_likelihood(each.design(1), point)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_posterior_finds_the_edges_and_says_that_it_had_candidates(paired, monkeypatch, tmp_path):
    monkeypatch.setattr(candidates, "MOST_NODES", 8)
    monkeypatch.setattr(candidates, "_MOST_NUISANCE", 8)
    posterior = bh.sample(paired, MODEL, progress=False)
    sure = "probability > 0.95 and source != target"  # a node follows an event once at most, which is self-inhibition
    found = posterior.edges().query(sure)
    assert set(zip(found["source"], found["target"], strict=True)) == {(k, k + 1) for k in range(0, SIZE, 2)}
    assert posterior.converged and "nuisance_ties" in posterior.plugged_in
    assert "the 3 sources that pairwise found likeliest" in posterior.choices[0]
    # The sparsity counts the pairs that were no candidates: 6 of 132 are edges.
    assert posterior.prior.inclusion < 6 / 132 + 4 * np.sqrt(6) / 132
    for own in posterior.params.nuisance:  # four near sources, and one value for the other eight
        assert sorted(np.unique(own[:, 0], return_counts=True)[1]) == [1, 1, 1, 1, 8]

    posterior.save(tmp_path / "tied.npz")
    opened = bh.load(tmp_path / "tied.npz")
    np.testing.assert_allclose(
        opened.to_arviz().posterior["nuisance"].mean(["chain", "draw"]), posterior.params.nuisance, atol=1e-5
    )

    again = bh.sample(paired, MODEL, start=opened, seed=1, progress=False)
    assert again.edges().query(sure).index.equals(found.index)


@pytest.mark.parametrize("model", ["auto", bh.presets.spike_trains()], ids=["auto", "preset"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_large_spike_recording_is_sent_to_pairwise_before_any_work(model):
    rng = np.random.default_rng(0)
    events = bh.Events(rng.uniform(0, 200, 100_000), rng.integers(100, size=100_000))
    for method in bh.sample, bh.fit:
        with pytest.raises(UserWarning, match=r"pairwise\(events\)"):
            method(events, model)


@pytest.mark.slow
@pytest.mark.sampler
def test_the_spike_preset_finds_signed_synapses_under_shared_input():
    from examples.benchmarks.probe import probe

    events, truth = probe(12, 300, inputs=2)
    posterior = bh.sample(events, bh.presets.spike_trains())
    signs = np.sign(posterior.edges().eval("weight * selected").to_numpy()).reshape(12, 12) * (1 - np.eye(12))
    assert posterior.converged
    assert (signs[truth == 0] != 0).sum() <= 1 and (signs * truth >= 0).all()
    # A peak of 0.85 adds about 55 spikes, with a standard error of 11. One of 0.5 is too weak for 300 s.
    assert (signs[truth > 0.85] == 1).all()
