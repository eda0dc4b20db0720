"""Trials that were cut from one recording with an overlap, so that some events are there twice."""

import numpy as np
import pandas as pd

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import Stretches, merged

_RUN = 8  # consecutive events, whose nodes and gaps do not come again by chance
_FEWEST_RUNS = 4  # that two trials share
_FEWEST_EVENTS = 10  # that a node should have among the repeats, before their lack says anything


def repeated_stretches(events: Events) -> Stretches:
    """The parts of trials whose events an earlier trial has too, at some fixed shift in time.

    An overlap of fewer than about a dozen events cannot be told from chance.
    """
    kept = ~events.given
    trials, times, nodes = events.trials[kept], events.elapsed[kept], events.nodes[kept]
    none = trials[:0], times[:0], times[:0]
    if events.n_trials < 2 or events._links is not None or times.size < 2 * _RUN:
        return none
    # Gaps count to a fifth of their size, so that times which were rounded after the cut still match.
    typical = events.durations.sum() / times.size
    codes = (5 * np.log1p(10 * np.abs(np.diff(times)) / typical)).astype(np.uint64) + 128 * nodes[1:].astype(np.uint64)
    keys = np.zeros(codes.size - _RUN + 1, np.uint64)
    for place in range(_RUN):
        keys = keys * np.uint64(0x9E3779B97F4A7C15) + codes[place : place + keys.size]
    runs = np.flatnonzero(trials[:-_RUN] == trials[_RUN:])
    runs = runs[np.argsort(keys[runs], kind="stable")]
    same = (np.diff(keys[runs]) == 0) & (np.diff(trials[runs]) > 0)
    first, second = runs[:-1][same], runs[1:][same]
    pairs = pd.DataFrame({"earlier": trials[first], "later": trials[second], "shift": times[second] - times[first]})
    pairs = pairs[
        (pairs["shift"] - pairs.groupby(["earlier", "later"])["shift"].transform("median")).abs() < typical / 10
    ]
    found = pairs.groupby(["earlier", "later"])["shift"].agg(["median", "size"]).query(f"size >= {_FEWEST_RUNS}")
    earlier, later = (found.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    opens, closes = found["median"].to_numpy(), found["median"].to_numpy() + events.durations[earlier]
    inside = np.diff(np.searchsorted(trials + 1j * times, later + 1j * np.array([opens, closes])), axis=0)[0]
    real = found["size"].to_numpy() >= (inside - _RUN) / 3
    stretches = merged((later[real], opens[real], closes[real]), events.durations)
    # A stimulus that is the same in every trial repeats too, but the other nodes do not repeat with it.
    repeats, counts = (np.bincount(each, minlength=events.n_nodes) for each in (nodes[second], nodes))
    due = second.size * counts / times.size
    return none if ((repeats < due / 4) & (due >= _FEWEST_EVENTS)).any() else stretches
