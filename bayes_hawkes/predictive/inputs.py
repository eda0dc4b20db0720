"""The checks that every prediction starts with."""

from typing import Any

from bayes_hawkes.data.events import Events
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import arranged
from bayes_hawkes.results.posterior import Posterior


def checked_events(result: Any, events: Events) -> Events:
    """The events with their nodes matched by name to those of a result that can predict."""
    if not isinstance(result, Fit | Posterior):
        raise TypeError(f"result must come from fit or sample, got a {type(result).__name__}.")
    return arranged(result, events)


def exact_events(result: Any, events: Events) -> Events:
    """`checked_events`, each at a random time within its tick if the clock is coarse."""
    events = checked_events(result, events)
    return events if events.resolution is None else events.dithered(events.resolution)
