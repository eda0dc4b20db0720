"""The default statistics of a predictive check. Each is shaped (node,), and NaN where it is undefined."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from bayes_hawkes.data.events import Events

Statistic = Callable[[Events], Any]


def _count(events: Events) -> np.ndarray:
    return events.counts


@np.errstate(invalid="ignore", divide="ignore")
def _gap_cv(events: Events) -> np.ndarray:
    """The standard deviation over the mean of a node's gaps within trials: one for a Poisson process."""
    order = np.argsort(events.nodes, kind="stable")
    within = (np.diff(events.nodes[order]) == 0) & (np.diff(events.trials[order]) == 0)
    gaps, nodes = np.diff(events.elapsed[order])[within], events.nodes[order][1:][within]
    count, total, squares = (np.bincount(nodes, gaps**power, events.n_nodes) for power in range(3))
    return np.where(count > 1, np.sqrt(np.maximum(count * squares / total**2 - 1, 0.0)), np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def _fano(events: Events) -> np.ndarray:
    """The variance over the mean of the counts in 20 bins: one for a Poisson process."""
    counts = _binned(events, 20).toarray()
    return counts.var(axis=1, ddof=1) / counts.mean(axis=1)


@np.errstate(invalid="ignore", divide="ignore")
def _coupling(events: Events) -> np.ndarray:
    """The correlation with the other nodes' total, in bins that hold one event of an average node."""
    bins = max(20, len(events) // events.n_nodes)
    counts, means = _binned(events, bins), events.counts / bins
    total = counts.sum(axis=0)
    variance = counts.multiply(counts).sum(axis=1) / bins - means**2
    with_total = counts @ total / bins - means * total.mean()
    of_others = np.where(events.counts < len(events), total.var() - 2 * with_total + variance, np.nan)
    return (with_total - variance) / np.sqrt(variance * of_others)


def _binned(events: Events, bins: int) -> scipy.sparse.csr_array:
    """Counts (node, bin) in equal parts of the observed time, with the trials laid end to end."""
    clock = events.elapsed + (np.cumsum(events.durations) - events.durations)[events.trials]
    index = np.minimum((clock / events.durations.sum() * bins).astype(int), bins - 1)
    return scipy.sparse.csr_array((np.ones(len(events)), (events.nodes, index)), shape=(events.n_nodes, bins))


DEFAULTS: dict[str, Statistic] = {"count": _count, "gap_cv": _gap_cv, "fano": _fano, "coupling": _coupling}
