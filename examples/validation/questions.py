"""`edge_changes` against known changes, and `attribute` against the true parents of a million events.

python examples/validation/questions.py
"""

import time
from functools import partial

import numpy as np
from monte_carlo import Row, run
from workloads import MODEL, network

import bayes_hawkes as bh

N_NODES = 20


def with_events(params: bh.Params, count: int, seed: int) -> bh.Events:
    rate = np.linalg.solve(np.eye(N_NODES) - params.weights, params.baseline).sum()
    return bh.simulate(MODEL, params, end=count / rate, seed=seed)


def changes(edges_change: bool, seed: int) -> Row:
    """Of 60 edges, three appear, three vanish and two double. Or none does, and the baselines double."""
    truth, rng = network(N_NODES, seed), np.random.default_rng(seed)
    before, after = np.array(truth.weights), np.array(truth.weights)
    if edges_change:
        picked = rng.choice(np.flatnonzero(before), 8, replace=False)
        before.flat[picked[:3]], after.flat[picked[3:6]] = 0.0, 0.0
        after.flat[picked[6:]] *= 2
    first = with_events(bh.Params(truth.baseline, before), 30_000, 2 * seed)
    second = with_events(bh.Params(truth.baseline * (1 if edges_change else 2), after), 30_000, 2 * seed + 1)
    selected = bh.edge_changes(first, second, seed=seed, progress=False)["selected"].to_numpy()
    real = (before != after).ravel()
    return {"found": float((selected & real).sum()), "false": float((selected & ~real).sum())}


def family_tree(truth: bh.Params, end: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times in order, nodes, and each event's parent or -1, by a branching that is written apart from the package."""
    nodes = np.repeat(np.arange(N_NODES), rng.poisson(truth.baseline * end))
    generations, first = [(rng.uniform(0, end, nodes.size), nodes, np.full(nodes.size, -1))], 0
    while (times := generations[-1][0]).size:
        counts = rng.poisson(truth.weights.T[generations[-1][1]])
        parent, node = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), N_NODES)
        born = times[parent] + rng.exponential(size=parent.size)
        generations.append((born[born < end], node[born < end], first + parent[born < end]))
        first += times.size
    times, nodes, parents = map(np.concatenate, zip(*generations, strict=True))
    order = np.argsort(times)
    return times[order], nodes[order], np.append(np.argsort(order), -1)[parents[order]]


def causes(seed: int) -> Row:
    times, nodes, parents = family_tree(network(N_NODES, seed), 105_000, np.random.default_rng(seed))
    events = bh.Events(times, nodes, start=0, end=105_000)
    posterior, began = bh.sample(events, seed=seed, progress=False), time.perf_counter()
    table = bh.attribute(posterior, events)
    seconds = time.perf_counter() - began

    def worst_bin(chances: np.ndarray, true: np.ndarray) -> float:
        """Among tenths that hold at least 3,000 events, whose binomial error is under 0.01."""
        tenth = (10 * chances).astype(int)
        sizes = np.bincount(tenth)
        return float(np.abs(np.bincount(tenth, true - chances)[sizes >= 3000] / sizes[sizes >= 3000]).max())

    named = table["parent"].to_numpy() >= 0
    return {
        "million events": len(events) / 1e6,
        "seconds": seconds,
        "worst bin, background": worst_bin(table["background"].to_numpy(), parents < 0),
        "worst bin, parent": worst_bin(
            table["parent_probability"].to_numpy()[named], (table["parent"].to_numpy() == parents)[named]
        ),
    }


if __name__ == "__main__":
    studies = {"eight edges change": (partial(changes, True), 3), "baselines double": (partial(changes, False), 3)}
    run(__doc__, {"changes": studies, "causes": {"20 nodes": (causes, 1)}})
