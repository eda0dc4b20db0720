"""Studies behind docs/validation.md. Run them with `-m slow -s` to see their tables."""

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from tests.predictive.helpers import rebuilt

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning", "ignore::bayes_hawkes.ConvergenceWarning"),
]
MODEL = bh.Hawkes(bh.kernels.Exponential(1.0))
PARAMS = bh.Params([0.4, 0.2, 0.3], [[0.3, 0.0, 0.0], [0.4, 0.0, 0.0], [0.0, 0.3, 0.2]])


def summary(replicate, count):
    table = pd.DataFrame([replicate(seed) for seed in range(count)]).agg(["mean", "sem"]).T
    print(f"\n{table.round(3)}")
    return table["mean"], table["sem"]


def covered(seed):
    """The share of nodes whose future count is within its 90% interval."""
    history, future = bh.simulate(MODEL, PARAMS, end=200, seed=seed).split(at=100)
    results = {
        "posterior": bh.sample(history, MODEL, chains=1, draws=200, seed=seed, progress=False),
        "mle": bh.fit(history, MODEL, progress=False),
    }
    shares = {}
    for name, result in results.items():
        table = bh.forecast(result, history, 100, draws=200, seed=10_000 + seed).counts(level=0.9, steps=10)
        for ahead in (10, 100):
            own = table[table["ahead"] == ahead]
            counts = np.bincount(future.nodes[future.elapsed <= ahead], minlength=3)
            shares[name, ahead] = ((own["lower"] <= counts) & (counts <= own["upper"])).mean()
    return shares


def test_forecast_coverage():
    mean, error = summary(covered, 150)
    # Intervals of whole numbers include their ends, so those of small counts cover more than they state.
    assert mean["posterior", 10] > 0.9 - 3 * error["posterior", 10]
    assert abs(mean["posterior", 100] - 0.9) < 3 * error["posterior", 100]
    assert mean["mle", 100] < 0.9 - 3 * error["mle", 100]


def rejected(seed):
    """Whether the maximum likelihood fit to each recording is rejected on any node."""
    long = bh.simulate(MODEL, PARAMS, end=300, seed=seed)
    bursts = bh.Params(PARAMS.baseline, 0.4 * np.eye(3))
    recordings = {
        "one recording": long,
        "150 short trials": bh.simulate(MODEL, PARAMS, end=2, trials=150, seed=seed),
        "rounded to 0.2": rebuilt(long, times=np.floor(long.times * 5) / 5),
        "wrong decay": bh.simulate(bh.Hawkes(bh.kernels.Exponential(10.0)), bursts, end=300, seed=seed),
    }
    return {
        name: float(bh.goodness_of_fit(bh.fit(events, MODEL, progress=False), events)["rejected"].any())
        for name, events in recordings.items()
    }


def test_size_and_power_of_the_goodness_of_fit():
    mean, _ = summary(rejected, 200)
    assert (mean.drop("wrong decay") < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)).all()
    assert mean["wrong decay"] > 0.8
