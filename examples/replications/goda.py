"""Goda, "Sparse estimation for generalized exponential marked Hawkes process": tables 1, 3 and 7.

The published figures are the means over each table's entries. Their standard errors are binomial
ones for the paper's 300 replications, taking the entries as independent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from study import Scores, Study, main, parser, recovery

import bayes_hawkes as bh

ZEROS, LOST = "zeros found %", "edges lost %"
ENDS = [f"topic {k}, {end}" for k in (1, 2, 3) for end in ("lower", "upper")]  # of the 95% intervals of the weights
Entries = tuple[list[float], list[float]]  # how often each true zero, and each true edge, was estimated as zero, in %


def percent(*entries: float) -> tuple[float, float]:
    mean = float(np.mean(entries))
    return mean, np.sqrt(mean * (100 - mean) / (300 * len(entries)))


def others(events: bh.Events) -> dict[str, dict[str, Any]]:
    """The two fits of appendix B.2, with tick's constant C = 1000 turned into our strengths."""
    # tick divides twice our least-squares loss, times each target's rate, by the number of events.
    elastic = bh.penalties.ElasticNet(len(events) * events.durations.sum() / events.counts / 2000, mix=0.95)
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
    end: float = 3000,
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
        result = bh.sample(events, model, progress=False)
        ends = result.edges(by_mark=True)[["lower", "upper"]].to_numpy().ravel().tolist() if marks else []
        return {"posterior": recovery(result, params.weights) | dict(zip(ENDS, ends, strict=False))}

    def simulate(seed: int) -> bh.Events:
        return bh.simulate(true_model, params, end=end, seed=seed, marks=marks)

    return Study(name, 100 if end == 3000 else 30, simulate, estimators, posterior, published)


DECAYS = np.array([[1.0, 0.9, 1.0], [0.5, 1.2, 0.6], [1.0, 1.0, 0.7]])
AMPLITUDES = np.array([[0.0, 0.2, 0.0], [0.2, 0.1, 0.4], [0.0, 0.0, 0.2]])
FOUR = [[0.15, 0, 0, 0], [0.15, 0, 0, 0], [0, 0.1, 0.1, 0.1], [0, 0.1, 0.1, 0.1]]


def table(mle: Entries, po: Entries) -> dict[tuple[str, str], tuple[float, float]]:
    return {
        (method, measure): percent(*entries)
        for method, both in (("MLE", mle), ("P-O", po))
        for measure, entries in zip((ZEROS, LOST), both, strict=True)
    }


def topics(name: str, end: float, mle: Entries, po: Entries) -> Study:
    return study(
        name,
        bh.presets.goda([[0.5]], topics=True),
        bh.Params([1.5], np.array([[[0.4, 0.0, 0.4]]]) / 0.5),
        bh.Hawkes(marks=bh.marks.Linear()),
        table(mle, po),
        end=end,
        gamma=2.0,
        marks=lambda rng: rng.dirichlet([2, 2, 5]),
    )


def three_nodes(name: str, end: float, mle: Entries, po: Entries) -> Study:
    params = bh.Params([0.2, 0.1, 0.1], AMPLITUDES / DECAYS)
    return study(name, bh.presets.goda(DECAYS), params, bh.presets.goda(), table(mle, po), end=end)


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
    topics("topics", 3000, ([51.7], [0, 0]), ([85.7], [0, 0])),
    topics("topics-T500", 500, ([54.0], [6.0, 0]), ([77.3], [19.7, 7.33])),
    topics("topics-T100", 100, ([58.7], [30.0, 18.0]), ([73.0], [45.3, 50.3])),
    three_nodes(
        "three-nodes",
        3000,
        ([58.0, 50.0, 54.3, 57.0], [0, 0, 0, 0, 0]),
        ([87.7, 79.0, 87.3, 88.7], [0, 0, 3.33, 0, 0]),
    ),
    three_nodes(
        "three-nodes-T500",
        500,
        ([62.7, 54.0, 58.7, 54.7], [0, 0, 11.3, 0, 0]),
        ([83.3, 72.7, 84.7, 83.7], [3.67, 1.67, 34.0, 0, 6.33]),
    ),
    three_nodes(
        "three-nodes-T100",
        100,
        ([71.7, 52.7, 60.0, 58.3], [11.7, 5.67, 51.3, 5.0, 26.7]),
        ([84.3, 66.3, 80.3, 82.0], [30.7, 27.3, 67.3, 11.0, 42.0]),
    ),
]

if __name__ == "__main__":
    main(STUDIES, [ZEROS, LOST, "F1", *ENDS], parser(__doc__).parse_args())
