"""New events, arranged as the events that a model was fitted to."""

import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Int

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.inspection import mended_alike
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.units import unit_name
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Layout, Result, signature


def arranged(result: Result, events: Events) -> Events:
    """The events with the result's nodes and mark columns, matched by name, and mended as its own were."""
    return arranged_with_rows(result, events)[0]


def arranged_with_rows(result: Result, events: Events) -> tuple[Events, Int[np.ndarray, " event"]]:
    """Also each one's row among those given."""
    _checks.instance("events", events, Events, "Events(times, nodes) or read_events(path)")
    check_unit(result, events)
    events, rows = mended_alike(events, result.findings)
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
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    places = [codes.get(label, -1) for label in labels]
    rows = rows[np.lexsort((np.array(places, int)[events.nodes], events.elapsed, events.trials))]
    channels, hops = result._layout.channels, result.model.hops
    if not hops:  # the result knows nothing of sites
        return events._renumbered(names, places, **_marks(events, result.model, channels), _links=None), rows
    own = tuple(name.partition(", ")[2] for name in channels[: len(channels) // (1 + hops)])
    return events._renumbered(names, places, **_marks(events, result.model, own)), rows


def fitted_events(result: Result, events: Events) -> Events:
    """`arranged`, and refused unless they are the events that the result was made from."""
    events = arranged(result, events)
    if not _are_fitted(result._layout, events):
        raise ValueError(
            "These are not the events that the result was made from. Pass those, in the same unit of time and with the "
            "same window. To score new events, use held_out_log_likelihood."
        )
    return events


def _are_fitted(layout: Layout, events: Events) -> bool:
    if (events.counts != layout.counts).any():
        return False
    if layout.mean_times is None or layout.windows is None:
        return True
    own, lengths = signature(events), layout.windows[:, 0]
    # Times may have been drawn within their ticks, or written out with fewer digits.
    close = (events.resolution or 0.0) + 1e-6 * lengths.max()
    same_times = np.abs(own["mean_times"] - layout.mean_times).max() <= close
    return bool(same_times and abs(events.durations.sum() - lengths.sum()) <= close * lengths.size)


def continues(result: Result, events: Events) -> bool:
    """Whether some trial begins where the fitted one of that name ends."""
    if (windows := result._layout.windows) is None:
        return False
    ends = dict(zip(map(str, result._layout.trials), windows[:, 1], strict=True))
    gaps = events.starts - [ends.get(str(name), np.inf) for name in events.trial_names]
    # Left to the default, a window ends at its last event and the next begins at its first.
    slack = 10 * windows[:, 0].sum() / result._layout.counts.sum()
    return bool(((gaps >= -1e-6 * slack) & (gaps <= np.minimum(slack, events.durations))).any())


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
