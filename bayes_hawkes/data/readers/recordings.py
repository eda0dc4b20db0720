"""What pynapple and neo know beyond the times: which trains are one neuron's, and when each was recorded.

The libraries are recognized by their attributes, so neither is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_hawkes.data.labels import Label, preview
from bayes_hawkes.data.units import seconds


def is_group(item: Any) -> bool:
    """Whether this is a neo `Group`."""
    return hasattr(item, "spiketrains") and hasattr(item, "allowed_types")


def trials_of_groups(groups: dict[Label, Any]) -> list[dict[Label, Any]] | None:
    """Turn neo groups, each with one neuron's trains, into trials. None if the groups are trials already."""
    segments = {key: [train.segment for train in group.spiketrains] for key, group in groups.items()}
    known = all(segment is not None for row in segments.values() for segment in row)
    places = {key: list(map(id, row)) if known else list(range(len(row))) for key, row in segments.items()}
    order = list(dict.fromkeys(place for row in places.values() for place in row))
    if known and len(order) == len(groups) and all(len(set(row)) == 1 for row in places.values()):
        return None
    for key, row in places.items():
        if sorted(row) != sorted(order):
            raise ValueError(
                f"A neo Group is read as one neuron, with one spike train in each trial, but group {key!r} has "
                f"{len(row)} trains in {len(set(row))} of the {len(order)} trials. Pass the Block, or the trains "
                "as [trial][node]."
            )
    return [{key: group.spiketrains[places[key].index(place)] for key, group in groups.items()} for place in order]


def support(train: Any) -> np.ndarray | None:
    """Give the spans in which a train says that it was recorded, shaped (span, 2), in seconds."""
    if hasattr(train, "t_stop"):
        return np.array([[seconds(train.t_start), seconds(train.t_stop)]])
    if not hasattr(train, "time_support"):
        return None
    spans = np.column_stack([train.time_support.start, train.time_support.end])
    # Unless it is told, pynapple takes the first and last spike, which says nothing about the recording.
    default = len(spans) == 1 and len(train) > 0 and np.array_equal(spans[0], train.t[[0, -1]])
    return None if default or not len(spans) else spans


def common_epochs(trains: Mapping[Label, Any]) -> np.ndarray | None:
    """Give the epochs of pynapple trains, if they agree on them."""
    stated = [spans for train in trains.values() if (spans := support(train)) is not None]
    if not stated or not all(hasattr(train, "time_support") for train in trains.values()):
        return None
    return stated[0] if all(np.array_equal(spans, stated[0]) for spans in stated) else None


def cut_at_epochs(trains: Mapping[Label, Any], epochs: np.ndarray) -> list[dict[Label, Any]]:
    """Make each epoch a trial."""
    # Cutting only at the starts leaves a spike outside every epoch to be refused, not dropped.
    parts = {key: np.split(train.t, np.searchsorted(train.t, epochs[1:, 0])) for key, train in trains.items()}
    return [{key: part[i] for key, part in parts.items()} for i in range(len(epochs))]


def recorded_bounds(trials: dict[Label, dict[Label, Any]], what: str) -> list[float] | None:
    """Give the "start" or "end" that each trial's trains record, in seconds."""
    bounds = []
    for trial in trials.values():
        stated = {key: spans for key, train in trial.items() if (spans := support(train)) is not None}
        if not stated:
            return None
        if broken := [key for key, spans in stated.items() if len(spans) > 1]:
            raise ValueError(
                f"The nodes {preview(broken)} were recorded in several epochs, which not all trains share. "
                "Restrict all trains to the same epochs, and pass them as one list, dict or TsGroup."
            )
        values = [float(spans[0, int(what == "end")]) for spans in stated.values()]
        low, high = min(values), max(values)
        if not np.isclose(low, high, rtol=1e-12, atol=0):
            raise ValueError(
                f"The spike trains of one trial have {'t_stop' if what == 'end' else 't_start'} from {low} to {high} "
                f"s, but nodes must be observed together. Cut them to one window, or pass {what}=."
            )
        bounds.append(low if what == "start" else high)
    return bounds
