"""A prior is one model, whichever sampler or check reads it."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.priors.base import Setting
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.bayes.shared.slab import lattice_step
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.predictive.checks import prior_draws
from bayes_hawkes.results.diagnostics import mixing

SIZE = 5
BETWEEN = ~np.eye(SIZE, dtype=bool)
DISTANCE = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))


def given_weights(model, prior, coefficients):
    """The hyperparameters' draws given known coefficients: the last of 4,000 short chains."""
    problem, rng, drawn = Problem(bh.Events(np.arange(SIZE), np.arange(SIZE)), model), np.random.default_rng(0), {}
    prior = prior.resolved(problem.timeline)
    targets, points = Targets.of(problem, prior, range(SIZE)), np.tile(coefficients[:, None], (1, 4000, 1))
    for each in initial_hyperparameters(problem, prior, 4000):
        for _ in range(20 * each.sampled):
            each = replace(each, values=each.draw(targets, points, rng))
        drawn |= each.variables() if each.sampled else {}
    return problem, drawn


def from_prior(problem, prior):
    def sites(setting):
        return prior.block_scales(setting), prior.sample_concentration(setting)

    setting = Setting(problem.columns, 1.0, np.ones((SIZE, 1)), ~BETWEEN, problem.model.min_scale or 0.0)
    draws = jax.jit(lambda key: numpyro.infer.Predictive(sites, num_samples=60_000, parallel=True)(key, setting))
    return {name: np.asarray(values, float) for name, values in draws(jax.random.key(0)).items()}


def assert_agrees(draws, values, log_weights):
    """The mean of a chain's draws and a weighted one, within four of their Monte Carlo errors."""
    weights = special.softmax(log_weights)
    mean = weights @ values
    variance = draws.var() / effective_sample_size(draws.reshape(4, -1)) + weights**2 @ (values - mean) ** 2
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance) < draws.std()


@pytest.mark.parametrize("min_scale", [None, pytest.param(0.4, marks=pytest.mark.slow)])
def test_gibbs_and_numpyro_learn_the_same_slab_from_the_same_weights(min_scale):
    rng, model = np.random.default_rng(0), bh.Hawkes(bh.kernels.Exponential(1.0), min_scale=min_scale)
    weights = (rng.random((SIZE, SIZE)) < 0.4) * rng.uniform(0.2, 0.5, (SIZE, SIZE))
    problem, drawn = given_weights(model, bh.priors.SpikeSlab(), np.column_stack([np.ones(SIZE), weights]))
    sites = from_prior(problem, bh.priors.SpikeSlab())
    assert np.ptp(sites["inclusion"], axis=1).max() == 0  # all targets share it
    inclusion, scale, concentration = (sites[name][:, :1] for name in ("inclusion", "scale", "concentration"))
    assert_agrees(
        drawn["inclusion"], inclusion[:, 0], stats.bernoulli.logpmf(weights[BETWEEN] > 0, inclusion).sum(axis=1)
    )
    sizes = stats.nakagami.logpdf(weights[BETWEEN & (weights > 0)], concentration / 2, scale=scale).sum(axis=1)
    for name in ("scale", "concentration"):
        assert_agrees(np.log(drawn[name]), np.log(sites[name][:, 0]), sizes)


@pytest.mark.parametrize(
    "structure",
    [bh.priors.EdgeCovariates(distance=DISTANCE), bh.priors.Communities(2)],
    ids=repr,
)
@pytest.mark.slow
def test_gibbs_and_numpyro_learn_the_same_structure_from_the_same_edges(structure, model):
    edges = np.array([[0, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 1, 1, 0]])
    prior = bh.priors.SpikeSlab(structure, 0.3)
    problem, drawn = given_weights(model, prior, np.column_stack([np.ones(SIZE), 0.3 * edges]))
    sites = from_prior(problem, prior)

    def chances(values):
        if "membership" in values:
            return values["membership"] @ values["community_inclusion"] @ values["membership"].mT
        slopes = values["coefficient_distance"][:, None, None] * (DISTANCE - DISTANCE[BETWEEN].mean())
        return special.expit(special.logit(values["inclusion"])[:, None, None] + slopes)

    fits = stats.bernoulli.logpmf(edges[BETWEEN], chances(sites)[:, BETWEEN]).sum(axis=1)
    for pair in ((0, 1), (0, 4), (4, 2)):
        assert_agrees(chances(drawn)[:, *pair], chances(sites)[:, *pair], fits)


