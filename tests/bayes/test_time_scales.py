"""Edges that pick their own time scales."""

import itertools

import jax
import numpy as np
import numpyro
import pytest
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.priors.base import Setting
from bayes_hawkes.likelihood.problem import Problem
from examples.validation.calibration import exact_rows
from tests.bayes.helpers import assert_means_agree

CHANCES = np.array([[0.5, 0.2], [0.3, 0.6]])
PRIOR = bh.priors.SpikeSlab(0.4, 0.5, concentration=2, baseline_scale=1.0, basis_inclusion=CHANCES)
MODEL = bh.Hawkes(bh.kernels.Multiscale([0.5], [1.0]))


@pytest.fixture(scope="module")
def few_events(model):
    return bh.simulate(model, bh.Params([0.5, 0.3], [[0.0, 0.0], [0.4, 0.15]]), end=40)


def pattern_chances(kind):
    """Of an edge's two switches being 00, 01, 10 and 11."""
    chances = np.array([stats.bernoulli.pmf(on, CHANCES[kind]).prod() for on in itertools.product([0, 1], repeat=2)])
    return np.r_[0.6, 0.4 * chances[1:] / chances[1:].sum()]


def from_prior(rng, size):
    patterns = [rng.choice(4, size, p=pattern_chances(kind)) for kind in (0, 1)]
    on = np.column_stack([np.ones(size), *(bit for each in patterns for bit in divmod(each, 2))])
    return on * np.column_stack([np.abs(rng.normal(size=size)), 0.5 * np.sqrt(rng.exponential(size=(size, 4)))])


@pytest.fixture(scope="module")
def weighted(few_events):
    """Target 1's posterior, as draws from the prior (draw, column) and their weights."""
    events, rng, size = few_events, np.random.default_rng(0), 2_000_000
    laws = stats.expon(scale=0.5), stats.gamma(6, scale=1 / 6)
    pairs = [(events.times[events.nodes == j], law) for j in (0, 1) for law in laws]
    lags = [events.times[events.nodes == 1, None] - times for times, _ in pairs]
    features = [(law.pdf(lag) * (lag > 0)).sum(axis=1) for lag, (_, law) in zip(lags, pairs, strict=True)]
    features, totals = np.vstack([np.ones(len(lags[0])), *features]), [40, *(law.cdf(40 - t).sum() for t, law in pairs)]
    points = from_prior(rng, size)
    return points, special.softmax(np.log(points @ features).sum(axis=1) - points @ totals)


@pytest.mark.slow
@pytest.mark.sampler
def test_the_sampler_matches_importance_sampling(few_events, weighted):
    posterior = bh.sample(few_events, MODEL, prior=PRIOR, draws=3000)
    draws = posterior.to_arviz().posterior["basis_weight"].to_numpy()[:, :, 1].reshape(4, -1, 4)
    points, weights = weighted
    assert 1 / (weights**2).sum() > 2 * draws[..., 0].size  # so its own error is the smaller
    assert_means_agree(draws != 0, weights @ (points[:, 1:] != 0))
    assert_means_agree(draws, weights @ points[:, 1:])


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize("rows", [None, 32])
def test_under_the_softplus_it_matches_importance_sampling(few_events, rows):
    """Target 1 with its edge from node 0 alone. The compensator is a midpoint sum between the source's events."""
    events, rng, size = few_events, np.random.default_rng(0), 400_000
    causes, laws = events.times[events.nodes == 0], (stats.expon(scale=0.5), stats.gamma(6, scale=1 / 6))

    def features(times):
        lags = times[:, None] - causes
        return np.vstack([np.ones(times.size), *((law.pdf(lags) * (lags > 0)).sum(axis=1) for law in laws)])

    cuts = np.union1d(causes, np.linspace(0, 40, 801))
    at_events, at_grid = features(events.times[events.nodes == 1]), features((cuts[1:] + cuts[:-1]) / 2)
    on = np.column_stack([np.ones(size), *divmod(rng.choice(4, size, p=pattern_chances(0)), 2)])
    sizes = 0.5 * np.sqrt(rng.exponential(size=(size, 2))) * rng.choice([-1, 1], (size, 2))
    points = on * np.column_stack([rng.normal(size=size), sizes])
    totals = [np.logaddexp(0, part @ at_grid) @ np.diff(cuts) for part in np.split(points, 100)]
    weights = special.softmax(np.log(np.logaddexp(0, points @ at_events)).sum(axis=1) - np.concatenate(totals))
    model = bh.Hawkes(MODEL.kernel, link="softplus", knee=1.0, self_edges=False)
    with exact_rows(rows):
        posterior = bh.sample(events, model, prior=PRIOR, draws=3000)
    draws = posterior.to_arviz().posterior["basis_weight"].to_numpy()[:, :, 1, 0]
    assert 1 / (weights**2).sum() > 2 * draws[..., 0].size
    assert_means_agree(draws != 0, weights @ (points[:, 1:] != 0))
    assert_means_agree(draws, weights @ points[:, 1:])


def test_numpyro_has_the_same_prior_over_time_scales(few_events):
    setting, size = Setting(Problem(few_events, MODEL).columns, 1.0, np.ones((2, 1)), np.eye(2, dtype=bool)), 20_000

    def draw(key):
        with numpyro.handlers.seed(rng_seed=key):
            return PRIOR.block_scales(setting)[1][..., None] * PRIOR.sample_basis(setting)

    on = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), size)), int)
    for source, kind in ((0, 0), (1, 1)):
        counts = np.bincount(on[:, 1, source] @ [2, 1])
        assert stats.chisquare(counts, size * pattern_chances(kind)).pvalue > 1e-3


@pytest.mark.slow
def test_chains_do_not_stick_at_a_baseline_of_zero():
    from examples.validation.conditions import closed_at_night

    with pytest.warns(bh.AccuracyWarning, match='"auto"'):
        assert bh.sample(closed_at_night(np.random.default_rng(0))[0]).converged
