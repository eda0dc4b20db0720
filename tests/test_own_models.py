"""The package inside a user's NumPyro models."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer

import bayes_hawkes as bh

BASELINE, WEIGHTS = np.array([0.5, 0.2]), np.array([[0.1, 0.05], [0.6, 0.2]])
KEY = jax.random.key(0)


def traced(model, **values):
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()


@pytest.fixture(scope="module")
def hawkes(events):
    return bh.numpyro_model(events)


def test_each_observed_term_is_a_node_in_a_block_given_the_past(events, model):
    likelihood, params = bh.Likelihood(events, model, blocks=4), bh.Params(BASELINE, WEIGHTS)
    site = traced(lambda: likelihood.observe("events", params))["events"]
    logs = np.log(bh.intensity(events, model, params)[np.arange(len(events)), events.nodes])
    cells = [[(events.times // 100 == block) & (events.nodes == node) for node in (0, 1)] for block in range(4)]
    expected = np.dot(cells, logs) - np.diff(bh.compensator(events, model, params, 100 * np.arange(5)), axis=0)
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), expected, rtol=1e-5)
    np.testing.assert_array_equal(site["value"], np.sum(cells, axis=2))
    assert np.isnan(site["fn"].log_prob(site["value"] + 1)).all()
    with pytest.raises(TypeError, match="simulate"):
        traced(handlers.uncondition(lambda: likelihood.observe("events", params)))


def test_predictive_draws_counts_about_the_compensator(events, model):
    likelihood, params = bh.Likelihood(events, model, blocks=4), bh.Params(BASELINE, WEIGHTS)
    counts = infer.Predictive(lambda: likelihood.observe("events", params), num_samples=1000)(KEY)["events"]
    means = np.diff(bh.compensator(events, model, params, 100 * np.arange(5)), axis=0)
    assert (np.abs(counts.mean(axis=0) - means) < 4 * np.sqrt(means / 1000)).all()
    np.testing.assert_allclose(counts.var(axis=0), means, rtol=4 * np.sqrt(2 / 1000))


def test_substituted_values_reach_the_likelihood(events, hawkes):
    sites = traced(hawkes, weight=WEIGHTS, baseline=BASELINE, decay=1.5)
    expected = bh.log_likelihood(events, bh.Hawkes(bh.kernels.Exponential(1.5)), bh.Params(BASELINE, WEIGHTS))
    assert sites["events"]["fn"].log_factor == pytest.approx(expected, rel=1e-5)
    assert {sites[name]["type"] for name in ("weight", "baseline", "decay", "scale")} == {"deterministic"}
    assert traced(hawkes, weight=WEIGHTS - 0.051, baseline=BASELINE)["events"]["fn"].log_factor == -np.inf


def test_predictive_keeps_what_it_is_given(hawkes):
    every = {name: site["value"][None] for name, site in traced(hawkes).items() if name != "events"}
    for given in every, {name: value for name, value in every.items() if name[0] != "_"}:
        again = infer.Predictive(hawkes, given)(jax.random.key(1))
        np.testing.assert_allclose(again["weight"], every["weight"], rtol=1e-5)
    assert list(infer.log_likelihood(hawkes, every)) == ["events"]


def test_what_could_not_take_effect_is_refused(events, hawkes):
    for handler in handlers.condition, handlers.do:
        with pytest.raises(ValueError, match="'weight' is computed from rescaled"):
            traced(handler(hawkes, data={"weight": WEIGHTS}))
    with pytest.raises(ValueError, match=r"'scale' was given a value.*drawn from the prior"):
        traced(hawkes, scale=np.ones(2))
    with pytest.raises(ValueError, match=r"'weight' was given a value.*'coefficients' too"):
        traced(bh.numpyro_model(events, bh.Hawkes(bh.kernels.Exponential([1.0, 3.0]))), weight=WEIGHTS)


@pytest.mark.slow
def test_a_model_of_ones_own_agrees_with_the_packages_and_arviz_scores_it_alike(events, model):
    likelihood = bh.Likelihood(events, model)

    def own():
        baseline = numpyro.sample("baseline", dist.HalfNormal(1.0).expand([2]).to_event(1))
        weights = numpyro.sample("weights", dist.HalfNormal(0.3).expand([2, 2]).to_event(2))
        likelihood.observe("events", bh.Params(baseline, weights))

    chains = infer.MCMC(infer.NUTS(own), num_warmup=300, num_samples=2000, progress_bar=False)
    chains.run(KEY)
    ours = az.from_numpyro(chains, log_likelihood=True)
    theirs = bh.sample(events, model, prior=bh.priors.Normal(0.3, baseline_scale=1.0)).to_arviz(events)
    means, errors = [], []
    for data, name in (ours, "weights"), (theirs, "weight"):
        means.append(data.posterior[name].mean(["chain", "draw"]).to_numpy())
        errors.append(az.mcse(data, var_names=[name])[name].to_numpy())
    assert (np.abs(np.subtract(*means)) < 4 * np.hypot(*errors)).all()

    scores = [az.loo(data, pointwise=True) for data in (ours, theirs)]
    assert scores[0].n_data_points == 100
    # Six parameters give the log-likelihood a variance of 3, so each score has an error of about √(3 / 500).
    elpd = [each.elpd if hasattr(each, "elpd") else each.elpd_loo for each in scores]
    assert elpd[0] == pytest.approx(elpd[1], abs=4 * np.sqrt(2 * 3 / 500))

    guide = infer.autoguide.AutoNormal(own)
    adam = numpyro.optim.Adam(lambda step: 0.1 * 0.9994**step)  # at a constant rate, the last step is noise
    fitted = infer.SVI(own, guide, adam, infer.Trace_ELBO(4)).run(KEY, 10_000, progress_bar=False)
    spread = ours.posterior["weights"].std(["chain", "draw"]).to_numpy()
    assert (np.abs(guide.median(fitted.params)["weights"] - means[0]) < spread).all()