def test_the_time_scales_and_the_nuisance_match_their_integrals():
    model = bh.Hawkes(bh.kernels.Multiscale([1.0, 3.0]), link="softplus", nuisance=bh.kernels.Exponential(0.1))
    rng = np.random.default_rng(0)
    slow, used = rng.normal(0.2, 0.1, (SIZE, SIZE)), rng.random((SIZE, SIZE, 2)) < [0.4, 0.1]
    coefficients = np.column_stack([np.ones(SIZE), slow, 0.3 * used.reshape(SIZE, -1)])
    drawn = given_weights(model, bh.priors.SpikeSlab(0.3, 0.3), coefficients)[1]
    chances, edges = rng.beta(0.5, 1.0, (200_000, 1, 2)), used[BETWEEN & used.any(axis=2)]
    fits = (stats.bernoulli.logpmf(edges, chances).sum(axis=2) - np.log(1 - (1 - chances).prod(axis=2))).sum(axis=1)
    assert_agrees(drawn["basis_inclusion"][:, 0, 0], chances[:, 0, 0], fits)
    scale = 0.3 * rng.gamma(0.5, 2, 400_000) ** -0.5
    mean = rng.normal(0, scale)
    fits = stats.norm.logpdf(slow[BETWEEN], mean[:, None], scale[:, None]).sum(axis=1)
    assert_agrees(drawn["nuisance_mean"][:, 0, 0], mean, fits)
    assert_agrees(drawn["nuisance_scale"][:, 0, 0], scale, fits)
    scale = rng.gamma(SIZE / 2, 2 / SIZE, 400_000) ** -0.5  # for a node's own past
    mean = rng.normal(0, scale / np.sqrt(SIZE))
    fits = stats.norm.logpdf(slow[~BETWEEN], mean[:, None], scale[:, None]).sum(axis=1)
    assert_agrees(drawn["nuisance_mean"][:, 1, 0], mean, fits)
    assert_agrees(drawn["nuisance_scale"][:, 1, 0], scale, fits)


def test_the_nuisance_prior_mixes_where_refractoriness_sets_no_lower_bound():
    """Exact Gibbs rounds, under a likelihood that only asks each node's own weight to be below -1."""
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link="exp", nuisance=bh.kernels.Window(1.0))
    problem, prior, nodes = Problem(bh.Events(np.arange(20), np.arange(20)), model), bh.priors.SpikeSlab(), range(20)
    targets, learned = Targets.of(problem, prior, nodes), NuisancePrior.start(problem, prior, 4)
    rng, points, draws = np.random.default_rng(0), np.zeros((20, 4, problem.columns.size)), []
    for _ in range(500):
        mean, scale = (learned.values[name][:, 1, 0] for name in ("nuisance_mean", "nuisance_scale"))
        scores = special.ndtri(rng.random((20, 4)) * special.ndtr((-1 - mean) / scale))
        points[nodes, :, np.add(nodes, 1)] = mean + scale * scores
        learned = replace(learned, values=learned.draw(targets, points * targets.unit[:, None], rng))
        draws.append(np.hstack([each[:, 1] for each in learned.values.values()]))
    assert not mixing(np.stack(draws, axis=1)).failed


