"""The default posterior on the standard workloads, and all three methods on networks with no edges.

python examples/validation/defaults.py
"""

from functools import partial

import numpy as np
from monte_carlo import Row, run
from workloads import MODEL, f1, workload

import bayes_hawkes as bh


def on_workload(name: str, given: bool, seed: int) -> Row:
    events, truth = workload(name, seed)
    posterior = bh.sample(events, MODEL if given else None, seed=seed, progress=False)
    edges, weights = posterior.edges(), truth.weights.ravel()
    chosen, real = posterior.edges(fdr=0.05)["selected"].to_numpy(), weights != 0
    covered = ((edges["lower"] <= weights) & (weights <= edges["upper"])).to_numpy()
    return {
        "decay": posterior.model.kernel.decay,
        "F1": f1(edges["selected"].to_numpy(), truth),
        "FDR at 0.05": (chosen & ~real).sum() / max(chosen.sum(), 1),
        "coverage, real": covered[real].mean(),
        "coverage, absent": covered[~real].mean(),
        "converged": float(posterior.converged),
    }


def without_edges(end: float, seed: int) -> Row:
    events = bh.simulate(MODEL, bh.Params(np.full(30, 0.5), np.zeros((30, 30))), end=end, seed=seed)
    results = {
        "sample": bh.sample(events, seed=seed, progress=False),
        "score_test": bh.score_test(events, progress=False),
        "lasso": bh.fit(events, penalty=bh.penalties.Lasso(), progress=False),
    }
    return {name: float(result.edges()["selected"].sum()) for name, result in results.items()}


if __name__ == "__main__":
    workloads = {
        f"{name}, decay {'given' if given else 'learned'}": (partial(on_workload, name, given), count)
        for name, count in (("small", 5), ("medium", 3), ("large", 2))
        for given in (True, False)
    }
    empty = {f"{end // 2} events a node": (partial(without_edges, end), 4) for end in (200, 2000)}
    run(__doc__, {"workload": workloads, "edges found of 900": empty})
