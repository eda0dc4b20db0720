"""Scores and edges from sampling again, against a Poisson model whose integrals are one-dimensional."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.predictive import cross_validation
from tests.predictive.helpers import rebuilt

LENGTH, PRIOR = 40.0, bh.priors.SpikeSlab(0.5, 0.3, baseline_scale=3.0)


def log_evidence(counts):
    """Of a node's events in some blocks, under a half-normal rate."""
    rates = np.linspace(1e-4, 10, 100_000)
    return special.logsumexp(sum(counts) * np.log(rates) - rates * LENGTH * len(counts) - rates**2 / 18)


@pytest.fixture(scope="module")
def burst(events, model):
    """The fixture's events with a burst on one node, which no constant rate explains."""
    extra = np.linspace(281, 319, 55)
    nodes = [*np.array(events.names)[events.nodes], *["effect"] * 55]
    events = rebuilt(events, times=np.append(events.times, extra), nodes=nodes)
    counts = [np.histogram(events.times[events.nodes == node], 10, (0, 400))[0] for node in (0, 1)]
    return bh.sample(events, bh.Hawkes(model.kernel, mask=np.zeros((2, 2))), prior=PRIOR), events, counts


def assert_close(table, exact):
    # Successive draws are worth at least a quarter of as many independent ones.
    assert (np.abs(table["elpd"] - exact) < 4 * 2 * table["error"]).all() and table["error"].max() < 0.3


@pytest.mark.slow
def test_a_block_that_reweighting_cannot_leave_out_is_refitted(burst):
    posterior, events, counts = burst
    table = bh.cross_validate(posterior, events, blocks=10)
    assert table.query("refitted")[["block", "node"]].to_numpy().tolist() == [[7, "effect"]]
    assert_close(table, [log_evidence(own) - log_evidence(np.delete(own, k)) for k in range(10) for own in counts])


@pytest.mark.slow
def test_each_block_of_the_future_is_scored_from_its_past_alone(burst):
    posterior, events, counts = burst
    table = bh.cross_validate(posterior, events, blocks=10, leave_out="future", train_fraction=0.4)
    assert table.query("block == 7")["refitted"].all() and not table["refitted"].all()
    assert_close(table, [log_evidence(own[: k + 1]) - log_evidence(own[:k]) for k in range(4, 10) for own in counts])


def test_bridging_finds_a_density_that_the_plain_mean_misses():
    rng = np.random.default_rng(0)
    without, within = (70 * np.log(rates) - rates for rates in rng.gamma([[100], [170]], [[0.2], [1 / 6]], (2, 2000)))
    exact, found = stats.nbinom(100, 5 / 6).logpmf(70) + special.gammaln(71), cross_validation._bridged(without, within)
    assert abs(found["elpd"] - exact) < 4 * found["error"] < 4 * cross_validation._mean(without)["error"]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_where_pareto_values_are_good_the_scores_are_arvizs(events, posterior):
    table, loo = bh.cross_validate(posterior, events), az.loo(posterior.to_arviz(events), pointwise=True, reff=1.0)
    kept, theirs = ~table["refitted"], np.ravel(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i)
    assert kept.equals(table["pareto_k"] <= 1 - 1 / np.log10(2000))
    np.testing.assert_allclose(table["elpd"][kept], theirs[kept], atol=1e-6)
    np.testing.assert_allclose(table["pareto_k"], np.ravel(loo.pareto_k), atol=1e-6)


@pytest.mark.slow
def test_a_shape_is_learned_again_and_the_future_adds_up_to_the_held_out_score(events):
    train, test = events.split(at=320)
    table = bh.cross_validate(bh.sample(events), events, blocks=10, leave_out="future", train_fraction=0.8)
    error = np.sqrt(2 * (table["error"] ** 2).sum())
    assert abs(table["elpd"].sum() - bh.held_out_log_likelihood(bh.sample(train), train, test)) < 4 * 2 * error


@pytest.mark.slow
def test_only_a_real_edge_stands_under_every_prior(events, posterior):
    table = bh.prior_sensitivity(posterior, events)
    assert table["selected"].tolist() == ["never", "never", "always", "never"]
    assert (table["dense, small"] > table["sparse, large"]).sum() == 3 and table["converged"].all()
    sure = bh.prior_sensitivity(posterior, events, {"sure": bh.priors.SpikeSlab(0.999, 0.01)})
    assert sure["selected"].tolist() == ["sometimes", "sometimes", "always", "sometimes"]
    assert sure["own"].equals(posterior.edges()["probability"]) and sure["highest"].min() > 0.9
    with pytest.warns(bh.ConvergenceWarning, match="1 of the 2 posteriors"):
        assert not bh.prior_sensitivity(posterior, events, {"short": PRIOR}, draws=8)["converged"].any()


def test_what_cannot_be_sampled_again_is_refused(events, posterior, lasso):
    with pytest.raises(ValueError, match="not the events"):
        bh.cross_validate(posterior, events.split(at=200)[0])
    with pytest.raises(TypeError, match="got a Fit"):
        bh.prior_sensitivity(lasso, events)
    with pytest.raises(TypeError, match="named priors"):
        bh.prior_sensitivity(posterior, events, [PRIOR])
    with pytest.raises(ValueError, match="another name"):
        bh.prior_sensitivity(posterior, events, {"weight": PRIOR})
    with pytest.raises(ValueError, match="own prior"):
        bh.cross_validate(posterior, events, prior=PRIOR)
    with pytest.raises(ValueError, match="one block"):
        bh.cross_validate(posterior, events, blocks=1)
