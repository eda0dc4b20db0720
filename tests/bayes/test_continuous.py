import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers, infer
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gradient import nuts, svi
from tests.bayes.helpers import assert_means_agree
from tests.bayes.test_gibbs import gauss

ALL_PRIORS = [bh.priors.Horseshoe(), bh.priors.Laplace(), bh.priors.Normal(), bh.priors.SpikeSlab()]


@pytest.mark.parametrize("prior", ALL_PRIORS, ids=repr)
def test_the_factor_is_the_log_likelihood(events, prior):
    trace = handlers.trace(handlers.seed(bh.numpyro_model(events, prior=prior), 1)).get_trace()
    model = bh.Hawkes(bh.kernels.Exponential(float(trace["decay"]["value"])))
    params = bh.Params(np.asarray(trace["baseline"]["value"]), np.asarray(trace["weight"]["value"]))
    assert trace["weight"]["value"].dtype == np.float32
    assert float(trace["events"]["fn"].log_factor) == pytest.approx(bh.log_likelihood(events, model, params), rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "link", "size", "law"),
    [
        (bh.priors.Normal(0.3), "linear", 1, stats.halfnorm(scale=0.3)),
        (bh.priors.Laplace(0.3), "linear", 1, stats.expon(scale=0.3)),
        (bh.priors.SpikeSlab(np.ones((2, 2)), 0.3, concentration=4), "linear", 1, stats.nakagami(2, scale=0.3)),
        (bh.priors.Laplace(0.3), "exp", 2, stats.gamma(2, scale=0.3)),
    ],
)
def test_the_rescaled_variables_keep_the_prior(events, prior, link, size, law):
    model = bh.Hawkes(bh.kernels.Exponential([1.0, 3.0][:size]), link=link)
    draws = infer.Predictive(bh.numpyro_model(events, model, prior=prior), num_samples=2000)(jax.random.key(0))
    norms = np.linalg.norm(draws["coefficients"][:, 1, 1 : 1 + size], axis=1)
    assert stats.kstest(norms, law.cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::bayes_hawkes.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["nuts", pytest.param("svi", marks=pytest.mark.slow)])
def test_threads_take_turns_at_numpyros_handlers(events, model, monkeypatch, sampler):
    network_model, inside, crowds, company = nuts.network_model, set(), [], threading.Event()

    def lingering(*arguments):
        inside.add(threading.get_ident())
        crowds.append(len(inside))
        if len(crowds) == 1:
            company.wait(2)  # for the other thread
        company.set()
        try:
            return network_model(*arguments)
        finally:
            inside.remove(threading.get_ident())

    def run(seed):
        bh.sample(events, model, prior=bh.priors.Normal(0.3), sampler=sampler, chains=1, warmup=10, draws=10, seed=seed)

    for module in nuts, svi:
        monkeypatch.setattr(module, "network_model", lingering)
    monkeypatch.setattr(nuts, "_programs", nuts._programs.__wrapped__)  # each thread traces anew
    with ThreadPoolExecutor(2) as pool:  # NUTS has a thread for each target anyway
        list(pool.map(run, range(1 + (sampler == "svi"))))
    assert max(crowds) == 1


@pytest.mark.slow
def test_nuts_matches_numerical_integration(events):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), self_edges=False)
    posterior = bh.sample(events, model, prior=bh.priors.Laplace(0.05, baseline_scale=1.0))
    causes, effects = (events.times[events.nodes == node] for node in (0, 1))
    lags = effects[:, None] - causes
    drive, total = np.where(lags > 0, np.exp(-np.abs(lags)), 0).sum(axis=1), (1 - np.exp(causes - 400)).sum()
    (baseline, weight), masses = zip(gauss(0, 1, 100), gauss(0, 1.2, 100), strict=True)
    baseline = baseline[:, None]
    log_density = np.log(baseline[..., None] + weight[:, None] * drive).sum(axis=-1) - 400 * baseline - total * weight
    density = special.softmax(log_density - baseline**2 / 2 - weight / 0.05 + np.log(np.outer(*masses)))
    assert_means_agree(posterior.to_arviz().posterior["weight"].to_numpy()[:, :, 1, :1], (density * weight).sum())


@pytest.mark.slow
def test_nuts_samples_the_decay_jointly(events):
    posterior = bh.sample(events, sampler="nuts", chains=2)
    data = posterior.to_arviz()
    decay = data.posterior["decay"].to_numpy()
    assert posterior.shapes == {"decay": "sampled"}
    assert posterior.edges()["selected"].tolist() == [False, False, True, False]
    assert abs(np.log(decay).mean()) < 3 * np.log(decay).std() < 1
    assert data.sample_stats["diverging"].shape == (2, 500)
    assert posterior.draw(3)[0].kernel.decay == decay[0, 3]


@pytest.mark.slow
def test_svi_says_that_it_is_approximate(events, model, posterior):
    quick = bh.sample(events, model, sampler="svi")
    assert quick.approximate
    assert quick.converged
    assert "APPROXIMATION" in repr(quick)
    exact = posterior.edges().iloc[2]
    assert exact["lower"] < quick.params.weights[1, 0] < exact["upper"]


@pytest.mark.slow
@pytest.mark.parametrize("prior", ALL_PRIORS, ids=repr)
def test_a_users_own_mcmc_finds_the_edge(events, model, prior):
    kernel = infer.NUTS(bh.numpyro_model(events, model, prior=prior))
    kernel = infer.DiscreteHMCGibbs(kernel) if isinstance(prior, bh.priors.SpikeSlab) else kernel
    mcmc = infer.MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0))
    weight = mcmc.get_samples()["weight"][:, 1, 0]
    assert abs(weight.mean() - 0.6) < 3 * weight.std() < 0.3


@pytest.mark.slow
def test_a_users_own_svi_finds_the_edge(events, model):
    hawkes = bh.numpyro_model(events, model)
    guide = infer.autoguide.AutoNormal(hawkes)
    fitted = infer.SVI(hawkes, guide, numpyro.optim.Adam(0.05), infer.Trace_ELBO()).run(
        jax.random.key(0), 2000, progress_bar=False
    )
    weight = guide.sample_posterior(jax.random.key(1), fitted.params, sample_shape=(200,))["weight"].mean(axis=0)
    np.testing.assert_array_equal(weight > 0.3, [[False, False], [True, False]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        bh.Hawkes(bh.kernels.Exponential(share="edge"), marks=bh.marks.Exponential()),
        bh.Hawkes(bh.kernels.PowerLaw(), bh.baselines.Periodic(50, 4), "softplus"),
        bh.Hawkes(bh.kernels.Window(2.0), link="exp", nuisance=bh.kernels.Window(9.0), self_edges=False),
    ],
    ids=["edge-decays", "power-law", "window"],
)
@pytest.mark.filterwarnings("ignore::bayes_hawkes.ConvergenceWarning", "ignore::bayes_hawkes.AccuracyWarning")
def test_nuts_serves_other_models(events, case):
    marked = bh.Events(events.times, events.nodes, marks=np.random.default_rng(0).random(len(events)))
    posterior = bh.sample(marked, case, sampler="nuts", chains=1, warmup=100, draws=50, progress=False)
    assert posterior.edges().query("source == 0 and target == 1")["positive"].item() > 0.9
    assert set(posterior.shapes) <= set(posterior.to_arviz().posterior)
    assert np.isfinite(bh.log_likelihood(marked, *posterior.draw(0)))
