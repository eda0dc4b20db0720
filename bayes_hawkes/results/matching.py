"""New events, arranged as the events that a model was fitted to."""

import math
import warnings
from typing import Any

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.units import unit_name
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Result


def arranged(result: Result, events: Events) -> Events:
    """The events with the result's nodes and mark columns, matched by name."""
    _checks.instance("events", events, Events, "Events(times, nodes) or read_events(path)")
    check_unit(result, events)
    names = result.names
    codes = {str(name): code for code, name in enumerate(names)}
    labels = [str(name) for name in events.names]
    active = [label for label, count in zip(labels, events.counts, strict=True) if count]
    if unknown := [label for label in active if label not in codes]:
        raise ValueError(
            f"The events have the nodes {preview(unknown)}, but the result knows only {preview(names)}. "
            "Nodes are matched by name: rename them, leave them out, or fit again with them."
        )
    if absent := sorted(codes.keys() - set(labels)):
        message = (
            f"The events lack the nodes {preview(absent)}, which are taken to be observed and silent. If "
            "they were, say so with names= when you load the events; if not, fit again without them."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    places = [codes.get(label, -1) for label in labels]
    channels, hops = result._layout.channels, result.model.hops
    if not hops:  # the result knows nothing of sites
        return events._renumbered(names, places, **_marks(events, result.model, channels), _links=None)
    own = tuple(name.partition(", ")[2] for name in channels[: len(channels) // (1 + hops)])
    return events._renumbered(names, places, **_marks(events, result.model, own))


def fitted_events(result: Result, events: Events) -> Events:
    """`arranged`, and refused unless they are the events that the result was made from."""
    events = arranged(result, events)
    if (events.counts != result._layout.counts).any():
        raise ValueError(
            "These are not the events that the result was made from. Pass those, or score new events with "
            "held_out_log_likelihood."
        )
    return events


def check_unit(result: Result, events: Events) -> None:
    """Refuse events in another unit of time than the result's, if both are known."""
    fitted, given = Clock.of(result._layout.clock).seconds_per_unit, events._seconds_per_unit
    if fitted and given and not math.isclose(fitted, given):
        raise ValueError(
            f"The result's unit of time is {unit_name(fitted)}, but that of the events is {unit_name(given)}. Read "
            f"them with unit={unit_name(fitted)}, or fit again."
        )


def _marks(events: Events, model: Hawkes, channels: tuple[str, ...]) -> dict[str, Any]:
    if model.marks is None or events.marks is None:
        return {}
    given = model.marks.channel_names(events.mark_names, model.marks.evaluate(events.marks[:1]).shape[1])
    if given == channels:
        return {}
    if sorted(given) != sorted(channels):
        raise ValueError(
            f"The events' marks give the channels {preview(given)}, but the result has {preview(channels)}. "
            "Load the same mark columns, under the same names."
        )
    width = events.marks.shape[1]  # the last channels are the columns', after any that takes no mark
    order = [given[-width:].index(name) for name in channels[-width:]]
    return {"marks": events.marks[:, order], "mark_names": tuple(events.mark_names[column] for column in order)}
