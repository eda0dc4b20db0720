"""Cai, Zhang and Guan, "Latent network structure learning from high dimensional multivariate point
processes": tables 1 and 2, and appendix B2.

The paper stops its path while the fit is sparse, but does not say where. That matters: on a full path the
GIC often takes every source of a target with many parents, to undo their shrinkage. So there are three
rows: the paper's GIC on the full path; the same on a path cut at 0.4 of the largest strength, a guess
made on separate replications of Setting 1; and our own default for `select="gic"`.

Also guessed: in Setting 2 each pair of nodes has at most one edge, in a random direction, and half of the
edges inhibit. The numbers of splines are chosen by the paper's rule, on one extra replication for
each row of Setting 1 and one for each kind of network in Setting 2.

The scale-free networks are given only as pictures. The error rates of table 2 imply about 99 edges for both
exponents, so ours are trees grown by preferential attachment. Both directions are run: from the hubs, and to
them. B2 does not give its T, so both of Setting 1 are run.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.interpolate
from study import Cache, Scores, Study, main, parser, recovery

import bayes_hawkes as bh

SUPPORT, EXCITE, INHIBIT = 0.01, 20_000.0, -15_000.0
PILOT_SEED = 1000
ESTIMATOR: dict[str, Any] = {
    "penalty": bh.penalties.GroupLasso(),
    "loss": "least_squares",
    "select": "cai",
    "progress": False,
}


VARIANTS: dict[str, dict[str, Any]] = {
    "full path": {},
    "short path": {"path": np.geomspace(1, 0.4, 7)},
    "our GIC": {"select": "gic"},
}


def transfer(lag: Any) -> Any:
    """Highest at a lag of 0.001."""
    return (lag + 0.001) * np.exp(1 - 500 * lag)


def drive(times: np.ndarray, causes: np.ndarray) -> np.ndarray:
    newest, total = np.searchsorted(causes, times) - 1, np.zeros(times.size)
    rows = np.flatnonzero(newest >= 0)
    while rows.size:
        lag = times[rows] - causes[newest[rows]]
        rows, lag = rows[lag <= SUPPORT], lag[lag <= SUPPORT]
        total[rows] += transfer(lag)
        newest[rows] -= 1
        rows = rows[newest[rows] >= 0]
    return total


def simulate(
    weights: np.ndarray, level: np.ndarray, swing: np.ndarray, cycles: int, end: float, rng: np.random.Generator
) -> bh.Events:
    """Exact for the paper's sine and transfer function, which no spline of `bh.simulate` would be.

    A node's events are the points of a unit Poisson process in (time, height) that lie under its
    intensity. Nodes are redone until none changes, and points are drawn only as high as is needed.
    """
    size = len(weights)
    events, points, ceilings = [np.empty(0)] * size, [np.empty((0, 2))] * size, np.zeros(size)
    stale = set(range(size))
    while stale:
        stale.remove(node := min(stale))
        exciting = np.sort(np.concatenate([[], *(events[j] for j in np.flatnonzero(weights[node] > 0))]))
        crowd = (np.searchsorted(exciting, exciting + SUPPORT, "right") - np.arange(exciting.size)).max(initial=0)
        bound = level[node] + swing[node] + crowd * EXCITE * transfer(0.001)
        if bound > ceilings[node]:
            count = rng.poisson((bound - ceilings[node]) * end)
            both = np.vstack([points[node], rng.uniform([0, ceilings[node]], [end, bound], (count, 2))])
            points[node], ceilings[node] = both[both[:, 0].argsort()], bound
        times, heights = points[node].T
        rate = level[node] + swing[node] * np.sin(2 * np.pi * cycles * times / end)
        rate += sum(weights[node, j] * drive(times, events[j]) for j in np.flatnonzero(weights[node]))
        if not np.array_equal(times[heights < rate], events[node]):
            events[node] = times[heights < rate]
            stale |= set(np.flatnonzero(weights[:, node]).tolist())
    return bh.Events.from_lists(events, start=0, end=end)


def sizes_of(result: Any) -> dict[str, float]:
    return {"baseline size": result.model.baseline.n_basis, "kernel size": result.model.kernel.n_basis}


def study(
    name: str,
    replications: int,
    weights: np.ndarray,
    draw: Callable[[int], bh.Events],
    degree: int,
    sizes: dict[str, list[int]],
    f1: tuple[float, float],
    *,
    variants: Sequence[str] = tuple(VARIANTS),
    pilot: str | None = None,
) -> Study:
    """Studies with the same `pilot` share the sizes chosen for the first of them that runs."""
    template = bh.Hawkes(bh.kernels.BSpline(SUPPORT, 4, degree), bh.baselines.BSpline(4), "relu")

    def choose() -> list[int]:
        chosen = bh.choose_basis_sizes(draw(PILOT_SEED), template, **sizes, **ESTIMATOR).model
        return [chosen.baseline.n_basis, chosen.kernel.n_basis]

    def model(cache: Cache) -> bh.Hawkes:
        baseline, kernel = cache.value(f"{pilot or name}.sizes", choose)
        return dataclasses.replace(
            template, kernel=bh.kernels.BSpline(SUPPORT, kernel, degree), baseline=bh.baselines.BSpline(baseline)
        )

    def scores(result: Any) -> dict[str, float]:
        return recovery(result, weights) | sizes_of(result)

    def estimators(events: bh.Events, cache: Cache) -> Scores:
        return {k: scores(bh.fit(events, model(cache), **ESTIMATOR | VARIANTS[k])) for k in variants}

    def posterior(events: bh.Events, cache: Cache) -> Scores:
        return {"posterior": recovery(bh.sample(events, model(cache), progress=False), weights)}

    return Study(name, replications, draw, estimators, posterior, {(method, "F1"): f1 for method in VARIANTS})


def network_1(inhibitors: int) -> np.ndarray:
    weights = np.zeros((21, 21))
    weights[0, 1:11] = [EXCITE] * (10 - inhibitors) + [INHIBIT] * inhibitors
    return weights


def draw_1(weights: np.ndarray, end: float, seed: int) -> bh.Events:
    rng = np.random.default_rng(seed)
    levels = rng.normal(30, 5, 20)
    return simulate(weights, np.append(60, levels), np.append(50, levels), 1, end, rng)


def setting_1(name: str, inhibitors: int, end: float, f1: tuple[float, float]) -> Study:
    weights = network_1(inhibitors)
    return study(name, 20, weights, partial(draw_1, weights, end), 3, {"baseline": [4, 5, 6], "kernel": [4, 5, 6]}, f1)


class QuadraticSpline(bh.baselines.BSpline):
    """The baseline of B2."""

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.linspace(self.span[0], self.span[1], self.size - 1)

    def basis(self, moments: Any) -> np.ndarray:
        knots = np.pad(self.breaks(*self.span), 2, mode="edge")
        return scipy.interpolate.BSpline(knots, np.eye(self.size), 2)(moments.clock)


def basis_sizes(end: float) -> Study:
    """B2: Setting 1.2 with 3 to 6 quadratic splines, of which the paper's rule takes 4 and 3. On the short path."""
    weights, options = network_1(5), ESTIMATOR | VARIANTS["short path"]
    f1 = {(4, 3): 0.909, (3, 3): 0.727, (4, 6): 0.822}

    def model(baseline: int, kernel: int) -> bh.Hawkes:
        return bh.Hawkes(bh.kernels.BSpline(SUPPORT, kernel, 2), QuadraticSpline(baseline), "relu")

    def estimators(events: bh.Events, _: Cache) -> Scores:
        chosen = bh.choose_basis_sizes(events, model(3, 3), baseline=range(3, 7), kernel=range(3, 7), **options)
        given = {f"sizes {sizes}": recovery(bh.fit(events, model(*sizes), **options), weights) for sizes in f1}
        return {"chosen": recovery(chosen, weights) | sizes_of(chosen)} | given

    published = {(f"sizes {sizes}", "F1"): (figure, np.nan) for sizes, figure in f1.items()}
    published |= {("chosen", "baseline size"): (4, np.nan), ("chosen", "kernel size"): (3, np.nan)}
    return Study(f"B2-T{end}", 3, partial(draw_1, weights, end), estimators, None, published)


