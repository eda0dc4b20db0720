"""The standard workloads: the linear model with decay 1, baseline 0.2 and three random parents a node."""

import numpy as np

import bayes_hawkes as bh

MODEL = bh.Hawkes(bh.kernels.Exponential(1.0))
# Nodes and duration.
SIZES = {"tiny": (5, 870), "small": (50, 200), "medium": (50, 2000), "large": (100, 6000), "huge": (1000, 20_010)}


def network(n_nodes: int, seed: int = 0) -> bh.Params:
    rng, weights = np.random.default_rng(seed), np.zeros((n_nodes, n_nodes))
    for row in weights:
        row[rng.choice(n_nodes, 3, replace=False)] = rng.uniform(0.1, 0.3, 3)
    return bh.Params(np.full(n_nodes, 0.2), weights)


def workload(name: str, seed: int = 0) -> tuple[bh.Events, bh.Params]:
    n_nodes, duration = SIZES[name]
    truth = network(n_nodes, seed)
    return bh.simulate(MODEL, truth, end=duration, seed=seed), truth


def f1(selected: np.ndarray, truth: bh.Params) -> float:
    selected, present = np.ravel(selected), truth.weights.ravel() != 0
    return float(2 * (selected & present).sum() / (selected.sum() + present.sum()))
