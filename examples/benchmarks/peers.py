"""Time, peak memory and quality beside tick, intensify and plain NumPyro, on the same data in one run.

pip install ".[benchmark]" && python -m examples.benchmarks.peers [JOB ...]

Every job runs in a new process. Cold is its first call, with compilation; warm is a second call.
"""

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bayes_hawkes as bh
from bayes_hawkes.bayes.diagnostics import mixing
from examples.benchmarks.harness import chosen_jobs, in_new_process, print_table
from examples.validation.workloads import MODEL, f1, workload

Job = Callable[[bh.Events, bh.Params], Callable[[], str]]  # does the work; returns how to score it


def by_node(events: bh.Events) -> list[np.ndarray]:
    return [np.array(events.times[events.nodes == node]) for node in range(events.n_nodes)]


def least_ess(weights: np.ndarray, truth: bh.Params) -> str:
    """Over the true edges, from draws (chain, draw, target, source)."""
    real = weights[..., truth.weights != 0]
    worst = mixing(real[..., np.ptp(real, axis=(0, 1)) > 0])
    return f"least ESS {worst.ess:.0f}, R-hat {worst.r_hat:.3f}"


def our_fit(events: bh.Events, truth: bh.Params, model: bh.Hawkes | None = MODEL, **options: Any) -> Callable[[], str]:
    fit = bh.fit(events, model, progress=False, **options)
    return lambda: (
        f"F1 {f1(fit.edges()['selected'].to_numpy(), truth):.3f}"
        if options
        else f"log-likelihood {fit.log_likelihood:.1f}"
    )


def our_posterior(
    events: bh.Events, truth: bh.Params, model: bh.Hawkes | None = MODEL, **options: Any
) -> Callable[[], str]:
    posterior = bh.sample(events, model, progress=False, **options)
    return lambda: (
        f"F1 {f1(posterior.edges()['selected'].to_numpy(), truth):.3f}, "
        + least_ess(posterior.to_arviz().posterior["weight"].to_numpy(), truth)
    )


def our_simulation(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    return partial("{:,} events".format, len(bh.simulate(MODEL, truth, end=events.end)))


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


# The workload, the job, and whether a warm call is timed too.
JOBS: dict[str, tuple[str, Job, bool]] = {
    "mle": ("large", our_fit, True),
    "mle-intensify": ("large", intensify_mle, True),
    "least-squares-path": ("large", partial(our_fit, loss="least_squares", penalty=bh.penalties.Lasso()), True),
    "least-squares-tick": ("large", tick_lasso, False),
    "posterior-large": ("large", our_posterior, True),
    "posterior-large-learned": ("large", partial(our_posterior, model=None), False),
    "posterior-medium": ("medium", our_posterior, True),
    "posterior-medium-learned": ("medium", partial(our_posterior, model=None), True),
    "lasso-medium-learned": ("medium", partial(our_fit, model=None, penalty=bh.penalties.Lasso()), True),
    "posterior-small-learned": ("small", partial(our_posterior, model=None), False),
    "horseshoe": ("medium", partial(our_posterior, sampler="nuts"), False),
    "horseshoe-numpyro": ("medium", plain_horseshoe, False),
    "simulation": ("large", our_simulation, True),
    "simulation-tick": ("large", tick_simulation, False),
    "tiny-fit": ("tiny", partial(our_fit, model=None), True),
    "tiny-posterior": ("tiny", partial(our_posterior, model=None), True),
}


# Each target: our job, the peer's, and the figure that is compared.
RATIOS = [
    ("mle", "mle-intensify", "warm"),
    ("least-squares-path", "least-squares-tick", "cold"),
    ("posterior-large", "mle-intensify", "cold"),
    ("posterior-large-learned", "posterior-large", "cold"),
    ("posterior-medium", "horseshoe-numpyro", "ESS a second"),
    ("horseshoe", "horseshoe-numpyro", "ESS a second"),
    ("simulation", "simulation-tick", "cold"),
]


def measure(name: str) -> tuple[list[float], str]:
    size, job, twice = JOBS[name]
    events, truth = workload(size)
    seconds = []
    for _ in range(1 + twice):
        began = time.perf_counter()
        score = job(events, truth)
        seconds.append(time.perf_counter() - began)
    return seconds, score()


def main() -> None:
    figures: dict[str, dict[str, float]] = {}

    def row(name: str) -> list[str]:
        (seconds, quality), peak = in_new_process(measure, name)
        ess = float(found[1]) if (found := re.search(r"ESS (\d+)", quality)) else np.nan
        figures[name] = {"cold": seconds[0], "warm": seconds[-1], "ESS a second": ess / seconds[0]}
        cold, *warm = (f"{each:.2f}" for each in seconds)
        return [f"`{name}`", JOBS[name][0], cold, "".join(warm), f"{peak:.0f}", quality]

    print_table(["Job", "Workload", "Cold, s", "Warm, s", "Peak MB", "Quality"], map(row, chosen_jobs(__doc__, JOBS)))
    ratios = [
        [f"`{ours}` / `{theirs}`", what, f"{figures[ours][what] / figures[theirs][what]:.3g}"]
        for ours, theirs, what in RATIOS
        if {ours, theirs} <= figures.keys()
    ]
    print_table(["Jobs", "Figure", "Ratio"], ratios)


if __name__ == "__main__":
    main()
