"""Trials that are sites on a graph: what each hears of the others, and whether plain trials look like such sites."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Int

from bayes_hawkes._arrays import ranges
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.events import Events

_MOST_ECHOES = 3e7
_FEWEST_EVENTS = 100  # of a typical trial. With fewer, coupling cannot be told from a response locked to its start
_MOST_PAIRED = 200  # trials
_CLEAR = 6.0  # standard errors. The sum is normalized by itself, so this also takes 36 stretches of time at least


def hops_between(events: Events) -> Int[np.ndarray, "trial trial"]:
    """The number of links on the shortest way, or -1 if there is none."""
    links, size = events._links, events.n_trials
    require_memory(32.0 * size**2, f"The distances between {size:,} sites", "Take a part of the graph, or merge sites.")
    if isinstance(links, str):
        return 1 - np.eye(size, dtype=int)
    graph = scipy.sparse.csr_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), (size, size))
    return np.nan_to_num(scipy.sparse.csgraph.shortest_path(graph, directed=False), posinf=-1).astype(int)


def listeners(events: Events, hop: int) -> Int[np.ndarray, " event"]:
    """How many sites are that many hops from each event's."""
    return (hops_between(events) == hop).sum(axis=1)[events.trials]


def echoes(events: Events, hop: int) -> Events:
    """Each event again at every site that is so many hops from its own, without the events themselves."""
    speaker, listener = np.nonzero(hops_between(events) == hop)
    if (total := listeners(events, hop).sum()) > _MOST_ECHOES:
        raise ValueError(
            f"The sites would hear {total:,} events at {hop} hops, which is too many. Use fewer hops or links, or "
            "with neighbours='all' the linear link and the likelihood."
        )
    first = np.searchsorted(events.trials, np.arange(events.n_trials + 1))
    link, origin = ranges(first[speaker], np.diff(first)[speaker])
    return events._subset(origin, trials=listener[link], _links=None)


def merged(events: Events) -> Events:
    """All events at one site."""
    first = {key: vars(events)[key][:1] for key in ("starts", "_ends", "durations", "trial_names")}
    return events._with(**first, trials=0 * events.trials, _links=None, _spans=None)


def coupling_warning(events: Events, tick: float) -> str | None:
    """If different trials' counts swing together, quickly and throughout the window.

    Independent trials give products of swings that are zero on average. Two tests keep a response that is locked to
    the trials' start out of that. The one over all pairs takes second differences of the counts, which are blind to
    it unless it is as quick. The one for single pairs, which finds a few links, measures from the typical pair.
    """
    if events._links is not None or events.n_trials < 2 or not events._shared:
        return None
    if np.median(np.bincount(events.trials, minlength=events.n_trials)) < _FEWEST_EVENTS:
        return None
    places = (events.elapsed + tick * np.random.default_rng(0).random(len(events))) / events.durations[0]
    for stretches in 128 * 4 ** np.arange(int(np.log(max(len(events) / 32, 1)) / np.log(4)) + 1):
        bins = (places * 4 * stretches).astype(np.int64)
        bends, steps = (_swings(events.trials, bins, np.array(signs)) for signs in ([1, -1, -1, 1], [1, -1]))
        products = bends.sum(axis=0) ** 2 - abs(bends).sum(axis=0)
        z = products.sum() / np.sqrt(max(products @ products, 1.0))
        if events.n_trials <= _MOST_PAIRED:
            together, chances = ((each @ each.T).toarray() for each in (steps, abs(steps)))
            pairs = (together / np.sqrt(np.maximum(chances, 1.0)))[np.triu_indices(len(together), 1)]
            pairs -= max(np.median(pairs), 0.0)
            # One strong link, or many weak ones. A standard normal times its size has a variance of three.
            z = max(z, pairs.max(), min(pairs @ np.abs(pairs) / np.sqrt(3 * pairs.size), 2 * pairs.max()))
        if z > _CLEAR:
            width = events.durations[0] / stretches / 2
            return (
                f"The trials are coupled in time: their events coincide within {events._clock.lag(width)} "
                f"far more often than by chance ({z:.0f} standard errors), which makes false edges. If they are sites "
                "that act on each other, build the events with neighbours=, or with neighbours='all' if the graph is "
                "not known. If they repeat one stimulus, give it to the baseline as Covariates."
            )
    return None


def _swings(trials: np.ndarray, bins: np.ndarray, signs: np.ndarray) -> scipy.sparse.csr_array:
    """The sign of that combination of each run of bins: (trial, run)."""
    run, place = np.divmod(bins, signs.size)
    return scipy.sparse.csr_array((1.0 * signs[place], (trials, run))).sign()
