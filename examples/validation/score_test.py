"""Size, power and coverage of `score_test`: Wang, Kolar and Shojaie's study, other models, and no edges.

python examples/validation/score_test.py
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from monte_carlo import Row, run

import bayes_hawkes as bh
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.edge_tests import chi_squared_tail
from bayes_hawkes.significance.incoming import assess_incoming

LEVEL = 0.05
WANG = bh.presets.wang(decay=1.0)


def wang_network(structure: str, seed: int) -> np.ndarray:
    present: dict[str, np.ndarray] = {
        "chain": np.eye(50, k=-1),
        "block": np.kron(np.eye(25), [[0, 1], [1, 0]]),
        "random": np.random.default_rng([seed, 1]).random((50, 50)) < 0.02,
    }
    return 0.3 * present[structure]


def oracle_p_values(events: bh.Events, params: bh.Params) -> np.ndarray:
    """The score test of each edge in the model that holds only it and the true edges."""
    problem, size = Problem(events, WANG), events.n_nodes
    task = partial(assess_incoming, neighbours=lambda *_: np.zeros((size, size), bool))
    groupings = [{"edges": np.arange(size).reshape(-1, 1, 1)}] * size
    outcomes = Workers().map(task, problem, list(problem.columns.pack(params)), groupings)
    tests = [outcome.tests["edges"] for outcome in outcomes]
    return np.concatenate([chi_squared_tail(each.statistic, each.df) for each in tests])


def measure(edges: pd.DataFrame, params: bh.Params) -> Row:
    weights = params.weights.reshape(len(edges), -1)
    truth, present = weights.sum(axis=1), weights.any(axis=1)
    rejected, covered = edges["p_value"] < LEVEL, edges["lower"].le(truth) & edges["upper"].ge(truth)
    return {
        "size": rejected[~present].mean(),
        "size, self-edges": rejected[~present & (edges["source"] == edges["target"])].mean(),
        "power": rejected[present].mean(),
        "coverage, zero": covered[~present].mean(),
        "coverage, non-zero": covered[present].mean(),
        "FDR": (edges["selected"] & ~present).sum() / max(edges["selected"].sum(), 1),
        "flagged": edges["few_events"].mean(),
    }


def wang(structure: str, end: float, seed: int) -> Row:
    params = bh.Params(np.full(50, 0.2), wang_network(structure, seed))
    events = bh.simulate(WANG, params, end=end, seed=seed)
    oracle, present = oracle_p_values(events, params) < LEVEL, params.weights.ravel() > 0
    row = measure(bh.score_test(events, WANG, progress=False).edges(), params)
    return row | {"oracle size": oracle[~present].mean(), "oracle power": oracle[present].mean()}


def cross_validated(structure: str, end: float, seed: int) -> Row:
    """With the paper's choice of both strengths, beside our default on the same events."""
    params = bh.Params(np.full(50, 0.2), wang_network(structure, seed))
    events = bh.simulate(WANG, params, end=end, seed=seed)
    theirs, ours = (
        measure(bh.score_test(events, WANG, select=k, progress=False).edges(), params) for k in ("wang", "bic")
    )
    return theirs | {f"{name}, by the BIC": ours[name] for name in ("size", "size, self-edges", "power")}


def other(model: bh.Hawkes, params: bh.Params, window: dict[str, Any], select: str, seed: int) -> Row:
    events = bh.simulate(model, params, seed=seed, **window)
    return measure(bh.score_test(events, model, select=select, progress=False).edges(), params)


def other_studies() -> dict[str, Any]:
    """Chains of 20 nodes, but for the last."""
    chain, rates, kernel = np.eye(20, k=-1), np.full(20, 0.2), bh.kernels.Exponential(1.0)
    signs = chain * (-1.0) ** np.arange(20)
    spline = bh.Hawkes(bh.kernels.BSpline(4.0, 4))
    slow = bh.Hawkes(kernel, nuisance=bh.kernels.Exponential(0.1))
    cases = {
        "spline kernel": (spline, bh.Params(rates, chain[:, :, None] * [0.1, 0.15, 0.05, 0.0])),
        "exp link": (bh.Hawkes(kernel, link="exp"), bh.Params(np.log(rates), 0.5 * signs)),
        "ReLU link": (bh.Hawkes(kernel, link="relu"), bh.Params(rates, 0.2 * signs)),
        "nuisance kernel, 10 trials": (slow, bh.Params(rates, 0.3 * chain, np.full((20, 20), 0.01))),
        "cross-validation": (WANG, bh.Params(rates, 0.3 * chain)),
        "dense, 50 nodes": (WANG, bh.Params(np.full(50, 0.2), np.full((50, 50), 0.014))),
    }
    studies, counts = {}, {"spline kernel": 20, "exp link": 20, "cross-validation": 3, "dense, 50 nodes": 3}
    for name, (model, params) in cases.items():
        window = {"end": 200, "trials": 10} if "trials" in name else {"end": 2000}
        select = "cv" if name == "cross-validation" else "bic"
        studies[name] = (partial(other, model, params, window, select), counts.get(name, 5))
    return studies


def no_edges(end: float, decay: float | None, seed: int) -> Row:
    events = bh.simulate(WANG, bh.Params(np.full(50, 0.2), np.zeros((50, 50))), end=end, seed=seed)
    edges = bh.score_test(events, bh.presets.wang(decay), progress=False).edges()
    return {
        "size": (edges["p_value"] < LEVEL).mean(),
        "edges selected": float(edges["selected"].sum()),
        "runs with any": float(edges["selected"].any()),
        "flagged": edges["few_events"].mean(),
    }


TABLES = {
    "wang": {
        f"{structure}, T = {end}": (partial(wang, structure, end), count)
        for structure in ("chain", "block", "random")
        for end, count in ((200, 10), (1000, 5), (2000, 20))
    },
    "cross-validated": {
        f"{structure}, T = {end}": (partial(cross_validated, structure, end), 2)
        for structure in ("chain", "block", "random")
        for end in (200, 2000)
    },
    "models": other_studies(),
    "empty": {
        f"decay {'given' if decay else 'learned'}, T = {end}": (partial(no_edges, end, decay), 10 if decay else 5)
        for decay in (1.0, None)
        for end in (200, 2000)
    },
}

if __name__ == "__main__":
    run(__doc__, TABLES)
