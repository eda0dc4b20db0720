"""The default posterior on the standard workloads, on networks with a structure, and on networks with no edges.

python examples/validation/defaults.py
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from monte_carlo import Row, run
from scipy.special import expit
from workloads import MODEL, SIZES, f1, network

import bayes_hawkes as bh

# Each has the mean 0.2.
LAWS: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "uniform": lambda rng, weights: weights,
    "exponential": lambda rng, weights: rng.exponential(0.2, weights.size),
    "log-normal": lambda rng, weights: 0.2 * rng.lognormal(-0.125, 0.5, weights.size),
    "equal": lambda rng, weights: 0.2 + 0 * weights,
}
# The slab whose squares have the mean and the variance of the uniform law's.
TRUE_SLAB = bh.priors.SpikeSlab(inclusion=0.06, scale=0.208, concentration=6.9)
BINS = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95]


def stable(draw: Callable[[], np.ndarray]) -> bh.Params:
    while np.abs(np.linalg.eigvals(weights := draw())).max() > 0.9:
        pass
    return bh.Params(np.full(len(weights), 0.2), weights)


def on_workload(name: str, law: str, prior: bh.priors.SpikeSlab | None, seed: int) -> Row:
    (n_nodes, end), rng = SIZES[name], np.random.default_rng(seed)
    plain = network(n_nodes, seed).weights
    truth = stable(lambda: (plain > 0) * LAWS[law](rng, plain.ravel()).reshape(plain.shape))
    posterior = bh.sample(bh.simulate(MODEL, truth, end=end, seed=seed), prior=prior, seed=seed, progress=False)
    edges, weights = posterior.edges(), truth.weights.ravel()
    chosen, real = posterior.edges(fdr=0.05)["selected"].to_numpy(), weights != 0
    covered = ((edges["lower"] <= weights) & (weights <= edges["upper"])).to_numpy()
    chances = edges["probability"].to_numpy()
    sums = {"edges": 1.0 + 0 * chances, "excess": real - chances, "variance": chances * (1 - chances)}
    return {
        "F1": f1(edges["selected"].to_numpy(), truth),
        "FDR at 0.05": (chosen & ~real).sum() / max(chosen.sum(), 1),
        "coverage, real": covered[real].mean(),
        "concentration": posterior.prior.concentration,
        "converged": float(posterior.converged),
    } | {
        f"_{what} {place}": total
        for what, values in sums.items()
        for place, total in enumerate(np.bincount(np.digitize(chances, BINS), values, len(BINS) + 1))
    }


def worst_bin(rows: pd.DataFrame) -> dict[str, str]:
    """The bin whose share of real edges, less its mean probability, is furthest beyond two binomial errors."""
    if "_edges 0" not in rows:
        return {}
    edges, excess, variance = (
        rows.filter(like=f"_{what} ").sum().to_numpy() for what in ("edges", "excess", "variance")
    )
    off, error = excess / np.maximum(edges, 1), np.sqrt(variance) / np.maximum(edges, 1)
    place = np.argmax(np.abs(off) - 2 * error)
    return {"worst bin": f"{off[place]:+.3f} ({error[place]:.3f})"}


def with_structure(kind: str, seed: int) -> Row:
    """60 nodes with three parents and 250 events each, on average."""
    rng, size = np.random.default_rng(seed), 60
    places, community = rng.random((size, 2)), np.arange(size) % 3
    distance = np.linalg.norm(places - places[:, None], axis=2)
    shape = {
        "communities": np.where(community == community[:, None], 18.0, 1.0),
        "distance": expit(1 - 15 * distance),
        "none": np.ones((size, size)),
    }[kind] * (1 - np.eye(size))
    chances = np.minimum(3 * size * shape / shape.sum(), 0.95)
    truth = stable(lambda: (rng.random(chances.shape) < chances) * rng.uniform(0.1, 0.3, chances.shape))
    events = bh.simulate(MODEL, truth, end=500, seed=seed)
    learned = {"communities": bh.priors.Communities(3), "distance": bh.priors.EdgeCovariates(distance=distance)}
    others = learned if kind == "none" else {"true matrix": chances, kind: learned[kind]}
    posteriors = {
        name: bh.sample(events, MODEL, prior=bh.priors.SpikeSlab(inclusion), seed=seed, progress=False)
        for name, inclusion in ({"flat": None} | others).items()
    }
    scores = {name: f1(each.edges()["selected"].to_numpy(), truth) for name, each in posteriors.items()}
    gains = {f"gain, {name}": scores[name] - scores["flat"] for name in others}
    converged = np.mean([each.converged and not each.plugged_in for each in posteriors.values()])
    return {"F1, flat": scores["flat"], **gains, "all sampled and converged": converged}


def without_edges(end: float, seed: int) -> Row:
    events = bh.simulate(MODEL, bh.Params(np.full(30, 0.5), np.zeros((30, 30))), end=end, seed=seed)
    results = {
        "sample": bh.sample(events, seed=seed, progress=False),
        "score_test": bh.score_test(events, progress=False),
        "lasso": bh.fit(events, penalty=bh.penalties.Lasso(), progress=False),
    }
    return {name: float(result.edges()["selected"].sum()) for name, result in results.items()}


if __name__ == "__main__":
    tables = {
        "small": {
            "defaults": (partial(on_workload, "small", "uniform", None), 3),
            "told the slab": (partial(on_workload, "small", "uniform", TRUE_SLAB), 3),
        },
        "medium": {law: (partial(on_workload, "medium", law, None), 5) for law in LAWS},
        "large": {law: (partial(on_workload, "large", law, None), 2) for law in LAWS},
        "structure": {kind: (partial(with_structure, kind), 3) for kind in ("communities", "distance", "none")},
        "empty": {f"{end // 2} events a node": (partial(without_edges, end), 4) for end in (200, 2000)},
    }
    run(__doc__, tables, worst_bin)
