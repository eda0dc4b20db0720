"""`Monitor`'s false alerts, its delays and its speed, and the calibration of `incidents`.

python examples/validation/alerts.py

The tables "recordings" and "storms" take real recordings from `datasets.load`, and fit them with "auto".
"""

import copy
import itertools
import pickle
import time
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd
from monte_carlo import Row, run
from questions import family_tree
from workloads import MODEL, network

import bayes_hawkes as bh

LENGTH = 2000.0  # of a simulated history


def batches(events: bh.Events, cuts: np.ndarray) -> Iterator[bh.Events]:
    names = np.array(events.names)
    for start, end in itertools.pairwise(cuts):
        own = slice(*events.times.searchsorted([start, end]))
        yield bh.Events(events.times[own], names[events.nodes[own]], start=start, end=end)


def false_alerts(asked: int, devices: int | None, drifting: bool, seed: int) -> Row:
    """Ten nodes, fitted to one length and watched for 20. A drift is a baseline that the model lacks."""
    model, truth, end = MODEL, network(10, seed), 21 * LENGTH
    if drifting:
        times = np.arange(0, end, 50.0)
        levels = np.random.default_rng(seed).lognormal(0, 0.5, (times.size, 10))
        model = bh.Hawkes(MODEL.kernel, bh.baselines.Covariates(times, levels))
        truth = bh.Params(np.column_stack([np.zeros(10), 0.2 * np.eye(10)]), truth.weights)
    history, later = bh.simulate(model, truth, end=end, trials=devices, seed=seed).split(at=LENGTH)
    alerts = bh.Monitor(bh.fit(history, MODEL, progress=False), history, false_alerts=asked).update(later)
    return {"alerts over those asked": len(alerts) / (20 * asked)}


def delay(kind: str, seed: int) -> Row:
    """Node 0 of ten falls silent, or gets outside events at twice its mean rate. Delays count events at that rate."""
    truth, after = network(10, seed), 1000.0
    rate, steps = np.linalg.solve(np.eye(10) - truth.weights, truth.baseline)[0], np.zeros(10)
    steps[0] = -1e6 if kind == "deficit" else 2 / np.linalg.inv(np.eye(10) - truth.weights)[0, 0] * rate
    model = bh.Hawkes(MODEL.kernel, bh.baselines.Covariates([0, LENGTH], [0, 1]), "relu" if steps[0] < 0 else "linear")
    changed = bh.Params(np.column_stack([truth.baseline, steps]), truth.weights)
    history, later = bh.simulate(model, changed, end=LENGTH + after / 4, seed=seed).split(at=LENGTH)
    alerts = bh.Monitor(bh.fit(history, MODEL, progress=False), history).update(later)
    own = alerts[(alerts["node"] == 0) & (alerts["kind"] == kind)]
    waited = rate * (min(own["time"], default=later.end) - LENGTH)
    return {
        "in time": waited <= (20 if kind == "deficit" else 30),
        "delay": waited,
        "other alerts": len(alerts) - min(len(own), 1),
    }


def speed(kernel: object, seed: int) -> Row:
    """CPU time on 100 nodes, at the start of a stream and after ten times as many events."""
    events = bh.simulate(MODEL, network(100, seed), end=7500, seed=seed)
    history, later = events.split(at=400)
    monitor, row = bh.Monitor(bh.fit(history, bh.Hawkes(kernel), progress=False), history), {}
    ends = np.cumsum([0, *[1000] * 30, *[1] * 100, 270_000, *[1000] * 30, *[1] * 100])
    stream = batches(later, np.append(later.start, later.times[ends[1:]]))
    for when in "first", "later":
        for count, name in (30, "ms for 1,000"), (100, "ms for one"):
            own, began = list(itertools.islice(stream, count)), time.process_time()
            for batch in own:
                monitor.update(batch)
            row[f"{name}, {when}"] = 1000 * (time.process_time() - began) / count
        row[f"kB, {when}"] = len(pickle.dumps(monitor)) / 1000
        for batch in itertools.islice(stream, 1):
            monitor.update(batch)
    return row


