"""Networks with a known answer under the conditions of real recordings. Only NumPy makes the events."""

import heapq
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import scipy.signal

import bayes_hawkes as bh

Rng = np.random.Generator
Recording = tuple[bh.Events, np.ndarray]  # and the true weights (target, source)
Lags = Callable[[np.ndarray, np.ndarray], np.ndarray]  # one for each child, from its node and its parent's

SIZE, END, RATE = 12, 8000.0, 0.2


def sparse(rng: Rng, size: int = SIZE, parents: int = 2, between: tuple[float, float] = (0.1, 0.3)) -> np.ndarray:
    """Each node has that many parents among the others."""
    ranks = (rng.random((size, size)) + np.eye(size)).argsort(axis=1).argsort(axis=1)
    return rng.uniform(*between, (size, size)) * (ranks < parents)


def descend(rng: Rng, weights: np.ndarray, rates: np.ndarray, end: float, lags: Lags | None = None) -> pd.DataFrame:
    """Spontaneous events at `rates` (node, equal step of time), and all their descendants."""
    step = end / rates.shape[1]
    nodes, cells = np.divmod(np.repeat(np.arange(rates.size), rng.poisson(rates * step).ravel()), rates.shape[1])
    generations = [pd.DataFrame({"time": (cells + rng.random(cells.size)) * step, "node": nodes})]
    while len(parents := generations[-1]):
        broods = rng.poisson(weights.T[parents["node"]])
        parent, child = np.divmod(np.repeat(np.arange(broods.size), broods.ravel()), len(weights))
        lag = rng.exponential(size=child.size) if lags is None else lags(child, parents["node"].to_numpy()[parent])
        born = pd.DataFrame({"time": parents["time"].to_numpy()[parent] + lag, "node": child})
        generations.append(born[born["time"] < end])
    return pd.concat(generations)


def recorded(rng: Rng, weights: np.ndarray, end: float, drive: object = 1.0, lags: Lags | None = None) -> Recording:
    table = descend(rng, weights, RATE * np.ones((len(weights), 1)) * drive, end, lags)
    return bh.Events(table["time"], table["node"], start=0, end=end, names=range(len(weights))), weights


def _clock(end: float) -> np.ndarray:
    return np.arange(0.125, end, 0.25)


def _drive(rng: Rng, end: float, size: int = SIZE) -> np.ndarray:
    """A log-normal gain with a memory of 15, which each node follows to its own degree."""
    memory, following = np.exp(-0.25 / 15), rng.uniform(0.4, 0.9, (size, 1))
    path = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=_clock(end).size))
    return np.exp(following * (path - following / 2))


def clean(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng), end)


def rhythm(rng: Rng, end: float = END, parents: int = 2) -> Recording:
    wave = 1 + 0.8 * np.cos(_clock(end) * np.pi / 100 + rng.uniform(-0.8, 0.8, (SIZE, 1)))
    return recorded(rng, sparse(rng, parents=parents), end, wave)


def hidden_drive(rng: Rng, end: float = END, parents: int = 2) -> Recording:
    return recorded(rng, sparse(rng, parents=parents), end, _drive(rng, end))


