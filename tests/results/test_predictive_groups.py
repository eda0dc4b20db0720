"""The prior and the predictions, as ArviZ takes them."""

from functools import partial

import arviz as az
import numpy as np
import pytest
from scipy import integrate, stats

import bayes_hawkes as bh
from bayes_hawkes.likelihood.problem import Problem


@pytest.fixture(scope="module")
def data(events, posterior):
    return posterior.to_arviz(events, predictive=True)


def test_predicted_counts_scatter_about_each_draws_compensator(events, posterior, data):
    counts = data.posterior_predictive["events"]
    assert counts.dims == data.log_likelihood["events"].dims == data.prior_predictive["events"].dims
    means = np.diff(bh.compensator(events, posterior.model, posterior.params, np.linspace(0, 400, 51)), axis=0)
    z = (counts.mean(["chain", "draw"]) - means) / np.sqrt(means / 2000)
    assert stats.chi2.sf((z**2).sum(), z.size) > 1e-3


def test_the_prior_is_the_one_before_the_events(data):
    assert set(data.prior.data_vars) == set(data.posterior.data_vars)
    assert stats.kstest(data.prior["inclusion"][0], stats.beta(1, 2).cdf).pvalue > 1e-3
    assert stats.binomtest(int((data.prior["weight"][0, :, 1, 0] > 0).sum()), 500, 1 / 3).pvalue > 1e-3


def test_arviz_plots_them(data):
    if az.__version__.startswith("0."):
        az.plot_ppc(data, num_pp_samples=5)
        az.plot_dist_comparison(data, var_names=["scale"])
        az.plot_loo_pit(data, y="events")
        pit = az.loo_pit(data, y="events")
    else:
        az.plot_ppc_dist(data, num_samples=5)
        az.plot_prior_posterior(data, var_names=["scale"])
        az.plot_loo_pit(data)
        pit = az.loo_pit(data)["events"]
    # The model is right, so the values spread as uniform ones do, whose variance has a variance of 1 / 180.
    assert pit.shape == (50, 2) and abs(pit.var() - 1 / 12) < 4 * np.sqrt(1 / 180 / 100)


def sensitivity(data, name):
    """Of the one edge's weight, or of a node's baseline, to the prior."""
    found = (az.psens if az.__version__.startswith("0.") else az.psense)(data, var_names=["weight", "baseline"])[name]
    return found.sel(target="effect", **{"source": "cause"} if name == "weight" else {}).item()


def test_arviz_finds_the_weight_insensitive_to_the_default_prior(data):
    assert set(data.log_prior.data_vars) == set(data.posterior.data_vars) - {"weight"}
    assert 0 < sensitivity(data, "weight") < 0.05


@pytest.mark.slow
def test_arviz_finds_a_prior_that_is_at_odds_with_the_events(events, model):
    posterior = bh.sample(events, model, prior=bh.priors.SpikeSlab(0.2, 0.05, baseline_scale=0.1))
    data = posterior.to_arviz(events, predictive=True)
    assert sensitivity(data, "weight") > 0.05 < sensitivity(data, "baseline")
    weights, levels = (data.posterior[name].to_numpy() for name in ("weight", "baseline"))
    expected = {
        "baseline": stats.norm.logpdf(levels / 0.1),
        "included": stats.bernoulli(0.2).logpmf(weights > 0).sum(axis=-1),
        "weight": (stats.norm.logpdf(weights / 0.05) * (weights > 0)).sum(axis=-1),
    }
    for name, values in data.log_prior.data_vars.items():
        np.testing.assert_allclose(values, expected.pop(name), rtol=1e-4)
    assert not expected


def assert_has_density(draws, log_density):
    grid = np.linspace(draws.min() - 3 * draws.std(), draws.max() + 3 * draws.std(), 4001)
    cumulative = integrate.cumulative_trapezoid(np.exp(log_density(grid)), grid, initial=0)
    assert stats.kstest(np.interp(draws, grid, cumulative / cumulative[-1]), "uniform").pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [bh.priors.SpikeSlab(), bh.priors.Horseshoe(), bh.priors.Laplace(), bh.priors.Normal()]
)
def test_hyperparameters_are_drawn_from_their_log_prior(events, model, prior):
    problem = Problem(events, bh.Hawkes(model.kernel, link="relu", nuisance=bh.kernels.Exponential(0.1)))
    setting, sites = (
        prior._placed(problem)[0],
        [each for _, each in prior._draws(problem, 2000, np.random.default_rng(0))],
    )
    for name in sites[0].keys() - {"included", "nuisance_mean"}:
        draws, chance = np.array([each[name] for each in sites]), name.endswith("inclusion")

        def log_density(grid, entry, name=name, chance=chance, shape=draws.shape[1:]):
            points = np.multiply.outer(grid if chance else np.exp(grid), np.ones(shape))
            values = prior.log_hyperpriors(setting, {name: points})[name].reshape(grid.size, -1)[:, entry]
            return np.where(name.endswith("concentration") & ((grid < 0) | (grid > np.log(20))), -np.inf, values)

        for entry, own in enumerate(draws.reshape(len(draws), -1).T):
            assert_has_density(own if chance else np.log(own), partial(log_density, entry=entry))
    if prior.has_spike:  # given its scale, the nuisance's mean is normal
        scores = np.array([each["nuisance_mean"] / each["nuisance_scale"] for each in sites])
        for kind in range(2):

            def of_mean(grid, kind=kind):
                values = {"nuisance_mean": grid[:, None, None], "nuisance_scale": np.ones((1, 2, 1))}
                return prior.log_hyperpriors(setting, values)["nuisance_mean"][:, kind, 0]

            assert_has_density(scores[:, kind, 0], of_mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        bh.priors.SpikeSlab(0.99, 0.2, concentration=3),
        bh.priors.Horseshoe(0.3, 0.4),
        bh.priors.Laplace(0.2),
        bh.priors.Normal(0.2),
    ],
)
def test_weights_are_drawn_from_their_log_prior(events, model, prior):
    problem = Problem(events, bh.Hawkes(model.kernel, link="relu"))
    draws = np.array([each[1, 1] for each, _ in prior._draws(problem, 2000, np.random.default_rng(0))])
    setting = prior._placed(problem)[0]

    def log_density(grid):
        return prior.log_weight_priors(setting, 1, np.tile(grid[:, None, None], (1, 2, 1)))["weight"][:, 0]

    assert_has_density(draws[draws != 0], log_density)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "options"),
    [
        (None, {}),
        (bh.Hawkes(bh.kernels.Multiscale([0.3, 3.0]), link="exp", nuisance=bh.kernels.Exponential(0.05)), {}),
        (None, {"sampler": "nuts", "chains": 2}),
    ],
    ids=["decay", "exp", "nuts"],
)
def test_other_models_have_the_posteriors_variables_in_their_prior(events, own, options):
    posterior = bh.sample(events, own, **options)
    for edges in None, [("cause", "effect")]:
        data = posterior.to_arviz(events, predictive=True, edges=edges)
        assert {"weight", "baseline", *posterior.shapes} <= set(data.prior.data_vars)
        for name, values in data.prior.data_vars.items():
            assert values.shape[2:] == data.posterior[name].shape[2:]
        assert all(np.isfinite(each).all() for each in data.log_prior.data_vars.values())
        assert (data.prior_predictive["events"] >= 0).all()


def test_predictions_need_the_events(posterior):
    with pytest.raises(ValueError, match=r"to_arviz\(events, predictive=True\)"):
        posterior.to_arviz(predictive=True)