def test_the_decay_and_the_sparsity_are_sampled_with_the_edge():
    """One node, against a sum over a grid of baselines, weights and decays."""
    events = bh.simulate(bh.Hawkes(bh.kernels.Exponential(2.0)), bh.Params([0.4], [[0.4]]), end=100)
    prior = bh.priors.SpikeSlab(scale=0.4, concentration=3, baseline_scale=1.0)
    drawn = bh.sample(events, prior=prior, draws=2000).to_arviz().posterior
    bounds = bh.Hawkes().unknowns(Problem(events, None).timeline)["decay"][:2]
    levels, weights = np.arange(0.01, 1.4, 0.02)[:, None], np.arange(0.01, 1.3, 0.02)
    lags, decays, on = events.times[:, None] - events.times, np.geomspace(*bounds, 121)[1::2], []
    for decay in decays:
        past = (decay * np.exp(-decay * np.abs(lags)) * (lags > 0)).sum(axis=1)[:, None, None]
        fits = np.log(levels + weights * past).sum(axis=0) + weights * np.expm1(decay * (events.times - 100)).sum()
        on.append(np.exp(fits - 100 * levels - levels**2 / 2) * 0.02 * stats.nakagami.pdf(weights, 1.5, scale=0.4) / 3)
    on, off = np.array(on), decays.size * (levels ** len(events) * np.exp(-100 * levels - levels**2 / 2)).sum() * 2 / 3
    total = on.sum() + off
    expected = {
        "weight": (on * weights).sum() / total,
        "self_inclusion": (on.sum() / 2 + off / 4) / total,
        "decay": (on.sum(axis=(1, 2)) + off / decays.size) @ np.log(decays) / total,
    }
    for name, mean in expected.items():
        values = drawn[name].to_numpy().reshape(4, -1).astype(float)
        values = np.log(values) if name == "decay" else values
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(effective_sample_size(values)), name


def test_a_matrix_is_matched_by_label_and_rules_edges_in_and_out(events, model, tmp_path):
    names = ["effect", "cause"]
    matrix = pd.DataFrame([[0.3, 0.0], [1.0, 0.3]], names, names)
    bh.sample(events, model, prior=bh.priors.SpikeSlab(matrix, 0.3)).save(tmp_path / "posterior.nc")
    posterior = bh.load(tmp_path / "posterior.nc")
    assert posterior.edges().query("source != target")["probability"].tolist() == [1.0, 0.0]
    np.testing.assert_array_equal(posterior.prior.inclusion, [[0.3, 1.0], [0.0, 0.3]])


@pytest.mark.slow
def test_communities_are_found_and_reported(model, tmp_path):
    rng, own = np.random.default_rng(0), np.arange(20) % 2
    weights = 0.15 * (rng.random((20, 20)) < np.where(own == own[:, None], 0.45, 0.02))
    events = bh.simulate(model, bh.Params(np.full(20, 0.3), weights), end=2000)
    bh.sample(events, model, prior=bh.priors.SpikeSlab(bh.priors.Communities(2))).save(tmp_path / "posterior.nc")
    posterior = bh.load(tmp_path / "posterior.nc")
    assert posterior.to_arviz().posterior["membership"].dims == ("chain", "draw", "node", "community")
    first = posterior.hyperparameters().query("name == 'membership'")["mean"].to_numpy()[::2] > 0.5
    assert len(set(first ^ (own == 1))) == 1
    assert bh.sample(events, model, prior=posterior.prior, draws=200).prior == posterior.prior


def test_the_prior_check_draws_from_the_concentrated_slab(events, model):
    prior = bh.priors.SpikeSlab(np.ones((2, 2)), 0.3, concentration=5)
    draws = [each[:, 1:] for _, each in prior_draws(Problem(events, model), prior, 200, np.random.default_rng(0))]
    assert stats.kstest(np.ravel(draws), stats.nakagami(2.5, scale=0.3).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: bh.priors.SpikeSlab([[0.5, 2.0], [0.1, 0.1]]), "from 0 to 1"),
        (lambda _: bh.priors.SpikeSlab(concentration=0.5), "one or more"),
        (lambda _: bh.priors.EdgeCovariates(distance=np.ones((3, 3))), "differ between pairs"),
        (lambda _: bh.priors.Communities(1), "2 or more"),
        (lambda events: bh.sample(events, prior=bh.priors.SpikeSlab(np.full((3, 3), 0.1))), r"must be \(2, 2\)"),
        (lambda events: bh.sample(events, prior=bh.priors.SpikeSlab(bh.priors.Communities(3))), "Ask for fewer"),
    ],
)
def test_bad_structures_are_refused(call, words, events):
    with pytest.raises(ValueError, match=words):
        call(events)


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


