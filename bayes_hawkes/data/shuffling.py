"""Event times with no dependence left in them."""

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import Codes
from bayes_hawkes.data.observation import Spans, throughout
from bayes_hawkes.data.windows import Floats


def uniform_times(
    nodes: Codes, spans: Spans | None, durations: Floats, tick: float | None, rng: np.random.Generator
) -> tuple[Codes, Floats]:
    """A trial and a time since its start for each event, uniform over the time in which its node was watched."""
    trials, elapsed = np.zeros(len(nodes), np.int64), np.zeros(len(nodes))
    groups = np.zeros_like(nodes) if spans is None else spans.group[nodes]
    for group, own in pd.Series(nodes).groupby(groups).indices.items():
        trial, opens, closes = throughout(durations) if spans is None else spans.of(group)
        lengths = closes - opens
        span = rng.choice(lengths.size, len(own), p=lengths / lengths.sum())
        offsets = rng.uniform(0, lengths[span])
        trials[own], elapsed[own] = trial[span], opens[span] + (offsets // tick * tick if tick else offsets)
    return trials, elapsed