@cache
def fitted(name: str) -> tuple[bh.Fit, bh.Events, bh.Events]:
    history, later = bh.datasets.load(name).split(fraction=0.5)
    return bh.fit(history, "auto", progress=False), history, later


def second_half(name: str, seed: int) -> Row:
    fit, history, later = fitted(name)
    alerts = bh.Monitor(fit, history).update(later)
    ratios = pd.Series(later.counts / history.counts, history.names)
    changed = (ratios > 2) | (ratios < 0.5)
    return {
        "alerts": len(alerts),
        "nodes whose count doubles or halves": changed.sum(),
        "alerts on those": changed[alerts["node"]].sum(),
    }


def storms(spread: bool, seed: int) -> Row:
    """For each type of alarm, 60 in a minute at a random time of the second half, on one device or on any."""
    fit, history, later = fitted("alarms")
    monitor, rng, frame, places = bh.Monitor(fit, history), np.random.default_rng(seed), later.to_frame(), []

    def window(rows: pd.DataFrame, start: float, end: float) -> bh.Events:
        return bh.Events.from_frame(rows[rows["time"].between(start, end, "left")], start=start, end=end)

    starts = np.sort(rng.integers(later.start, later.end - 100, later.n_nodes))
    for node, start in zip(rng.permutation(later.names), starts, strict=True):
        monitor.update(window(frame, monitor.time, start))
        times, devices = (
            start + np.sort(rng.integers(60, size=60)),
            rng.choice(later.trial_names, 60 if spread else None),
        )
        storm = pd.DataFrame({"time": times, "node": node, "trial": devices})
        alerts = copy.deepcopy(monitor).update(window(pd.concat([frame, storm]), start, start + 61))
        own = alerts.loc[(alerts["node"].astype(str) == str(node)) & (alerts["kind"] == "excess"), "time"]
        places.append((times.searchsorted(min(own, default=np.inf), side="right"), len(own)))
    place, count = np.transpose(places)
    return {
        "within 15": np.mean(place <= 15),
        "median": np.median(place),
        "latest": place.max(),
        "alerts each": count.mean(),
    }


def roots(method: Callable, seed: int) -> Row:
    """Among the tenths of probability with at least 1,000 roots, whose binomial error is under 0.016."""
    times, nodes, parents = family_tree(network(20, seed), 10_000, np.random.default_rng(seed))
    events = bh.Events(times, nodes, start=0, end=10_000)
    found = bh.incidents(method(events, MODEL, progress=False), events)
    tenths = ((parents[found.index] < 0) - found["probability"]).groupby((10 * found["probability"]).astype(int))
    return {"cascades": len(found), "worst tenth": tenths.mean()[tenths.size() >= 1000].abs().max()}


if __name__ == "__main__":
    kernels = {"one exponential": MODEL.kernel, "five time scales": bh.kernels.Multiscale([0.3, 1, 3, 10], delays=[2])}
    tables = {
        "false alerts": {
            "1 asked": (partial(false_alerts, 1, None, False), 6),
            "20 asked": (partial(false_alerts, 20, None, False), 3),
            "1 asked, 3 devices": (partial(false_alerts, 1, 3, False), 2),
            "1 asked, hidden drift": (partial(false_alerts, 1, None, True), 6),
        },
        "delays": {"silent": (partial(delay, "deficit"), 50), "tripled": (partial(delay, "excess"), 50)},
        "speed": {name: (partial(speed, kernel), 2) for name, kernel in kernels.items()},
        "roots": {"posterior": (partial(roots, bh.sample), 3), "no penalty": (partial(roots, bh.fit), 3)},
        "recordings": {name: (partial(second_half, name), 1) for name in ("alarms", "hippocampus")},
        "storms": {"one device": (partial(storms, False), 3), "any device": (partial(storms, True), 1)},
    }
    run(__doc__, tables)
