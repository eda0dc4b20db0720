"""A target's raw rate around a source's events, which a fitted kernel is held against."""

import numpy as np
from jaxtyping import Float

from bayes_hawkes.data.sites import hops_between
from bayes_hawkes.data.timeline import Instants, Timeline

_MOST_CAUSES = 20_000


def rates_around(
    timeline: Timeline, source: int, target: int, bounds: Float[np.ndarray, " bound"], hops: int = 0
) -> tuple[Float[np.ndarray, " bin"], float]:
    """The rate in each bin of lags, and the mean rate, both over the time in which the target was watched.

    With `hops`, it is the mean over the sites within that many links of the source's event. Lag zero is a bound.
    """
    events, causes = timeline.events, timeline.instants.take(timeline.places[source])
    causes = causes.take(slice(None, None, -(-causes.size // _MOST_CAUSES) or 1))
    at_own_site = np.ones(causes.size, bool)
    if hops:
        apart = hops_between(events)
        near = (apart >= 0) & (apart <= hops)
        causes = causes.take(slice(None, None, -(-near.sum(axis=1)[causes.trial].sum() // (10 * _MOST_CAUSES)) or 1))
        cause, site = np.nonzero(near[causes.trial])
        causes, at_own_site = Instants(site, causes.elapsed[cause]), site == causes.trial[cause]
    effects = timeline.instants.take(timeline.places[target])
    keys, trials = timeline.keys(effects.take(timeline.watched(target, effects))), causes.trial[:, None]
    at = Instants(trials, np.clip(causes.elapsed[:, None] + bounds, 0, timeline.durations[trials]))
    counts = np.diff(np.searchsorted(keys, timeline.keys(at)).sum(axis=0))
    if source == target:  # an event does not follow itself
        counts[bounds.size // 2] -= (at_own_site & timeline.watched(target, causes)).sum()
    exposure = np.diff(timeline.watched_clock(target, at), axis=1).sum(axis=0)
    rates = np.divide(np.maximum(counts, 0), exposure, out=np.zeros(exposure.size), where=exposure > 0)
    return rates, keys.size / (timeline.watched_durations(target) or 1.0)
