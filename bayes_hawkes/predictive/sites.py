"""Sites that act on each other are simulated as one network, with a node for each site and node."""

from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.sites import hops_between, merged
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.predictive.mark_sources import MarkSource
from bayes_hawkes.predictive.process import Process, Scenarios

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
    model, columns, sites = process.model, process.columns, frame.n_trials
    size, hops = sites * columns.n_nodes, (model.hops or 0) + 1
    alike = all(each.kernel.additive and not each.kernel.per_target for each in process.channels())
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
    if size**2 * columns.n_basis * columns.n_channels / hops > _MOST_WEIGHTS:
        raise ValueError(
            f"{sites} sites of {columns.n_nodes} nodes are too many to simulate together. goodness_of_fit and "
            "held_out_log_likelihood need no simulation."
        )
    weights = columns.by_edge(process.coefficients).reshape(columns.n_nodes, columns.n_nodes, hops, -1)
    apart = 1.0 * (hops_between(frame)[:, :, None] == np.arange(hops))
    edges = np.einsum("abh,ijhk->aibjk", apart, weights, optimize=True).reshape(size, -1)
    slow = np.kron(np.eye(sites), process.coefficients[:, columns.nuisance_slice])
    whole = model._with(
        hops=None, mask=None, pools=None if model.pools is None else np.kron(np.eye(sites), model.pools)
    )
    marks: Any = process.marks and _MarksAtAnySite(process.marks, columns.n_nodes)
    joined = process._replace(
        model=whole,
        columns=Columns.of(whole, size, columns.n_channels // hops),
        coefficients=np.hstack([np.tile(process.baseline, (sites, 1)), slow, edges]),
        marks=marks,
        scenarios=Scenarios(np.tile(process.scenarios.fires, sites), np.tile(process.scenarios.edges, (sites, sites))),
    )
    nodes = frame.trials * columns.n_nodes + frame.nodes
    return joined, merged(frame._with(nodes=nodes, names=tuple(range(size)), _spans=None))


def at_their_sites(events: Events, frame: Events) -> Events:
    """The reverse, for events of that network."""
    trials, nodes = np.divmod(events.nodes, frame.n_nodes)
    windows = {key: np.repeat(vars(events)[key], frame.n_trials) for key in ("starts", "_ends", "durations")}
    labels = {key: vars(frame)[key] for key in ("names", "trial_names", "_links")}
    return events._with(trials=trials, nodes=nodes, **windows, **labels, _began=frame._beginnings)
