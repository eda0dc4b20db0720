"""`sample_across` on subjects that are alike or unrelated, and on networks that change or do not.

    python examples/validation/studies.py

The first few recordings are also sampled by themselves, which gives the time that all would take.
Only edges between different nodes are scored.
"""

import time
from functools import partial

import numpy as np
from conditions import SIZE, recorded, sparse
from monte_carlo import Row, run

import bayes_hawkes as bh

ALONE = 3  # recordings
OTHERS = ~np.eye(SIZE, dtype=bool)


def f1(probabilities: np.ndarray, weights: np.ndarray) -> float:
    found, real = (probabilities > 0.5) & OTHERS, weights > 0
    return 2 * (found & real).sum() / (found.sum() + real.sum())


def sampled(weights: np.ndarray, end: float, spread: float, seed: int, ordered: bool) -> tuple[bh.Study, Row]:
    """Each node has a rate of its own in each recording, with this `spread` on the log scale."""
    rng, shape = np.random.default_rng([seed, 1]), (-1, SIZE, SIZE)
    recordings = {k: recorded(rng, own, end, rng.lognormal(0, spread, (SIZE, 1)))[0] for k, own in enumerate(weights)}
    clock = [time.process_time()]
    study, alone = bh.sample_across(recordings, ordered=ordered, seed=seed, progress=False), []
    for k in range(ALONE):
        clock.append(time.process_time())
        alone.append(bh.sample(recordings[k], seed=seed, progress=False).edges()["probability"])
    seconds, together = np.diff([*clock, time.process_time()]), study.edges()["probability"].to_numpy().reshape(shape)
    return study, {
        "F1": f1(together, weights),
        "gain in F1": f1(together[:ALONE], weights[:ALONE]) - f1(np.reshape(alone, shape), weights[:ALONE]),
        "converged": float(study.converged),
        "warned": float(bool(study.warnings)),
        "CPU seconds": seconds[0],
        "time over each by itself": seconds[0] / (len(weights) * np.median(seconds[1:])),
    }


def alike(seed: int, count: int = 8) -> Row:
    """A subject has nine in ten of the population's edges, at sizes that vary by a fifth, and some six of its own."""
    rng = np.random.default_rng(seed)
    typical, chances = sparse(rng), rng.random((count, SIZE, SIZE))
    weights = np.where(
        typical > 0, typical * rng.lognormal(0, 0.2, chances.shape) * (chances < 0.9), 0.3 * (chances < 0.055)
    )
    study, row = sampled(weights * OTHERS, 400.0, 0.5, seed, ordered=False)
    table = study.population().assign(true=typical.ravel()).query("true > 0")
    covered = table["true"].between(table["lower"], table["upper"])
    prevalent = (table["prevalence_lower"] <= 0.9) & (table["prevalence_upper"] >= 0.9)
    return row | {"typical weights covered": covered.mean(), "prevalences covered": prevalent.mean()}


def unrelated(seed: int, count: int = 8) -> Row:
    rng = np.random.default_rng(seed)
    study, row = sampled(np.array([sparse(rng) for _ in range(count)]), 400.0, 0.5, seed, ordered=False)
    return row | {"edges of the population": float(study.population()["selected"].sum())}


def in_order(changes: int, seed: int, count: int = 10) -> Row:
    """Half of the changes end a strong edge, and half begin one. One is found if it is likely within one stretch."""
    rng = np.random.default_rng(seed)
    weights, first = np.tile(sparse(rng), (count, 1, 1)), rng.integers(2, count - 1, changes)
    pools = weights[0] > 0.2, (weights[0] == 0) & OTHERS
    pairs = np.vstack([rng.choice(np.argwhere(each), changes // 2, replace=False) for each in pools])
    for k, (target, source) in zip(first, pairs, strict=True):
        weights[k:, target, source] = 0.25 * (weights[0, target, source] == 0)
    study, row = sampled(weights, 1000.0, 0.3, seed, ordered=True)
    changed = study.edges()["changed"].to_numpy().reshape(weights.shape)
    found = sum(changed[k - 1 : k + 2, *pair].sum() > 0.5 for k, pair in zip(first, pairs, strict=True))
    false = (changed.sum(axis=0) > 0.5) & (np.ptp(weights, axis=0) == 0) & OTHERS
    return row | {"changes found": float(found), "false changes": float(false.sum())}


if __name__ == "__main__":
    stretches = {"six changes": (partial(in_order, 6), 3), "no change": (partial(in_order, 0), 3)}
    run(__doc__, {"subjects": {"alike": (alike, 3), "unrelated": (unrelated, 3)}, "stretches": stretches})
