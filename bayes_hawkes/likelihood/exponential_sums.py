"""Every node's exponential feature, summed over the events of every node, in one pass and with no feature matrix.

The events are cut into short runs. What came before a run acts through the state at its start, which is a sparse
times a dense matrix. Within a run, the pairs are few enough to list.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from bayes_hawkes._arrays import ranges
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import stop_if_interrupted

_RUN = 16  # events; the pairs cost this much for each event, and the states the nodes over this
_STATES = 2**20  # numbers held at once, few enough to stay in the cache


def exponential_sums(
    timeline: Timeline,
    decay: float,
    weights: Float[np.ndarray, "event sum"],
    factors: Float[np.ndarray, "event channel"],
) -> Float[np.ndarray, "target sum block"]:
    """Σ weights[e] · factors[c] · decay · exp(-decay · lag), over a target's events e and a source's earlier ones c."""
    events, (trial, elapsed) = timeline.events, timeline.instants
    untied = timeline.count_before(timeline.instants)  # events at one time share a run, and do not act on each other
    opens = np.append(np.unique(untied[::_RUN]), len(events))
    n_rows, n_blocks = events.n_nodes * weights.shape[1], events.n_nodes * factors.shape[1]
    total, state, at_once = np.zeros((n_rows, n_blocks)), np.zeros(n_blocks), max(_STATES // n_blocks, 1)

    def fade(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.exp(-decay * np.where(trial[earlier] == trial[later], elapsed[later] - elapsed[earlier], np.inf))

    def spread(values: np.ndarray, event: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The events' scaled values, and their places among those of all nodes, both flat."""
        size = values.shape[1]
        return (values[event] * scale[:, None]).ravel(), (events.nodes[event, None] * size + np.arange(size)).ravel()

    for first in range(0, opens.size - 1, at_once):
        stop_if_interrupted()
        bounds = opens[first : first + at_once + 1]
        run, event = ranges(bounds[:-1], np.diff(bounds))
        closes = np.minimum(bounds[1:], len(events) - 1)
        values, blocks = spread(factors, event, fade(event, closes[run]))
        places = np.repeat(run + 1, factors.shape[1]) * n_blocks + blocks
        states = np.bincount(places, values, bounds.size * n_blocks).reshape(-1, n_blocks)
        states[0] = state
        for place, carried in enumerate(fade(bounds[:-1], closes)):
            states[place + 1] += carried * states[place]
        state = states[-1]
        values, rows = spread(weights, event, fade(bounds[run], event))
        total += csr_array((values, (rows, np.repeat(run, weights.shape[1]))), (n_rows, bounds.size)) @ states

        later, earlier = ranges(bounds[run], untied[event] - bounds[run])
        values, blocks = spread(factors, earlier, fade(earlier, event[later]))
        for kind, own in enumerate(weights[event[later]].T):
            rows = np.repeat(events.nodes[event[later]] * weights.shape[1] + kind, factors.shape[1])
            np.add.at(total.reshape(-1), rows * n_blocks + blocks, values * np.repeat(own, factors.shape[1]))
    return decay * total.reshape(events.n_nodes, -1, n_blocks)
