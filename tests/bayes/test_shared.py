"""A prior is one model, whichever sampler or check reads it."""

import jax
import numpy as np
import numpyro
import pytest
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs.sampler import start_shared
from bayes_hawkes.bayes.priors.base import Setting
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@pytest.mark.parametrize("min_scale", [None, 0.4])
def test_gibbs_and_numpyro_learn_the_same_slab_from_the_same_weights(min_scale):
    """The update from known weights, against importance sampling from the prior's own NumPyro sites."""
    size, rng = 8, np.random.default_rng(0)
    weights = (rng.random((size, size)) < 0.3) * np.abs(rng.normal(0, 0.4, (size, size)))
    model = bh.Hawkes(bh.kernels.Exponential(1.0), min_scale=min_scale)
    problem = Problem(bh.Events(np.arange(size), np.arange(size)), model)
    slab = next(each for each in start_shared(problem, bh.priors.SpikeSlab(), Workers())[1] if hasattr(each, "given"))
    for _ in range(2):
        slab = slab.update(problem, {i: np.r_[1.0, row][None] for i, row in enumerate(weights)}, Workers())

    setting = Setting(problem.columns, 1.0, np.ones((size, 1)), np.eye(size, dtype=bool), min_scale or 0.0)
    predictive = numpyro.infer.Predictive(bh.priors.SpikeSlab().block_scales, num_samples=40_000, parallel=True)
    sites = predictive(jax.random.key(0), setting)
    assert np.ptp(sites["inclusion"], axis=1).max() == 0  # all targets share it
    between = weights[~np.eye(size, dtype=bool)]
    inclusion, scale = (np.asarray(sites[name][:, :1], float) for name in ("inclusion", "scale"))
    for values, found, likelihood in (
        (inclusion, slab.values[0, 0], stats.bernoulli.pmf(between > 0, inclusion)),
        (scale, slab.values[0, 1], stats.halfnorm.pdf(between[between > 0], scale=scale)),
    ):
        logs, mass = np.log(values[:, 0]), likelihood.prod(axis=1)
        mean = np.average(logs, weights=mass)
        # The grid's cells near its centre are up to half a posterior standard deviation wide.
        assert abs(np.log(found) - mean) < 0.25 * np.sqrt(np.average((logs - mean) ** 2, weights=mass))


@pytest.mark.slow
def test_the_learned_nuisance_prior_is_kept_and_can_be_used_again(events, tmp_path):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), nuisance=bh.kernels.Exponential(0.05))
    bh.sample(events, model, draws=200).save(tmp_path / "posterior.nc")
    prior = bh.load(tmp_path / "posterior.nc").prior
    assert prior.nuisance.shape == (2, 2, 1)
    assert (prior.nuisance[1] < 0.5).all()  # it starts at one, and these events have no slow effects
    assert bh.sample(events, model, prior=prior, draws=200).prior == prior
    with pytest.warns(bh.AccuracyWarning, match="another nuisance kernel"):
        assert prior.given_nuisance(3, signed=False) is None


def test_numpyro_reads_the_nuisance_prior(events):
    problem = Problem(events, bh.Hawkes(bh.kernels.Exponential(1.0), nuisance=bh.kernels.Exponential(0.05)))
    setting = Setting(problem.columns, 1.0, np.ones((2, 1)), np.eye(2, dtype=bool), 0.0, True)
    prior = bh.priors.SpikeSlab(nuisance=[[[0.1], [-0.2]], [[0.3], [0.4]]])
    centre, spread = prior.sample_always_on(setting, np.zeros((2, 3)), np.ones((2, 3)))
    np.testing.assert_allclose(centre, [[0, -0.2, 0.1], [0, 0.1, -0.2]], rtol=1e-6)
    np.testing.assert_allclose(spread, [[1, 0.4, 0.3], [1, 0.3, 0.4]], rtol=1e-6)
