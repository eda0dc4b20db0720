"""Spike trains with known synapses, from NumPy alone."""

import numpy as np

import bayes_hawkes as bh


def poisson(rng, end, rate=6.0):
    return np.sort(rng.uniform(0, end, rng.poisson(rate * end)))


def passed_on(rng, train, weight, delay=0.002, fall=0.001):
    """The spikes that a synapse adds to its target."""
    causes = train[rng.random(train.size) < weight]
    return causes + delay + rng.exponential(fall, causes.size)


def driven(rng, train, source, weight, **shape):
    return np.sort(np.append(train, passed_on(rng, source, weight, **shape)))


def since(train, source):
    """For each spike, the time since the source's last."""
    return train - np.append(-np.inf, source)[np.searchsorted(source, train)]


def inhibited(rng, train, source):
    age = since(train, source) - 0.0015
    return train[(age < 0) | (rng.random(train.size) > 0.9 * np.exp(-np.maximum(age, 0) / 0.004))]


def refractory(train, period=0.003):
    return train[np.diff(train, prepend=-1.0) > period]


def apart(train, other, distance):
    """The spikes that are not within `distance` of the other train's."""
    return train[(since(train, other) > distance) & (since(-train, -other[::-1]) > distance)]


def together(rng, end, count, width=0.004):
    """Neurons that all follow one hidden train, loosely."""
    hidden = poisson(rng, end, 8.0)
    own = [hidden[rng.random(hidden.size) < 0.35] for _ in range(count)]
    return [np.sort(np.append(poisson(rng, end, 4.0), each + rng.normal(0, width, each.size))) for each in own]


def recording(trains, end, **options):
    return bh.Events.from_lists({k: v[(v >= 0) & (v < end)] for k, v in trains.items()}, start=0, end=end, **options)


def selected(result, **selection):
    return {(edge.source, edge.target) for edge in result.edges(**selection).query("selected").itertuples()}


def edge(result, source, target, **options):
    return result.edges(**options).set_index(["source", "target"]).loc[source, target]
