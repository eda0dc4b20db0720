"""What the nodes' own timing predicts for their correlograms, without any edge."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.responses import locked_responses
from bayes_hawkes.correlograms.rhythms import shared_rhythms
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers


class Predicted(NamedTuple):
    """Each table has some nodes, and the counts (target, source, lag) beyond independence of their pairs."""

    tables: list[tuple[np.ndarray, np.ndarray]]
    clocks: Int[np.ndarray, " node"]  # those that are strictly periodic

    @classmethod
    def of(cls, events: Events, correlograms: Correlograms, workers: Workers) -> "Predicted":
        exposure, lags = correlograms.exposure, correlograms.lags
        rhythms = shared_rhythms(events, exposure.watched, lags, workers)
        return cls([rhythms[:2], locked_responses(events, exposure, correlograms.counts, lags)], rhythms.clocks)

    def beside(self, pairs: Int[np.ndarray, "pair 2"], explained: Float[np.ndarray, "pair lag"]) -> np.ndarray:
        """With what other edges explain. The accounts may be of the same counts, so each bin takes the largest."""
        explained = explained.copy()
        for nodes, counts in self.tables:
            rows = np.flatnonzero(np.isin(pairs, nodes).all(axis=1))
            own = counts[*np.searchsorted(nodes, pairs[rows]).T]
            explained[rows] = np.where(np.abs(own) > np.abs(explained[rows]), own, explained[rows])
        return explained
