"""Guo, Hu, Xu and Zhang's comparison of PALM, iPALM and AA-iPALM, and their fit to an order book.

The paper shows its synthetic results only as plots, in which AA-iPALM ends ahead of iPALM, and iPALM
ahead of PALM. "gap k" is log10 of the objective's distance, in nats, from the best found after k
iterations, and is cut off at -6. Guessed: the windows' lengths, and the power law's true exponent.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from study import Scores, Study, main, parser

import bayes_hawkes as bh

SOLVERS = {"PALM": (0.0, 0), "iPALM": (0.9, 0), "AA-iPALM": (0.9, 20)}
CHECKPOINTS = (10, 30, 100, 500)
CUTOFF = 0.05


def ridge(constant: float, kernel: Any) -> bh.penalties.Ridge:
    """The paper's constant · Σ amplitude² at this shape, where amplitude = weight / the kernel's area."""
    return bh.penalties.Ridge(2 * constant / area(kernel) ** 2)


def area(kernel: Any) -> float:
    """Of the paper's exp(-decay · lag) or (lag + cutoff)^-exponent."""
    if isinstance(kernel, bh.kernels.Exponential):
        return 1 / kernel.decay
    return kernel.cutoff ** (1 - kernel.exponent) / (kernel.exponent - 1)


def synthetic(name: str, kernel: Any, model: bh.Hawkes, shape: str, lowest: float, divisor: float, end: float) -> Study:
    rng = np.random.default_rng(0)
    draws = (rng.uniform(0.001, 1, (10, 10)) / divisor * area(kernel) for _ in itertools.count())
    weights = next(draw for draw in draws if np.abs(np.linalg.eigvals(draw)).max() < 0.95)  # stationary
    params = bh.Params(rng.uniform(0.001, 0.1, 10) / 2, weights)
    box: dict[str, Any] = {"bounds": {shape: (lowest, 100 * getattr(kernel, shape))}, "start": {shape: 3.0}}

    def scores(result: Any) -> dict[str, float]:
        error = np.sqrt(np.mean((result.params.weights - weights) ** 2))
        return {shape: getattr(result.model.kernel, shape), "weight error": error, "converged": result.converged}

    def estimators(events: bh.Events, _: Any) -> Scores:
        solvers = {method: bh.PALM(*settings, iterations=500, **box) for method, settings in SOLVERS.items()}
        penalty = ridge(1.0, kernel)
        fits = {k: bh.fit(events, model, penalty=penalty, solver=v, progress=False) for k, v in solvers.items()}
        histories = {method: np.asarray(fit.history) for method, fit in fits.items()}
        best = min(history[-1] for history in histories.values())
        return {
            method: {f"gap {k}": np.log10(max(history[: k + 1][-1] - best, 1e-6)) for k in CHECKPOINTS}
            | {"iterations": history.size - 1}
            | scores(fits[method])
            for method, history in histories.items()
        }

    def posterior(events: bh.Events, _: Any) -> Scores:
        return {"posterior": scores(bh.sample(events, model, progress=False))}

    return Study(
        name, 20, lambda seed: bh.simulate(bh.Hawkes(kernel), params, end=end, seed=seed), estimators, posterior
    )


def order_book(name: str, path: Path, cutoff: float | None) -> Study:
    """From a LOBSTER message file: limit orders, cancellations and executions on each side of the book."""
    model = bh.presets.guo("power_law", cutoff=cutoff)

    def read(_: int) -> bh.Events:
        messages = pd.read_csv(path, names=["time", "type", "order", "size", "price", "side"])
        messages = messages[messages["time"].between(13.5 * 3600, 15.5 * 3600) & (messages["type"] <= 5)]
        kinds = messages["type"].map({1: "limit", 2: "cancel", 3: "cancel", 4: "execute", 5: "execute"})
        nodes = kinds + messages["side"].map({1: " bid", -1: " ask"})
        return bh.Events(messages["time"], nodes, start=13.5 * 3600, end=15.5 * 3600)

    def scores(result: Any) -> dict[str, float]:
        baseline, weights = result.params.baseline, result.params.weights
        return {
            "exponent": result.model.kernel.exponent,
            "cutoff": result.model.kernel.cutoff,
            "least baseline": baseline.min(),
            "greatest baseline": baseline.max(),
            "least self-weight": np.diag(weights).min(),
            "converged": result.converged,
        }

    def estimators(events: bh.Events, _: Any) -> Scores:
        solvers: dict[str, Any] = {"Newton": "auto"}
        if cutoff:  # the paper's own problem
            solvers["AA-iPALM"] = bh.PALM(iterations=500, start={"exponent": 5.0})
        penalty = ridge(0.1, bh.kernels.PowerLaw(1.36, cutoff or 0.005))
        return {k: scores(bh.fit(events, model, penalty=penalty, solver=v, progress=False)) for k, v in solvers.items()}

    def posterior(events: bh.Events, _: Any) -> Scores:
        result = bh.sample(events, model, progress=False)
        shapes = result.summary().set_index("name").loc[list(result.shapes), ["lower", "upper"]]
        return {"posterior": scores(result) | {" ".join(key): end for key, end in shapes.stack().items()}}

    figures = {"exponent": 1.36, "least baseline": 0.22, "greatest baseline": 0.37}
    published = {(method, k): (figure, np.nan) for k, figure in figures.items() for method in ("Newton", "AA-iPALM")}
    return Study(name, 1, read, estimators, posterior, published)


STUDIES = [
    synthetic("exponential", bh.kernels.Exponential(0.5), bh.presets.guo(), "decay", 0.005, 11, 1000),
    synthetic(
        "power-law",
        bh.kernels.PowerLaw(2.0, CUTOFF),
        bh.presets.guo("power_law", cutoff=CUTOFF),
        "exponent",
        1.2,
        200,
        1500,
    ),
]
MEASURES = [
    *(f"gap {k}" for k in CHECKPOINTS),
    *(
        "iterations",
        "decay",
        "exponent",
        "cutoff",
        *(f"{name} {end}" for name in ("exponent", "cutoff") for end in ("lower", "upper")),
        "weight error",
        "least baseline",
        "greatest baseline",
        "least self-weight",
    ),
]

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--lobster", type=Path, help="LOBSTER's sample message file for GOOG, 2012-06-21")
    options = arguments.parse_args()
    # The paper prints both cutoffs; the last study learns it.
    cutoffs = {"order-book": CUTOFF, "order-book-short": 0.005, "order-book-free": None} if options.lobster else {}
    main([*STUDIES, *(order_book(name, options.lobster, value) for name, value in cutoffs.items())], MEASURES, options)
