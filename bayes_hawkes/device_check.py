"""Whether an accelerator gives the CPU's results, and how much sooner."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import bayes_hawkes as bh

_MOST_SHIFT = 0.1  # standard errors between two fits; float32 stops within 0.003 of the optimality conditions
_MOST_ERRORS = 5.0  # Monte Carlo errors between two probabilities, which chance passes in 1 of 200 runs on 100 nodes


def accelerator() -> jax.Device:
    if (device := jax.devices()[0]).platform == "cpu":
        raise ValueError("JAX sees no GPU or TPU. Install its build for yours, such as `pip install 'jax[cuda13]'`.")
    return device


def beside_cpu(device: jax.Device, n_nodes: int, seed: int = 0, progress: bool = True) -> pd.DataFrame:
    """A row for each method, on simulated events. Times are of a second call, so they leave out compilation."""
    rng, weights = np.random.default_rng(seed), np.zeros((n_nodes, n_nodes))
    for row in weights:
        row[rng.choice(n_nodes, 2, replace=False)] = rng.uniform(0.1, 0.3, 2)
    model = bh.Hawkes(bh.kernels.Exponential(1.0))
    events = bh.simulate(model, bh.Params(np.full(n_nodes, 0.3), weights), end=60 * n_nodes + 500, seed=seed)

    def shift(ours: bh.Fit, theirs: bh.Fit) -> float:
        """A weight's standard error is about √(2 / the source's events) here."""
        return float((np.abs(ours.params.weights - theirs.params.weights) * np.sqrt(events.counts / 2)).max())

    def errors(*posteriors: bh.Posterior) -> float:
        chances = np.array([each.edges()["probability"] for each in posteriors])
        draws = min(each.diagnostics["ess"].min() for each in posteriors)
        # Rare edges mix more slowly than the diagnostics show, so they are allowed the variance of a chance of 0.1.
        variance = np.maximum(chances.mean(axis=0) * (1 - chances.mean(axis=0)), 0.09)
        return float((np.ptp(chances, axis=0) / np.sqrt(2 * variance / draws)).max())

    jobs: dict[str, tuple[Callable[..., Any], Callable[..., float], float]] = {
        "maximum likelihood": (bh.fit, shift, _MOST_SHIFT),
        "MAP": (partial(bh.fit, prior=bh.priors.Laplace(0.01)), shift, _MOST_SHIFT),
        "posterior": (partial(bh.sample, seed=seed), errors, _MOST_ERRORS),
    }
    rows = {}
    for name, (method, difference, limit) in jobs.items():
        calls = [
            partial(method, events, model, devices=[on], progress=progress) for on in (jax.devices("cpu")[0], device)
        ]
        (first, slow), (second, quick) = map(_timed, calls)
        apart = difference(first, second)
        rows[name] = [slow, quick, slow / quick, apart, limit, apart <= limit and second.converged]
    columns = ["CPU, s", "device, s", "speed-up", "errors apart", "limit", "agrees"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    call()
    began = time.perf_counter()
    return call(), time.perf_counter() - began
