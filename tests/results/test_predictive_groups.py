"""The prior and the predictions, as ArviZ takes them."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh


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
        assert az.loo_pit(data, y="events").shape == (50, 2)
    else:
        az.plot_ppc_dist(data, num_samples=5)
        az.plot_prior_posterior(data, var_names=["scale"])
        assert az.loo_pit(data)["events"].shape == (50, 2)
    plt.close("all")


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
        assert (data.prior_predictive["events"] >= 0).all()


def test_predictions_need_the_events(posterior):
    with pytest.raises(ValueError, match=r"to_arviz\(events, predictive=True\)"):
        posterior.to_arviz(predictive=True)