def two_drives(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng), end, np.vstack([_drive(rng, end, SIZE // 2) for _ in range(2)]))


def growth(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng), end, np.exp(np.outer(rng.uniform(1.5, 3, SIZE), _clock(end) / end - 0.6)))


def closed_at_night(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng), end, 2.0 * (_clock(end) // 200 % 2 == 0))


def uneven_trials(rng: Rng, end: float = END) -> Recording:
    weights, gains = sparse(rng), rng.lognormal(0, 0.6, int(end / 200))
    table = pd.concat(
        descend(rng, weights, np.full((SIZE, 1), RATE * g), 200).assign(trial=k) for k, g in enumerate(gains)
    )
    return bh.Events.from_frame(table, start=0, end=200, names=range(SIZE)), weights


def mixed_scales(rng: Rng, end: float = END) -> Recording:
    means = np.exp(rng.uniform(np.log(0.01), np.log(5), (SIZE, SIZE)))
    return recorded(rng, sparse(rng), end, lags=lambda *pair: rng.exponential(means[pair]))


def delays(rng: Rng, end: float = END) -> Recording:
    means = rng.uniform(0.5, 4, (SIZE, SIZE))
    return recorded(rng, sparse(rng), end, lags=lambda *pair: rng.gamma(12, means[pair] / 12))


def bursts(rng: Rng, end: float = END) -> Recording:
    weights = sparse(rng, between=(0.05, 0.15)) + 0.55 * np.eye(SIZE)
    return recorded(rng, weights, end, 0.5, lambda child, parent: rng.exponential(np.where(child == parent, 0.02, 1)))


def heavy_tails(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng), end, lags=lambda child, _: 0.2 * rng.pareto(0.6, child.size))


def inhibition(rng: Rng, end: float = END) -> Recording:
    """A third of the edges inhibit: each source event removes a target's events for a while, with a chance of 0.8."""
    weights = sparse(rng) * np.where(rng.random((SIZE, SIZE)) < 1 / 3, -1, 1)
    candidates = descend(rng, np.zeros((SIZE, SIZE)), np.full((SIZE, 1), 1.5 * RATE), end)
    queue, latest, kept = sorted(candidates.itertuples(index=False, name=None)), np.full(SIZE, -np.inf), []
    while queue:
        time, node = heapq.heappop(queue)
        if rng.random() < np.prod(1 - 0.8 * np.exp(latest - time)[weights[node] < 0]):
            latest[node] = time
            kept.append((time, node))
            for child in np.repeat(np.arange(SIZE), rng.poisson(np.maximum(weights[:, node], 0))):
                if (born := time + rng.exponential()) < end:
                    heapq.heappush(queue, (born, child))
    return bh.Events(*zip(*kept, strict=True), start=0, end=end, names=range(SIZE)), weights


def weak(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng, between=(0.03, 0.09)), end)


def slow(rng: Rng, end: float = END) -> Recording:
    return recorded(rng, sparse(rng, between=(0.2, 0.35)), end, lags=lambda child, _: rng.exponential(12, child.size))


def dense(rng: Rng, end: float = END) -> Recording:
    return recorded(
        rng, (rng.random((SIZE, SIZE)) < 0.4) * (1 - np.eye(SIZE)) * rng.uniform(0.05, 0.15, (SIZE, SIZE)), end
    )


def scrambled(rng: Rng, table: pd.DataFrame, lag: float | None) -> Recording:
    """A real recording whose nodes no longer line up: each is turned round the window, or dealt to other trials.

    With a `lag`, half of the busier nodes get one new parent, which adds a tenth to their events.
    """
    table = table.assign(node=pd.factorize(table["node"])[0], time=table["time"] - table["time"].min())
    size, end = table["node"].max() + 1, table["time"].max()
    if "trial" in table:
        codes, labels = pd.factorize(table["trial"])
        table["trial"] = rng.permuted(np.tile(np.arange(labels.size), (size, 1)), axis=1)[table["node"], codes]
    else:
        table["time"] = (
            table["time"] + np.linspace(0, end, size, endpoint=False)[rng.permutation(size)][table["node"]]
        ) % end
    counts, weights, parts = np.bincount(table["node"]), np.zeros((size, size)), [table]
    busy = rng.permutation(np.flatnonzero(counts >= 150))
    for source, target in zip(busy[0::2], busy[1::2], strict=False) if lag else ():
        weights[target, source] = min(max(counts[target] / 10, 40) / counts[source], 0.3)
        causes = table[(table["node"] == source) & (rng.random(len(table)) < weights[target, source])]
        parts.append(causes.assign(node=target, time=causes["time"] + rng.exponential(lag, len(causes))))
    table = pd.concat(parts).query(f"time <= {end}").filter(["time", "node", "trial"])
    return bh.Events.from_frame(table, start=0, end=end, names=range(size)), weights


WITH_EDGES = [
    clean,
    rhythm,
    hidden_drive,
    growth,
    closed_at_night,
    uneven_trials,
    mixed_scales,
    delays,
    bursts,
    heavy_tails,
]
CONDITIONS: dict[str, Callable[..., Recording]] = {
    **{each.__name__: each for each in WITH_EDGES},
    "rhythm_alone": partial(rhythm, parents=0),
    "hidden_drive_alone": partial(hidden_drive, parents=0),
    **{each.__name__: each for each in (two_drives, inhibition, weak, slow, dense)},
}
