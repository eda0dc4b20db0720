"""Simulation of a linear model as a branching process, a generation at a time (Hawkes and Oakes 1974)."""

import numpy as np

from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.predictive.process import Channel, Process, TrialEvents


def branch(
    process: Process, past: TrialEvents, trial: int, origin: float, begin: float, end: float, rng: np.random.Generator
) -> TrialEvents:
    """New events in (begin, end]; the baseline's clock reads `origin` at time zero."""

    def marked(times: np.ndarray, nodes: np.ndarray, caused: np.ndarray | bool = True) -> TrialEvents:
        happens = caused & process.scenarios.fires.T[nodes]
        marks = None if process.marks is None else process.marks.several(rng, nodes)
        return TrialEvents(times, nodes, marks, happens).take(happens.any(axis=1))

    channels = process.channels
    born = [marked(*_immigrants(process, trial, origin, begin, end, rng))]
    parents = [past, born[0]]
    while parents := [run for run in parents if run.times.size]:
        count = sum(run.times.size for run in born)
        broods = [_children(process, channel, run, begin, end, count, rng) for channel in channels for run in parents]
        parents = [marked(*(np.concatenate(field) for field in zip(*broods, strict=True)))]
        born += parents
    process.check_size(sum(run.times.size for run in born))
    return TrialEvents.join(born)


def _immigrants(
    process: Process, trial: int, origin: float, begin: float, end: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    baseline = process.model.baseline
    ceiling = baseline.ceiling(process.baseline)
    process.check_size(ceiling.sum() * (end - begin) / 10)
    nodes = np.repeat(np.arange(ceiling.size), rng.poisson(ceiling * (end - begin)))
    times = rng.uniform(begin, end, nodes.size)
    rates = (baseline.basis(Moments(np.full(nodes.size, trial), times + origin)) * process.baseline[nodes]).sum(axis=1)
    kept = rng.random(nodes.size) * ceiling[nodes] < rates
    return times[kept], nodes[kept]


def _children(
    process: Process,
    channel: Channel,
    parents: TrialEvents,
    begin: float,
    end: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each parent has a Poisson brood; a child's lag is a draw from the basis function that made it.

    With the children's times and nodes come the scenarios in which they are caused.
    """
    n_targets, _, n_channels, n_basis = channel.weights.shape
    # One row of cumulative weights per source and channel, over its (target, basis) outlets.
    outlets = np.cumsum(np.moveaxis(channel.weights, 0, 2).reshape(-1, n_targets * n_basis), axis=1)
    rows = parents.nodes[:, None] * n_channels + np.arange(n_channels)
    expected = channel.factors(parents) * outlets[rows, -1]
    process.check_size(count + expected.sum() / 10)  # refuse before allocating; most may fall outside the window
    entry = np.repeat(np.arange(rows.size), rng.poisson(expected).ravel())
    parent, row = entry // n_channels, rows.ravel()[entry]
    # Shares in [0, 1] offset by the row number make all rows one sorted array.
    shares = outlets / np.where(outlets[:, -1:] > 0, outlets[:, -1:], 1.0) + np.arange(len(outlets))[:, None]
    outlet = np.searchsorted(shares.ravel(), row + rng.random(row.size), side="right") - row * outlets.shape[1]
    target, index = np.divmod(np.minimum(outlet, outlets.shape[1] - 1), n_basis)

    times, level = parents.times[parent], rng.random(parent.size)
    groups = [(0, np.arange(target.size))]
    if channel.kernel.per_target:
        groups = [(node, np.flatnonzero(target == node)) for node in np.unique(target)]
    for node, own in groups:
        kernel = channel.kernel.for_target(node).for_sources(parents.nodes[parent[own]])
        times[own] += kernel.quantile(level[own], index[own], end - times[own])
    kept = (times > begin) & (times < end)
    process.check_size(count + kept.sum())
    parent, target = parent[kept], target[kept]
    caused, edges = parents.happens[parent], process.scenarios.edges
    if channel.has_edges:
        return times[kept], target, caused & edges[:, target, parents.nodes[parent]].T
    return times[kept], target, caused[:, :1].repeat(len(edges), axis=1)
