"""Small spike recordings whose synapses are known. Each comes with its weights (target, source)."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

import bayes_hawkes as bh

Circuit = tuple[bh.Events, np.ndarray]
STEP = 0.002  # of the shared input, in seconds


def recorded(trains: list[np.ndarray], end: float) -> bh.Events:
    return bh.Events.from_lists({node: train[train < end] for node, train in enumerate(trains)}, start=0, end=end)


def chains(seed: int, size: int = 20, end: float = 1200.0) -> Circuit:
    """A deep tree in which each synapse passes on 0.4 spikes, so that grandchildren and siblings correlate too."""
    rng, weights = np.random.default_rng(seed), np.zeros((size, size))
    trains = [rng.uniform(0, end, rng.poisson(4 * end)) for _ in range(size)]
    for target in range(1, size):
        source = max(target - rng.integers(1, 4), 0)
        weights[target, source] = 0.4
        causes = np.repeat(trains[source], rng.poisson(0.4, trains[source].size))
        effects = causes + rng.uniform(0.001, 0.004) + rng.exponential(0.001, causes.size)
        trains[target] = np.append(trains[target], effects)
    return recorded(trains, end), weights


def shifted(events: bh.Events, seed: int, planted: bool) -> Circuit:
    """Real trains, each rotated in time by its own amount, which keeps its bursts and leaves no edge.

    Edges with a mean lag of 5 ms are `planted` between distinct pairs of the units with 150 spikes or more. Each adds
    a tenth to its target's spikes, or 40 if that is more, but at most 0.3 for each spike of its source.
    """
    rng, size, end, counts = np.random.default_rng(seed), events.n_nodes, events.durations[0], events.counts
    shifts, weights = rng.permutation(size) * end / size, np.zeros((size, size))
    trains = [(events.elapsed[events.nodes == node] + shifts[node]) % end for node in range(size)]
    units = rng.permutation(np.flatnonzero(counts >= 150))
    for source, target in zip(units[::2], units[1::2], strict=False) if planted else ():
        weights[target, source] = min(max(counts[target] / 10, 40) / counts[source], 0.3)
        causes = trains[source][rng.random(counts[source]) < weights[target, source]]
        trains[target] = np.append(trains[target], causes + rng.exponential(0.005, causes.size))
    return recorded(trains, end), weights


def smooth_input(seed: int, size: int = 30, end: float = 900.0) -> Circuit:
    """Neurons of 2 to 15 Hz under two hidden drives, of 20 and 200 ms. Each has up to three synapses from earlier ones.

    Synapses have gamma kernels with delays of 1 to 5 ms, and range from the undetectable to the plain. Those of every
    fourth neuron delete spikes, and their weight is the expected loss for each spike of the source.
    """
    rng, weights, trains = np.random.default_rng(seed), np.zeros((size, size)), list[np.ndarray]()
    drives = np.array([gaussian_filter1d(rng.normal(size=int(end / STEP)), width / STEP) for width in (0.02, 0.2)])
    drives /= drives.std(axis=1, keepdims=True)
    for target in range(size):
        rates = np.exp(rng.uniform(0.1, 0.5, 2) @ drives)
        counts = rng.poisson(STEP * np.exp(rng.uniform(np.log(2), np.log(15))) * rates / rates.mean())
        train = STEP * (np.repeat(np.arange(counts.size), counts) + rng.random(counts.sum()))
        added, sources = [], rng.permutation(target)[:3]
        for source in sources[sources % 4 > 0]:
            weights[target, source] = np.exp(rng.uniform(np.log(0.005), np.log(0.1)))
            causes = trains[source][rng.random(trains[source].size) < weights[target, source]]
            added.append(causes + rng.uniform(0.001, 0.005) + rng.gamma(2, rng.uniform(0.0004, 0.0015), causes.size))
        train, chances = np.concatenate([train, *added]), {}
        for source in sources[sources % 4 == 0]:
            since = train - np.append(-1.0, trains[source])[np.searchsorted(trains[source], train)]
            age = np.maximum(since - rng.uniform(0.001, 0.005), 0) / rng.uniform(0.001, 0.002)
            chances[source] = 1 - rng.uniform(0.4, 1.0) * age * np.exp(1 - age)
        kept = np.prod([np.ones(train.size), *chances.values()], axis=0)
        for source, own in chances.items():
            weights[target, source] = (kept - kept / own).sum() / trains[source].size
        weights[target, sources[sources % 4 > 0]] *= kept.mean()
        trains.append(np.sort(train[rng.random(train.size) < kept]))
    return recorded(trains, end), weights
