"""Sites that act on each other are simulated as one network, with a node for each site and node."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.sites import hops_between, merged
from bayes_hawkes.predictive.mark_sources import MarkSource
from bayes_hawkes.predictive.process import Channel, Process, Scenarios

_MOST_WEIGHTS = 5e7


class _MarksAtAnySite(NamedTuple):
    source: MarkSource
    n_nodes: int
    chained: bool = False

    def one(self, rng: np.random.Generator, node: int, previous: np.ndarray | None) -> np.ndarray:
        return self.source.one(rng, node % self.n_nodes, previous)

    def several(self, rng: np.random.Generator, nodes: np.ndarray) -> np.ndarray:
        return self.source.several(rng, nodes % self.n_nodes)


def as_one_network(process: Process, frame: Events) -> tuple[Process, Events]:
    model, (edges, *always_on), sites, n_nodes = process.model, process.channels, frame.n_trials, frame.n_nodes
    size, hops = sites * n_nodes, model.terms[-1].n_groups
    alike = all(each.kernel.additive and not each.kernel.per_target for each in process.channels)
    if (
        not alike
        or model.baseline.differs_by_trial
        or model.baseline.follows_events
        or getattr(process.marks, "chained", False)
    ):
        raise ValueError(
            "Sites are simulated together, which takes one baseline for all, kernels of one shape that add up, and "
            "independent marks. goodness_of_fit and held_out_log_likelihood need no simulation."
        )
    if sites**2 * edges.weights.size / hops > _MOST_WEIGHTS:
        raise ValueError(
            f"{sites} sites of {n_nodes} nodes are too many to simulate together. goodness_of_fit and "
            "held_out_log_likelihood need no simulation."
        )
    apart = 1.0 * (hops_between(frame)[:, :, None] == np.arange(hops))

    def spread(channel: Channel, reach: Float[np.ndarray, "site site hop"]) -> Channel:
        by_hop = channel.weights.reshape(n_nodes, n_nodes, reach.shape[2], -1)
        weights = np.einsum("abh,ijhk->aibjk", reach, by_hop, optimize=True)
        return channel._replace(weights=weights.reshape(size, size, -1, channel.weights.shape[3]))

    marks: Any = process.marks and _MarksAtAnySite(process.marks, n_nodes)
    joined = process._replace(
        model=model._with(hops=None),
        baseline=np.tile(process.baseline, (sites, 1)),
        channels=[spread(edges, apart), *(spread(each, apart[:, :, :1]) for each in always_on)],
        marks=marks,
        pace=process.pace and process.pace * sites,
        scenarios=Scenarios(np.tile(process.scenarios.fires, sites), np.tile(process.scenarios.edges, (sites, sites))),
    )
    nodes = frame.trials * n_nodes + frame.nodes
    return joined, merged(frame._with(nodes=nodes, names=tuple(range(size)), _spans=None))


def at_their_sites(events: Events, frame: Events) -> Events:
    """The reverse, for events of that network."""
    trials, nodes = np.divmod(events.nodes, frame.n_nodes)
    windows = {key: np.repeat(vars(events)[key], frame.n_trials) for key in ("starts", "_ends", "durations")}
    labels = {key: vars(frame)[key] for key in ("names", "trial_names", "_links")}
    return events._with(trials=trials, nodes=nodes, **windows, **labels, _began=frame._beginnings)
