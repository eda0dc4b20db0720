"""The same jobs in tick, intensify and plain NumPyro. Each does the work, and returns how to score it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from workloads import f1

import bayes_hawkes as bh
from bayes_hawkes.results.diagnostics import mixing


def by_node(events: bh.Events) -> list[np.ndarray]:
    return [np.array(events.times[events.nodes == node]) for node in range(events.n_nodes)]


def least_ess(weights: np.ndarray, truth: bh.Params) -> str:
    """Over the true edges, from draws (chain, draw, target, source)."""
    real = weights[..., truth.weights != 0]
    worst = mixing(real[..., np.ptp(real, axis=(0, 1)) > 0])
    return f"least ESS {worst.ess:.0f}, R-hat {worst.r_hat:.3f}"


def intensify_mle(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    import intensify

    size = events.n_nodes
    kernels = [[intensify.ExponentialKernel(0.5 / size, 1.0) for _ in range(size)] for _ in range(size)]
    process = intensify.MultivariateHawkes(n_dims=size, mu=[0.2] * size, kernel=kernels)
    result = process.fit(by_node(events), T=events.end, fit_decay=False)
    return lambda: f"log-likelihood {result.log_likelihood:.1f}"


def tick_lasso(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    from tick.hawkes import HawkesExpKern

    learner = HawkesExpKern(1.0, penalty="l1", C=1e3)
    learner.fit(by_node(events))
    return lambda: f"F1 {f1(learner.adjacency != 0, truth):.3f}"


def tick_simulation(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    from tick.hawkes import SimuHawkesExpKernels

    process = SimuHawkesExpKernels(
        np.array(truth.weights), 1.0, baseline=np.array(truth.baseline), end_time=events.end, seed=0, verbose=False
    )
    process.simulate()
    return partial("{:,} events".format, process.n_total_jumps)


def plain_horseshoe(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    """As a careful user would write it: features stacked by target, the non-centred horseshoe and one NUTS chain."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    size, state = events.n_nodes, np.zeros(events.n_nodes)
    features = np.empty((len(events), size), np.float32)
    for row, gap, node in zip(features, np.diff(events.times, prepend=0), events.nodes, strict=True):
        state *= np.exp(-gap)
        row[:] = state
        state[node] += 1
    totals = np.bincount(events.nodes, 1 - np.exp(events.times - events.end))
    stacked = np.zeros((size, events.counts.max(), size), np.float32)
    for node, count in enumerate(events.counts):
        stacked[node, :count] = features[events.nodes == node]
    real = np.arange(events.counts.max()) < events.counts[:, None]

    def model() -> None:
        baseline = numpyro.sample("baseline", dist.HalfNormal(1.0).expand([size]))
        scale = numpyro.sample("scale", dist.HalfCauchy(0.01))
        local = scale * numpyro.sample("local", dist.HalfCauchy().expand([size, size]))
        score = numpyro.sample("score", dist.HalfNormal().expand([size, size]))
        weight = numpyro.deterministic("weight", score * 0.5 * local / jnp.hypot(0.5, local))
        rates = baseline[:, None] + jnp.einsum("tes,ts->te", stacked, weight)
        numpyro.factor("events", (real * jnp.log(rates)).sum() - events.end * baseline.sum() - (weight @ totals).sum())

    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return partial(least_ess, np.asarray(mcmc.get_samples()["weight"])[None], truth)
