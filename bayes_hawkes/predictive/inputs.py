"""The checks that every prediction starts with."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.likelihood.problem import warn_of_ticks
from bayes_hawkes.likelihood.ticks import TrueTimes
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import arranged
from bayes_hawkes.results.posterior import Posterior


def checked_events(result: Any, events: Events) -> Events:
    """The events with their nodes matched by name to those of a result that can predict."""
    require_model(result)
    return arranged(result, events)


def require_model(result: Any) -> None:
    if not isinstance(result, Fit | Posterior):
        remedy = " Fit the joint model on its edges first, with sample(events, result.to_model())."
        raise TypeError(
            f"result must come from fit or sample, got a {type(result).__name__}.{remedy * hasattr(result, 'to_model')}"
        )


def exact_events(result: Any, events: Events) -> Events:
    """`checked_events`, each at a random time within its tick if the clock is coarse."""
    events = checked_events(result, events)
    return events if events.resolution is None else events.dithered(events.resolution)


def exact_events_and_rows(result: Any, events: Events) -> tuple[Events, Int[np.ndarray, " event"]]:
    """As `exact_events`, with each one's row among the user's, since matching and drawing reorder them."""
    exact = checked_events(result, events)
    warn_of_ticks(events)
    if events.resolution is None and (spread := [text for text in result.choices if "rounded to" in text]):
        message = f"{spread[0]} That was for the fit, and here ties stay ties. Build the events with resolution=."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    codes = pd.Index(map(str, result.names)).get_indexer([str(name) for name in events.names])
    rows = np.lexsort((codes[events.nodes], events.elapsed, events.trials))
    if events.resolution is None:
        return exact, rows
    drawn = TrueTimes.at_random(exact, np.random.default_rng(0))
    return drawn.events, rows[np.lexsort((exact.nodes, drawn.elapsed, exact.trials))]
