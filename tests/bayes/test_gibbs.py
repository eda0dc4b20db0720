import itertools

import jax
import numpy as np
import pytest
from bayes_hawkes.bayes.gibbs.blocks import arrange
from bayes_hawkes.bayes.gibbs.tuning import tune
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs import chains as gibbs
from bayes_hawkes.bayes.gibbs import sampler, shortlist
from bayes_hawkes.bayes.gibbs.iteration import SpikeSlabGibbs
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from tests.bayes.helpers import block_prior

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


def assert_means_agree(draws, expected):
    """Within four Monte Carlo errors; `draws` is (chain, draw, quantity)."""
    error = draws.std(axis=(0, 1)) / np.sqrt(effective_sample_size(draws.astype(float)))
    assert (np.abs(draws.mean(axis=(0, 1)) - expected) < 4 * error).all(), (draws.mean(axis=(0, 1)), expected, error)
    assert (error < 0.01).all()


@pytest.fixture(scope="module")
def few_events(model):
    return bh.simulate(model, bh.Params([0.5, 0.3], [[0.0, 0.0], [0.3, 0.15]]), end=60)


def linear_posterior(events, target):
    lags = events.times[events.nodes == target, None] - events.times
    filtered = np.where(lags > 0, np.exp(-np.abs(lags)), 0)
    features = np.column_stack([np.ones(len(lags)), *(filtered[:, events.nodes == j].sum(axis=1) for j in (0, 1))])
    totals = [60, *((1 - np.exp(events.times[events.nodes == j] - 60)).sum() for j in (0, 1))]
    return integrated_posterior(lambda z: np.log(z @ features.T).sum(axis=1) - z @ totals, [1, 1], False, 40)


def test_two_nodes_match_numerical_integration(few_events, model):
    posterior = bh.sample(few_events, model, prior=PRIOR, draws=4000)
    weights = posterior.to_arviz().posterior["weight"].to_numpy()
    for target in (0, 1):
        probability, mean = linear_posterior(few_events, target)
        assert_means_agree(weights[:, :, target] > 0, probability)
        assert_means_agree(weights[:, :, target], mean)
    np.testing.assert_allclose(posterior.edges()["probability"], (weights > 0).mean(axis=(0, 1)).ravel())


def test_the_kernel_runs_under_numpyro_mcmc(few_events, model):
    problem = Problem(few_events, model)
    scales = target_scales(problem, 1)
    blocks = arrange(
        problem.columns,
        problem.design(1),
        0.1,
        block_prior(problem, PRIOR, 1),
        gibbs.Landmarks.at(problem.columns, scales.rest),
    )
    mcmc = MCMC(SpikeSlabGibbs(blocks), num_warmup=100, num_samples=10_000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert_means_agree(np.asarray(mcmc.get_samples())[None, :, 1:] > 0, linear_posterior(few_events, 1)[0])


@pytest.mark.parametrize(
    "link",
    ["exp", "linear", "relu"],
)
@pytest.mark.slow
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


@pytest.mark.parametrize("link", ["linear", pytest.param("exp", marks=pytest.mark.slow)])
def test_rarely_woken_blocks_keep_their_probability(few_events, link, monkeypatch):
    """And sweeps in pieces: against the sampler with every block awake, which the tests above hold to integrals."""
    model, draws = bh.Hawkes(bh.kernels.Exponential(1.0), link=link), []
    for wake in (1.0, 0.3):

        def fixed(*arguments, wake=wake):
            landmarks, rates = tune(*arguments)
            rates = rates._replace(wake=np.full(3, wake), surrogate=np.ones(3), exact=np.full(3, 0.5))
            return landmarks, rates._replace(pieces=np.int32(1 if wake == 1 else 2))

        monkeypatch.setattr(gibbs, "tune", fixed)
        posterior = bh.sample(few_events, model, prior=PRIOR, draws=4000)
        draws.append(1.0 * (posterior.to_arviz().posterior["weight"].to_numpy().reshape(4, -1, 4) != 0))
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in draws))
    assert (np.abs(draws[0].mean(axis=(0, 1)) - draws[1].mean(axis=(0, 1))) < 4 * error).all()
    assert (error < 0.02).all()


@pytest.mark.parametrize(
    "kernel",
    [pytest.param(bh.kernels.Exponential(1.0), marks=pytest.mark.sampler), bh.kernels.Multiscale([0.5, 2.0])],
    ids=["plain", "time scales"],
)
@pytest.mark.slow
def test_shortlists_keep_the_whole_posterior(kernel, model, monkeypatch):
    """Against the sampler on all edges, with so few events that unlisted edges matter."""
    weights = np.zeros((24, 24))
    weights[0, 1:4] = 0.15
    events = bh.simulate(model, bh.Params(np.full(24, 0.3), weights), end=150)
    problem, schedule = Problem(events, bh.Hawkes(kernel)), Schedule(4, 120, 1500, 0)
    prior, draws, lists = bh.priors.SpikeSlab(0.1, 0.2), [], []
    held = [each.plugged_in(4) for each in initial_hyperparameters(problem, prior, 4)]
    monkeypatch.setattr(shortlist, "SHORTEST", 16)
    monkeypatch.setattr(gibbs, "has_many_edges", lambda _: True)
    for chances in (None, np.full(24, 0.2)):
        monkeypatch.setattr(shortlist, "listing_chances", lambda *_, chances=chances: lists.append(chances) or chances)
        drawn = sampler._alone(problem, 0, None, prior, held, schedule)[0].coefficients.toarray()
        on = problem.columns.blocks(drawn.reshape(4, 1500, -1)).any(axis=-1)
        draws.append(np.dstack([on[..., :6], on.sum(axis=-1)]).astype(float))
    assert len(lists) > 12
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in draws))
    assert (np.abs(draws[0].mean(axis=(0, 1)) - draws[1].mean(axis=(0, 1))) < 4 * error).all()
    assert (error[:-1] < 0.055).all()
