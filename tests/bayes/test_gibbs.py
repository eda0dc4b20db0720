import itertools

import numpy as np
import pytest
from scipy import special, stats

import bayes_hawkes as bh
from examples.validation.calibration import exact_rows
from tests.bayes.helpers import assert_means_agree

PRIOR = bh.priors.SpikeSlab(inclusion=0.4, scale=0.5, baseline_scale=1.0)


def gauss(lower, upper, size):
    points, weights = np.polynomial.legendre.leggauss(size)
    return lower + (upper - lower) * (points + 1) / 2, weights * (upper - lower) / 2


def integrated_posterior(log_likelihood, blocks, signed, size):
    """Each block's probability and mean weight, by product quadrature over every on-off pattern."""
    fold = 1 if signed else 2
    baseline = gauss(-3 * signed, 2, 2 * size)
    slab = gauss(-2.2 * signed, 2.2, size)
    on_axis = slab[0], np.log(slab[1] * fold) + stats.norm(0, PRIOR.scale).logpdf(slab[0])
    evidence, means = [], []
    patterns = np.array(list(itertools.product([0, 1], repeat=len(blocks))))
    for pattern in patterns:
        axes = [(baseline[0], np.log(baseline[1] * fold) + stats.norm.logpdf(baseline[0]))]
        axes += [on_axis if on else ([0.0], [0.0]) for on in np.repeat(pattern, blocks)]
        points = np.stack(np.meshgrid(*(axis[0] for axis in axes)), -1).reshape(-1, len(axes))
        log_mass = sum(np.meshgrid(*(axis[1] for axis in axes))).ravel() + log_likelihood(points)
        evidence.append(special.logsumexp(log_mass) + stats.bernoulli(PRIOR.inclusion).logpmf(pattern).sum())
        means.append(np.add.reduceat(special.softmax(log_mass) @ points[:, 1:], np.cumsum([0, *blocks[:-1]])))
    return special.softmax(evidence) @ patterns, special.softmax(evidence) @ np.array(means)


@pytest.fixture(scope="module")
def few_events(model):
    return bh.simulate(model, bh.Params([0.5, 0.3], [[0.0, 0.0], [0.3, 0.15]]), end=60)


def linear_posterior(events, target):
    lags = events.times[events.nodes == target, None] - events.times
    filtered = np.where(lags > 0, np.exp(-np.abs(lags)), 0)
    features = np.column_stack([np.ones(len(lags)), *(filtered[:, events.nodes == j].sum(axis=1) for j in (0, 1))])
    totals = [60, *((1 - np.exp(events.times[events.nodes == j] - 60)).sum() for j in (0, 1))]
    return integrated_posterior(lambda z: np.log(z @ features.T).sum(axis=1) - z @ totals, [1, 1], False, 40)


@pytest.mark.parametrize("rows", [None, pytest.param(12, marks=[pytest.mark.slow, pytest.mark.sampler])])
def test_two_nodes_match_numerical_integration(few_events, model, rows):
    with exact_rows(rows):
        posterior = bh.sample(few_events, model, prior=PRIOR, draws=4000)
    assert (posterior.approximation_error > 0) == (rows is not None)
    weights = posterior.to_arviz().posterior["weight"].to_numpy()
    for target in (0, 1):
        probability, mean = linear_posterior(few_events, target)
        assert_means_agree(weights[:, :, target] > 0, probability)
        assert_means_agree(weights[:, :, target], mean)
    np.testing.assert_allclose(posterior.edges()["probability"], (weights > 0).mean(axis=(0, 1)).ravel())


@pytest.mark.parametrize("link", ["exp", "linear", "relu"])
@pytest.mark.slow
@pytest.mark.sampler
def test_a_grouped_edge_matches_numerical_integration(link):
    model = bh.Hawkes(bh.kernels.BSpline(2.0, 2, degree=0), link=link, self_edges=False)
    params = bh.Params([0.4, 0.5], [[[0, 0], [0, 0]], [[0.0, 0.0], [0, 0]]])
    events = bh.simulate(bh.Hawkes(model.kernel), params, end=40)
    causes, effects = events.times[events.nodes == 0], events.times[events.nodes == 1]

    def features(times):
        lags = times[:, None] - causes
        return np.column_stack([np.ones(times.size), *(((lags > k) & (lags <= k + 1)).sum(axis=1) for k in (0, 1))])

    cuts = np.unique(np.minimum(np.r_[0, 40, causes, causes + 1, causes + 2], 40))
    levels, level = np.unique(features((cuts[1:] + cuts[:-1]) / 2), axis=0, return_inverse=True)
    rate = np.exp if link == "exp" else lambda x: np.maximum(x, 1e-300)

    def log_likelihood(z):
        return np.log(rate(z @ features(effects).T)).sum(axis=1) - rate(z @ levels.T) @ np.bincount(
            level, np.diff(cuts)
        )

    probability, mean = integrated_posterior(log_likelihood, [2], link != "linear", 70)
    posterior = bh.sample(events, model, prior=PRIOR, draws=4000)
    weights = posterior.to_arviz().posterior["basis_weight"].to_numpy()[:, :, 1, :1]
    assert ((weights == 0).any(axis=-1) == (weights == 0).all(axis=-1)).all()
    assert_means_agree(weights[..., 0] != 0, probability)
    assert_means_agree(weights.sum(axis=-1), mean)


@pytest.mark.slow
def test_sparsity_and_scale_are_learned(model):
    rng = np.random.default_rng(0)
    weights = (rng.random((12, 12)) < 0.15) * np.abs(rng.normal(0, 0.25, (12, 12))) * (1 - np.eye(12))
    events = bh.simulate(model, bh.Params(np.full(12, 0.5), weights), end=2000)
    prior = bh.sample(events, model).prior
    count = np.count_nonzero(weights)
    # The errors of a proportion and of a log scale, with a fifth of the edges too weak to be seen.
    assert abs(prior.inclusion - count / 132) < 3 * np.sqrt(0.15 * 0.85 / 132)
    assert abs(np.log(prior.scale / np.sqrt((weights**2).sum() / count))) < 3 / np.sqrt(2 * 0.8 * count)