@pytest.mark.slow
@pytest.mark.parametrize(("link", "sizes"), [("linear", [0.3, 0.3]), ("softplus", [0.3, 1.0]), ("exp", [0.3, 3.0])])
def test_numpyro_models_have_the_links_hyperprior_of_the_nuisance(events, link, sizes):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link, nuisance=bh.kernels.Exponential(0.05))
    network = bh.numpyro_model(events, model, prior=bh.priors.SpikeSlab())
    at_one = numpyro.handlers.substitute(network, {"_nuisance_precision": np.ones((2, 1))})
    sites = numpyro.handlers.trace(numpyro.handlers.seed(at_one, 0)).get_trace()
    np.testing.assert_allclose(sites["nuisance_scale"]["value"][:, 0], sizes, rtol=1e-6)


def test_what_few_events_leave_open_is_sampled_and_not_plugged_in(model):
    events = bh.simulate(model, bh.Params(np.full(3, 0.5), 0.3 * np.eye(3, k=-1) + 0.3 * np.eye(3)), end=60)
    posterior = bh.sample(events, model)
    assert posterior.converged and not posterior.plugged_in
    # Five edges say little of the concentration, so its draws span most of the prior's range.
    assert np.ptp(np.quantile(np.log(posterior.to_arviz().posterior["concentration"]), [0.05, 0.95])) > 1.5


def test_the_chances_of_time_scales_mix_when_every_edge_uses_one():
    size, model = 30, bh.Hawkes(bh.kernels.Multiscale([1.0, 3.0, 9.0]))
    problem, rng = Problem(bh.Events(np.arange(size), np.arange(size)), model), np.random.default_rng(0)
    prior = bh.priors.SpikeSlab().resolved(problem.timeline)
    targets, points = Targets.of(problem, prior, range(size)), np.tile([1.0, *[0.1, 0, 0] * size], (size, 4, 1))
    [chances] = (each for each in initial_hyperparameters(problem, prior, 4) if "basis_inclusion" in each.values)
    draws = []
    for _ in range(300):
        chances = replace(chances, values=chances.draw(targets, points, rng))
        draws.append(chances.values["basis_inclusion"][:, 0, 0])
    draws = np.transpose(draws[50:])
    assert effective_sample_size(draws) > 100
    # Importance sampling, with the other two near zero. Each prior is Beta(0.5, 1.5).
    tried = np.column_stack([rng.beta(1.5, 0.5, 10**6), rng.uniform(0, 0.1, (10**6, 2)) ** 2])
    odds, edges = tried / (1 - tried), size * (size - 1)
    logs = edges * np.log(odds[:, 0] / ((1 + odds).prod(axis=1) - 1)) - np.log(odds[:, 0])
    assert_agrees(draws.ravel(), tried[:, 0], logs + np.log1p(-tried[:, 1:]).sum(axis=1) / 2)


def test_a_value_that_is_pressed_against_its_bound_still_mixes():
    """As the concentration is where weights are of very different sizes. Its log is then about exponential."""
    rng, logs, draws = np.random.default_rng(0), np.zeros((4, 1)), []
    for _ in range(500):
        logs = lattice_step(logs, lambda at: -200 * at, np.full((4, 1), 100.0), (1.0, 20.0), rng)
        draws.append(logs[:, 0])
    draws = 200 * np.transpose(draws[20:])
    assert (ess := effective_sample_size(draws)) > 500
    assert abs(draws.mean() - 1) < 4 / np.sqrt(ess)
