"""The checks that every prediction starts with."""

from typing import Any

import numpy as np
from jaxtyping import Int

from bayes_hawkes.data.events import Events
from bayes_hawkes.likelihood.problem import warn_of_ticks
from bayes_hawkes.likelihood.ticks import TrueTimes
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import arranged, arranged_with_rows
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
    require_model(result)
    exact, rows = arranged_with_rows(result, events)
    warn_of_ticks(exact)
    if exact.resolution is None:
        return exact, rows
    drawn = TrueTimes.at_random(exact, np.random.default_rng(0))
    return drawn.events, rows[np.lexsort((exact.nodes, drawn.elapsed, exact.trials))]
