"""Gao, Zhang and Zhou's simulations: tables II, III, VI and IX.

The paper gives its networks only as pictures. Ours are drawn once, with the same numbers of nodes and
of edges of each sign: in layers, with one or two parents in the layer before.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from study import Scores, Study, main, parser, recovery

import bayes_hawkes as bh

MODEL = bh.presets.gao(width=1.0)  # the cap comes from the data, by the paper's (62)
OPTIONS: dict[str, dict[str, Any]] = {
    "lasso": {"penalty": bh.penalties.Lasso()},
    "acyclic lasso": {"penalty": bh.penalties.Lasso(), "acyclic": True},
    "adaptive lasso": {"penalty": bh.penalties.AdaptiveLasso()},
    "acyclic adaptive lasso": {"penalty": bh.penalties.AdaptiveLasso(), "acyclic": True},
}


def layered(sizes: list[int], excitatory: int, inhibitory: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    layers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    children = sum(sizes[1:])
    parents = iter(rng.permutation(1 + (np.arange(children) < excitatory + inhibitory - children)))
    weights = np.zeros((sum(sizes),) * 2)
    for before, layer in itertools.pairwise(layers):
        for target in layer:
            weights[target, rng.choice(before, next(parents), replace=False)] = 1
    weights[weights != 0] = rng.permutation([0.5] * excitatory + [-0.5] * inhibitory)
    return weights


def simulate(weights: np.ndarray, end: float, seed: int) -> bh.Events:
    params = bh.Params(np.full(len(weights), -0.8), weights)
    return bh.simulate(bh.presets.gao(width=1.0, cap=10), params, end=end, seed=seed)


def published(table: dict[str, tuple]) -> dict[tuple[str, str], tuple[float, float]]:
    """`table` has, for each method, the edges found and the false ones, each with its standard error."""
    return {
        (method, measure): figure
        for method, figures in table.items()
        for measure, figure in zip(("found", "false"), figures, strict=True)
    }


def study(name: str, weights: np.ndarray, end: float, replications: int, table: dict[str, tuple]) -> Study:
    def estimators(events: bh.Events, _: Any) -> Scores:
        # Single precision halves the time at 50 nodes, and solves to 0.003 standard errors.
        fit = partial(bh.fit, events, MODEL, select="gao", precision="float32", progress=False)
        scores = {method: recovery(fit(**OPTIONS[method]), weights) for method in table}
        if "acyclic lasso" in table:  # the paper's solver, NOTEARS, usually ends by dropping the weights under 0.3
            scores["MLE, min_weight=0.3"] = recovery(bh.fit(events, MODEL, progress=False), weights, min_weight=0.3)
        return scores

    def posterior(events: bh.Events, _: Any) -> Scores:
        return {"posterior": recovery(bh.sample(events, MODEL, progress=False), weights)}

    return Study(name, replications, partial(simulate, weights, end), estimators, posterior, published(table))


def chosen_window(end: float, table: dict[str, tuple]) -> Study:
    """Table VI: the width is narrowed from 3. The nearest that it can come to the true 1 is 1.029."""

    def scores(result: Any) -> dict[str, float]:
        return recovery(result, SMALL) | {"nearest width %": 100 * np.isclose(result.model.kernel.width, 1.029)}

    def estimators(events: bh.Events, _: Any) -> Scores:
        choose = partial(bh.choose_window, events, bh.presets.gao(width=3.0), select="gao", progress=False)
        known = partial(bh.fit, events, MODEL, select="gao", progress=False)
        chosen = {method: scores(choose(**OPTIONS[method])) for method in table}
        return chosen | {f"{method}, true width": recovery(known(**OPTIONS[method]), SMALL) for method in table}

    return Study(f"window-T{end}", 10, partial(simulate, SMALL, end), estimators, None, published(table))


SMALL, LARGE = layered([3, 4, 3], 6, 4), layered([10] * 5, 30, 30)
STUDIES = [
    study(
        "10-nodes",
        SMALL,
        1000,
        20,
        {
            "lasso": ((9.49, 0.06), (3.53, 0.21)),
            "acyclic lasso": ((9.56, 0.07), (0.99, 0.12)),
            "adaptive lasso": ((9.53, 0.06), (0.97, 0.10)),
            "acyclic adaptive lasso": ((9.66, 0.05), (0.98, 0.10)),
        },
    ),
    study("50-nodes-T1000", LARGE, 1000, 20, {"adaptive lasso": ((52.61, 0.26), (14.04, 0.42))}),
    study(
        "50-nodes-T2000",
        LARGE,
        2000,
        20,
        {"lasso": ((58.44, 0.14), (22.48, 0.43)), "adaptive lasso": ((59.72, 0.05), (6.56, 0.25))},
    ),
    chosen_window(500, {"lasso": ((5.85, 0.19), (4.13, 0.24)), "adaptive lasso": ((6.50, 0.22), (1.81, 0.15))}),
    chosen_window(1000, {"lasso": ((9.41, 0.08), (3.59, 0.21)), "adaptive lasso": ((9.38, 0.08), (0.99, 0.11))}),
]

if __name__ == "__main__":
    main(STUDIES, ["found", "false", "F1", "nearest width %"], parser(__doc__).parse_args())
