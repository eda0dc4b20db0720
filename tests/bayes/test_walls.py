"""Under the ReLU, the likelihood ends wherever an event becomes impossible."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level


def assert_moments_agree(draws, points, log_weights):
    """Draws (chain, draw, column) against weighted points, within four of their joint Monte Carlo errors."""
    weights = special.softmax(log_weights)
    centre = weights @ points
    for power in (1, 2):
        ours, theirs = (draws - centre) ** power, (points - centre) ** power
        expected = weights @ theirs
        variance = ours.var(axis=(0, 1)) / effective_sample_size(ours) + weights**2 @ (theirs - expected) ** 2
        assert (np.abs(ours.mean(axis=(0, 1)) - expected) < 4 * np.sqrt(variance)).all()
        assert (np.sqrt(variance) < 0.1 * draws.std(axis=(0, 1)) ** power).all()


def bernstein(shares):  # four cubic splines have no inner knot
    return stats.binom.pmf(np.arange(4)[:, None], 3, shares)


@pytest.fixture(scope="module")
def lull():
    """One node whose baseline dips below zero, but for one event; and its design, condensed near the fit."""
    rng = np.random.default_rng(0)
    times = np.r_[rng.normal(0.25, 0.1, 250).clip(0.001), 0.7, 1 - 0.1 * rng.beta(1, 2, 30)] * 10
    model = bh.Hawkes(bh.kernels.BSpline(0.01, 4), bh.baselines.BSpline(4), "relu", self_edges=False)
    problem = Problem(bh.Events(times, np.zeros(times.size, int), start=0, end=10), model)
    return problem, problem.design(0, Level(2, focus=(13.0, 150.0, -96.0, 41.0, 0.0, 0.0, 0.0, 0.0)))


def test_a_condensed_rule_follows_the_baseline_through_a_lull(lull):
    _, design = lull
    for shift in np.linspace(-10, 10, 9):
        baseline = np.array([13.0, 150.0, -96.0, 41.0]) + shift
        exact = 10 * np.maximum(baseline @ bernstein((np.arange(4000) + 0.5) / 4000), 0).mean()
        # A tenth of a nat changes the posterior's density by a tenth.
        assert design.compensator(design.predict(np.r_[baseline, np.zeros(4)])) == pytest.approx(exact, abs=0.1)


@pytest.mark.slow
@pytest.mark.sampler
def test_a_baseline_held_up_by_a_lone_event_matches_importance_sampling(lull):
    (problem, _), rng = lull, np.random.default_rng(0)
    times, prior = problem.events.times, bh.priors.SpikeSlab(baseline_scale=100.0)
    draws = bh.sample(problem.events, problem.model, prior=prior, draws=3000)._draws(0)[:, :4].astype(float)

    proposal = stats.multivariate_t(draws.mean(axis=0), 2 * np.cov(draws.T), df=4, seed=rng)
    points = proposal.rvs(40_000)
    log_weights = np.log(np.maximum(points @ bernstein(times / 10), 1e-300)).sum(axis=1)
    log_weights -= 10 * np.maximum(points @ bernstein((np.arange(400) + 0.5) / 400), 0).mean(axis=1)
    log_weights += stats.norm(0, 100).logpdf(points).sum(axis=1) - proposal.logpdf(points)
    assert_moments_agree(draws.reshape(4, -1, 4), points, log_weights)


@pytest.mark.slow
@pytest.mark.sampler
def test_an_edge_that_inhibits_all_but_one_event_matches_importance_sampling():
    rng = np.random.default_rng(0)
    causes, effects = np.arange(0.0, 60, 3), np.r_[np.arange(0, 60, 3) + rng.uniform(1, 3, 20), 30.5]
    model = bh.Hawkes(bh.kernels.BSpline(2.0, 2, degree=0), link="relu", self_edges=False)
    events = bh.Events.from_lists([causes, np.sort(effects)], start=0, end=60)
    prior = bh.priors.SpikeSlab(np.ones((2, 2)), 0.5, concentration=1, baseline_scale=1.0)
    draws = bh.sample(events, model, prior=prior, draws=3000)._draws(1).astype(float)
    assert not draws[:, 3:].any()

    points = rng.normal(0, [1.0, 0.5, 0.5], (400_000, 3))
    rates = np.maximum(points[:, :1] + np.c_[points[:, 1:], np.zeros(len(points))], 1e-300)  # in each third of a cycle
    log_weights = np.log(rates) @ np.bincount((effects % 3).astype(int)) - 20 * rates.sum(axis=1)
    assert_moments_agree(draws[:, :3].reshape(4, -1, 3), points, log_weights)
