"""What is timed: each job's data, its work, and the job that it is held against."""

from __future__ import annotations  # `--other` imports this under releases that lack some of the types

import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import cai
import jax
import numpy as np
import pandas as pd
import peers
from probe import probe
from workloads import MODEL, SIZES, f1, network

import bayes_hawkes as bh

Work = Callable[[bh.Events, Any], Callable[[], str]]  # takes the events and the truth, and returns how to score it
CAI = bh.Hawkes(bh.kernels.BSpline(cai.SUPPORT, 4, 0), bh.baselines.BSpline(18), "relu")


class Job(NamedTuple):
    data: str
    work: Work
    twice: bool = False  # whether a warm call is timed too
    peer: str | None = None  # an earlier job
    figure: str = "cold"  # that is compared with the peer's


def data(name: str, folder: Path | None) -> tuple[bh.Events, Any]:
    if name == "ren_sim20":
        assert folder is not None
        return bh.read_events(next((folder / name).glob("events.csv*"))), pd.read_csv(
            folder / name / "truth.csv", dtype=str
        )
    if name == "probe":
        events, truth = probe()
        targets, sources = np.nonzero(truth)
        return events, pd.DataFrame({"source": sources, "target": targets}).astype(str)
    if name == "Cai's Setting 2":
        return next(study for study in cai.STUDIES if study.name == "2-sparse").simulate(0), cai.network_2(0.025)
    n_nodes, end = (
        SIZES | {"medium, ten times as long": (50, 20_000), "200 nodes": (200, 6000), "long": (5, 160_000)}
    )[name]
    return bh.simulate(MODEL, network(n_nodes), end=end), network(n_nodes)


def fitted(events: bh.Events, truth: bh.Params, model: Any = MODEL, **options: Any) -> Callable[[], str]:
    fit = bh.fit(events, model, progress=False, **options)
    if not options:
        return lambda: f"log-likelihood {fit.log_likelihood:.1f}"
    return lambda: f"F1 {f1(fit.edges()['selected'].to_numpy(), truth):.3f}"


def sampled(events: bh.Events, truth: Any, model: Any = MODEL, **options: Any) -> Callable[[], str]:
    posterior = bh.sample(events, model, progress=False, **options)

    def quality() -> str:
        if isinstance(truth, pd.DataFrame):
            found = f"MCC {bh.compare_edges(ours=posterior, truth=truth, self_edges=False).summary['mcc']['ours']:.3f}"
        else:
            real = bh.Params(np.ones(len(truth)), truth) if isinstance(truth, np.ndarray) else truth
            found = f"F1 {f1(posterior.edges()['selected'].to_numpy(), real):.3f}"
        quadrature = f", quadrature {posterior.quadrature_error:.2f}" * bool(posterior.quadrature_error > 0)
        failed = ", **not converged**" * (not posterior.converged)
        return f"{found}, least ESS {posterior.diagnostics['ess'].min():.0f}{quadrature}{failed}"

    return quality


def continued(events: bh.Events, truth: bh.Params, method: Callable[..., Any], model: Any) -> Callable[[], str]:
    """From the result on the first ten elevenths. A call on all the events comes first, so that nothing compiles."""
    cut = events.end / 1.1
    early = bh.Events(events.times[events.times < cut], events.nodes[events.times < cut], start=0, end=cut)
    earlier, seconds, chosen = method(early, model, progress=False), [], []
    for start in (earlier, None, earlier):
        began = time.perf_counter()
        chosen.append(method(events, model, start=start, progress=False).edges()["selected"])
        seconds.append(time.perf_counter() - began)
    share, differing = seconds[2] / seconds[1], (chosen[1] != chosen[2]).sum()
    return lambda: f"{share:.2f} of a fresh call's time; {differing} of {chosen[1].sum()} edges differ"


@cache
def _prepared(events: bh.Events, with_decay: bool) -> tuple[Callable[..., Any], bh.Likelihood]:
    def value(params: bh.Params, decay: float, likelihood: bh.Likelihood) -> jax.Array:
        return likelihood(params, bh.Hawkes(bh.kernels.Exponential(decay)) if with_decay else None)

    return jax.jit(jax.value_and_grad(value, (0, 1))), bh.Likelihood(events, MODEL)


def gradient(events: bh.Events, truth: bh.Params, with_decay: bool = False) -> Callable[[], str]:
    """The first call prepares the `Likelihood` too."""
    program, likelihood = _prepared(events, with_decay)
    value, _ = jax.block_until_ready(program(truth, 1.0, likelihood))
    return partial("log-likelihood {:.1f}".format, value)


def simulated(events: bh.Events, truth: bh.Params) -> Callable[[], str]:
    return partial("{:,} events".format, len(bh.simulate(MODEL, truth, end=events.end)))


def power_law(events: bh.Events, truth: bh.Params, support: float | None = None) -> Callable[[], str]:
    model = bh.Hawkes(bh.kernels.PowerLaw(1.5, 0.1, support))
    return partial("log-likelihood {:.1f}".format, bh.log_likelihood(events, model, truth))


path = partial(fitted, loss="least_squares", penalty=bh.penalties.Lasso())
lasso = partial(bh.fit, penalty=bh.penalties.Lasso())
JOBS = {
    "intensify-mle": Job("large", peers.intensify_mle, True),
    "tick-lasso": Job("large", peers.tick_lasso),
    "tick-simulate": Job("large", peers.tick_simulation),
    "numpyro-horseshoe": Job("medium", peers.plain_horseshoe),
    "simulate": Job("large", simulated, True, "tick-simulate"),
    "gradient": Job("large", gradient, True, "intensify-mle", "warm"),
    "gradient-decay": Job("large", partial(gradient, with_decay=True), True, "intensify-mle", "warm"),
    "mle-tiny": Job("tiny", partial(fitted, model=None), True),
    "mle-medium": Job("medium", fitted, True),
    "mle-longer": Job("medium, ten times as long", fitted, True, "mle-medium", "warm"),
    "mle-large": Job("large", fitted, True, "intensify-mle", "warm"),
    "mle-200": Job("200 nodes", fitted, True, "mle-large", "warm"),
    "path-large": Job("large", path, True, "tick-lasso"),
    "path-huge": Job("huge", path, False, "path-large"),
    "posterior-tiny": Job("tiny", partial(sampled, model=None), True),
    "posterior-medium": Job("medium", sampled, True, "numpyro-horseshoe", "ESS a second"),
    "posterior-longer": Job("medium, ten times as long", sampled, False, "posterior-medium"),
    "posterior-large": Job("large", sampled, True, "tick-lasso"),
    "posterior-200": Job("200 nodes", sampled, False, "posterior-large"),
    "posterior-huge": Job("huge", sampled, False, "posterior-large"),
    "posterior-auto": Job("large", partial(sampled, model="auto"), False, "tick-lasso"),
    "posterior-spikes": Job("ren_sim20", partial(sampled, model=bh.presets.spike_trains())),
    "posterior-probe": Job("probe", partial(sampled, model=bh.presets.spike_trains())),
    "posterior-relu": Job("Cai's Setting 2", partial(sampled, model=CAI)),
    "start-mle": Job("medium", partial(continued, method=bh.fit, model=None)),
    "start-lasso": Job("medium", partial(continued, method=lasso, model=None)),
    "start-posterior": Job("medium", partial(continued, method=bh.sample, model=None)),
    "power-law": Job("long", power_law, True),
    "power-law-cut": Job("long", partial(power_law, support=100.0), True),
}
ON_REQUEST = "posterior-probe"  # it is by far the longest
