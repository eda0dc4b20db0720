"""Under the ReLU, the likelihood ends wherever an event becomes impossible."""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs.blocks import Landmarks, arrange
from bayes_hawkes.bayes.gibbs.ellipse import slice_move
from bayes_hawkes.bayes.gibbs.hyperparameters import Shared
from bayes_hawkes.likelihood.problem import Problem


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


def test_a_baseline_held_up_by_a_lone_event_matches_importance_sampling():
    rng = np.random.default_rng(0)
    times = np.r_[rng.normal(0.25, 0.1, 250).clip(0.001), 0.7, 1 - 0.1 * rng.beta(1, 2, 30)] * 10
    events = bh.Events(times, np.zeros(times.size, int), start=0, end=10)
    model = bh.Hawkes(bh.kernels.BSpline(0.01, 4), bh.baselines.BSpline(4), "relu", self_edges=False)
    posterior = bh.sample(events, model, prior=bh.priors.SpikeSlab(baseline_scale=100.0), draws=1000)
    assert posterior.converged
    draws = posterior.to_arviz().posterior["baseline"].to_numpy().reshape(4, -1, 4).astype(float)

    def bernstein(shares):  # four cubic splines have no inner knot
        return stats.binom.pmf(np.arange(4)[:, None], 3, shares)

    flat = draws.reshape(-1, 4)
    proposal = stats.multivariate_t(flat.mean(axis=0), 2 * np.cov(flat.T), df=4, seed=rng)
    points = proposal.rvs(40_000)
    log_weights = np.log(np.maximum(points @ bernstein(times / 10), 1e-300)).sum(axis=1)
    log_weights -= 10 * np.maximum(points @ bernstein((np.arange(400) + 0.5) / 400), 0).mean(axis=1)
    log_weights += stats.norm(0, 100).logpdf(points).sum(axis=1) - proposal.logpdf(points)
    assert_moments_agree(draws, points, log_weights)


def test_slices_alone_sample_an_inhibiting_edge_from_a_poor_surrogate():
    rng = np.random.default_rng(0)
    causes, effects = np.arange(0.0, 60, 3), np.r_[np.arange(0, 60, 3) + rng.uniform(1, 3, 20), 30.5]
    model = bh.Hawkes(bh.kernels.BSpline(2.0, 2, degree=0), link="relu", self_edges=False)
    problem = Problem(bh.Events.from_lists([causes, np.sort(effects)], start=0, end=60), model)
    prior = Shared.of(problem, bh.priors.SpikeSlab(0.5, 0.5, baseline_scale=1.0)).block_prior(problem, 1)
    start, design = np.array([1.0, 0.3, 0.3, 0.0, 0.0]), problem.design(1)
    blocks = arrange(problem.columns, design, 0.1, prior, Landmarks.at(problem.columns, start))

    def iterate(z, keys):
        for block in range(3):  # the baseline, the edge, and a self-edge that is off
            z = slice_move(blocks, z, design.predict(z), block, keys[block]).z
        return z, z

    draws = np.asarray(jax.lax.scan(iterate, start, jax.random.split(jax.random.key(0), (20_000, 3)))[1], float)
    assert not draws[:, 3:].any()

    points = rng.normal(0, [1.0, 0.5, 0.5], (400_000, 3))
    rates = np.maximum(points[:, :1] + np.c_[points[:, 1:], np.zeros(len(points))], 1e-300)  # in each third of a cycle
    log_weights = np.log(rates) @ np.bincount((effects % 3).astype(int)) - 20 * rates.sum(axis=1)
    assert_moments_agree(draws[None, 100:, :3], points, log_weights)
