"""Edges that pick their own time scales."""

import itertools
from functools import partial

import jax
import numpy as np
import numpyro
import pytest
from bayes_hawkes.bayes.gibbs.blocks import Landmarks, arrange
from bayes_hawkes.bayes.gibbs.ellipse import joint_move
from bayes_hawkes.bayes.gibbs.moves import Turn
from bayes_hawkes.bayes.gibbs.odds import quadratic_errors
from bayes_hawkes.bayes.gibbs.regroup import regroup
from bayes_hawkes.bayes.gibbs.swaps import swap_move
from bayes_hawkes.bayes.gibbs.transfer import transfer
from bayes_hawkes.bayes.gibbs.tuning import _NEAR_NORMAL, _WALL
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs import collapsed
from bayes_hawkes.bayes.priors.base import Setting
from bayes_hawkes.likelihood.problem import Problem
from tests.bayes.helpers import block_prior
from tests.bayes.test_gibbs import assert_means_agree

CHANCES = np.array([[0.5, 0.2], [0.3, 0.6]])
PRIOR = bh.priors.SpikeSlab(0.4, 0.5, concentration=2, baseline_scale=1.0, basis_inclusion=CHANCES)
MODEL = bh.Hawkes(bh.kernels.Multiscale([0.5], [1.0]))
JOINTLY = np.array([0.9, 1.0, 0.7, 0.8, 1.0])  # so that some weights are held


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
def test_under_the_softplus_it_matches_importance_sampling(few_events):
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
    draws = (
        bh.sample(events, model, prior=PRIOR, draws=3000).to_arviz().posterior["basis_weight"].to_numpy()[:, :, 1, 0]
    )
    assert 1 / (weights**2).sum() > 2 * draws[..., 0].size
    assert_means_agree(draws != 0, weights @ (points[:, 1:] != 0))
    assert_means_agree(draws, weights @ points[:, 1:])


def assert_keeps_the_posterior(move, problem, design, points, weights, **turn):
    """Exact draws are moved ten times each. The other moves could hide an error in this one."""
    size, landmarks = 20_000, Landmarks.at(problem.columns, weights @ points)
    starts = points[np.random.default_rng(1).choice(len(points), size, p=weights)]
    blocks = arrange(problem.columns, design, 0.1, block_prior(problem, PRIOR, 1), landmarks)

    def step(z, key):
        own = Turn(np.arange(5), 4, 0, None, jax.random.uniform(key, (6, 5)), jax.random.fold_in(key, 1), **turn)
        return move(blocks, z, design.predict(z), own).z, None

    keys = jax.random.split(jax.random.key(0), (size, 10))
    ends = np.asarray(jax.jit(jax.vmap(lambda z, own: jax.lax.scan(step, z, own)[0]))(starts, keys), float)
    assert (np.abs(ends - starts).max(axis=1) > 0.01).mean() > 0.5
    change = np.hstack([1.0 * (ends != 0) - (starts != 0), ends - starts, ends**2 - starts**2])
    assert (np.abs(change.mean(axis=0)) <= 4 * change.std(axis=0) / np.sqrt(size)).all()


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize(
    ("move", "alone"),
    [(joint_move, 0), *itertools.product([partial(swap_move, transfer), partial(swap_move, regroup)], [1, 0])],
    ids=["joint", "transfer", "a run of transfers", "regroup", "a run of regroups"],
)
def test_each_move_alone_keeps_the_posterior(few_events, weighted, move, alone):
    problem = Problem(few_events, MODEL)
    assert_keeps_the_posterior(move, problem, problem.design(1), *weighted, alone=alone, jointly=JOINTLY)


@pytest.mark.parametrize("most", [3, pytest.param(5, marks=[pytest.mark.slow, pytest.mark.sampler])])
def test_the_collapsed_move_alone_keeps_the_posterior(few_events, monkeypatch, most):
    """On all five columns or on a list of three. Any design will do, so this one has few rows."""
    monkeypatch.setattr(collapsed, "MOST_COLLAPSED", most)
    problem, rng = Problem(few_events, bh.Hawkes(MODEL.kernel, link="softplus", knee=1.0)), np.random.default_rng(0)
    design, count = problem.design(1), few_events.counts[1]
    events, grid = np.asarray(design.rows.events)[:, :count], np.asarray(design.rows.grid)[:, design.widths > 0]
    grid = grid[:, rng.choice(grid.shape[1], 32)]
    design = design._with(
        rows=design.rows._replace(events=events, grid=grid), counts=np.ones(count), widths=np.full(32, 40 / 32)
    )
    points = from_prior(rng, 500_000) * rng.choice([-1, 1], (500_000, 5))
    fits = np.log(np.logaddexp(0, points @ events)).sum(axis=1) - np.logaddexp(0, points @ grid) @ design.widths
    assert_keeps_the_posterior(
        collapsed.collapsed_move, problem, design, points, special.softmax(fits), jointly=JOINTLY
    )


def test_a_wall_is_told_from_a_near_normal_weight():
    """Node 1 never follows the rare node 0 closely, and is independent of node 2."""
    rng = np.random.default_rng(0)
    first, second, third = (np.sort(rng.uniform(0, 2000, count)) for count in (20, 2000, 2000))
    second = second[(second - first[np.searchsorted(first, second) - 1]) % 2000 > 0.2]
    model = bh.Hawkes(bh.kernels.Multiscale([0.01]), link="softplus", knee=0.1)
    problem = Problem(bh.Events.from_lists([first, second, third], start=0, end=2000), model)
    prior = block_prior(problem, bh.priors.SpikeSlab(0.5, 5.0), 1)
    baseline, wall, _, plain = quadratic_errors(problem.design(1), 0.1, prior, np.array([0.9, -3.0, 0.0, 0.0]))
    assert max(baseline, plain) < _NEAR_NORMAL < _WALL < wall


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
