"""Goda, "Sparse estimation for generalized exponential marked Hawkes process": tables 1, 3 and 7.

The published figures are the means over each table's entries at T = 3000. Their standard errors are
binomial ones for the paper's 300 replications, taking the entries as independent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from study import Scores, Study, main, parser, recovery

import bayes_hawkes as bh

END = 3000
ZEROS, LOST = "zeros found %", "edges lost %"


def percent(*entries: float) -> tuple[float, float]:
    mean = float(np.mean(entries))
    return mean, np.sqrt(mean * (100 - mean) / (300 * len(entries)))


def others(events: bh.Events) -> dict[str, dict[str, Any]]:
    """The two fits of appendix B.2, with tick's constant C = 1000 turned into our strengths."""
    # tick divides twice our least-squares loss, times each target's rate, by the number of events.
    elastic = bh.penalties.ElasticNet(len(events) * END / events.counts / 2000, mix=0.95)
    return {
        "elastic net": {"penalty": elastic, "loss": "least_squares"},
        "nuclear": {"penalty": bh.penalties.Nuclear(1 / 1000, mix=0.5)},
    }


def study(
    name: str,
    true_model: bh.Hawkes,
    params: bh.Params,
    model: bh.Hawkes,
    published: dict,
    *,
    gamma: float = 1.0,
    marks: Callable | None = None,
    rivals: Callable[[bh.Events], dict] = lambda events: {},
) -> Study:
    fit = partial(bh.fit, model=model, progress=False)

    def estimators(events: bh.Events, _: Any) -> Scores:
        fits = {"MLE": fit(events)}
        fits["P-O"] = fit(events, penalty=bh.penalties.PO(gamma=gamma, first=fits["MLE"]))
        fits |= {method: fit(events, **options) for method, options in rivals(events).items()}
        return {method: recovery(result, params.weights) for method, result in fits.items()}

    def posterior(events: bh.Events, _: Any) -> Scores:
        return {"posterior": recovery(bh.sample(events, model, progress=False), params.weights)}

    def simulate(seed: int) -> bh.Events:
        return bh.simulate(true_model, params, end=END, seed=seed, marks=marks)

    return Study(name, 100, simulate, estimators, posterior, published)


DECAYS = np.array([[1.0, 0.9, 1.0], [0.5, 1.2, 0.6], [1.0, 1.0, 0.7]])
AMPLITUDES = np.array([[0.0, 0.2, 0.0], [0.2, 0.1, 0.4], [0.0, 0.0, 0.2]])
FOUR = [[0.15, 0, 0, 0], [0.15, 0, 0, 0], [0, 0.1, 0.1, 0.1], [0, 0.1, 0.1, 0.1]]

STUDIES = [
    study(
        "four-nodes",
        bh.presets.wang(1.0),
        bh.Params(np.full(4, 0.05), FOUR),
        bh.presets.wang(1.0),
        {
            ("P-O", ZEROS): percent(93.3, 92.3, 93.0, 92.7, 95.3, 95.7, 90.3, 90.3),
            ("P-O", LOST): percent(0, 0.33, 4.33, 1, 1, 3, 2, 2),
            ("elastic net", ZEROS): percent(56.7, 59.7, 61.0, 60.3, 60.7, 60.0, 55.0, 57.7),
            ("nuclear", ZEROS): percent(40.3, 40.3, 40.0, 43.7, 39.7, 40.3, 32.0, 41.7),
        },
        rivals=others,
    ),
    study(
        "topics",
        bh.presets.goda([[0.5]], topics=True),
        bh.Params([1.5], np.array([[[0.4, 0.0, 0.4]]]) / 0.5),
        bh.Hawkes(marks=bh.marks.Linear()),
        {("MLE", ZEROS): percent(51.7), ("P-O", ZEROS): percent(85.7), ("P-O", LOST): percent(0, 0)},
        gamma=2.0,
        marks=lambda rng: rng.dirichlet([2, 2, 5]),
    ),
    study(
        "three-nodes",
        bh.presets.goda(DECAYS),
        bh.Params([0.2, 0.1, 0.1], AMPLITUDES / DECAYS),
        bh.presets.goda(),
        {
            ("MLE", ZEROS): percent(58.0, 50.0, 54.3, 57.0),
            ("P-O", ZEROS): percent(87.7, 79.0, 87.3, 88.7),
            ("P-O", LOST): percent(0, 0, 3.33, 0, 0),
        },
    ),
]

if __name__ == "__main__":
    main(STUDIES, [ZEROS, LOST, "F1"], parser(__doc__).parse_args())