def network_2(probability: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    upper = np.triu(rng.random((100, 100)) < probability, 1) * rng.choice([EXCITE, INHIBIT], (100, 100))
    flipped = rng.random((100, 100)) < 0.5
    return upper * flipped + (upper * ~flipped).T


def scale_free(power: float) -> np.ndarray:
    """Each new node is driven by one earlier node, picked in proportion to 1 + its children ** power."""
    rng, weights = np.random.default_rng(0), np.zeros((100, 100))
    for node in range(1, 100):
        appeal = 1.0 + np.count_nonzero(weights[:, :node], axis=0) ** power
        weights[node, rng.choice(node, p=appeal / appeal.sum())] = rng.choice([EXCITE, INHIBIT])
    return weights


def setting_2(name: str, weights: np.ndarray, f1: tuple[float, float], runs: int = 5, pilot: str = "2") -> Study:
    def draw(seed: int) -> bh.Events:
        rng = np.random.default_rng(seed)
        levels = rng.normal(100, 5, 100)
        return simulate(weights, levels, levels, 5, 20, rng)

    sizes = {"baseline": [18, 24], "kernel": [2, 3, 4]}
    return study(name, runs, weights, draw, 0, sizes, f1, variants=["full path", "short path"], pilot=pilot)


STUDIES = [
    setting_1("1.1-T10", 0, 10, (0.816, 0.007)),
    setting_1("1.2-T10", 5, 10, (0.835, 0.007)),
    setting_1("1.1-T20", 0, 20, (0.908, 0.006)),
    setting_1("1.2-T20", 5, 20, (0.924, 0.006)),
    setting_2("2-sparse", network_2(0.025), (0.935, 0.002)),
    setting_2("2-dense", network_2(0.05), (0.909, 0.001)),
    *(
        setting_2(f"2-{way}-hubs-{power}", weights, f1, runs=2, pilot="2-hubs")
        for power, f1 in ((1, (0.928, 0.002)), (2, (0.870, 0.001)))
        for way, weights in (("from", scale_free(power)), ("to", scale_free(power).T))
    ),
    basis_sizes(10),
    basis_sizes(20),
]

if __name__ == "__main__":
    main(STUDIES, ["F1", "found", "false", "baseline size", "kernel size"], parser(__doc__).parse_args())
