"""What pynapple and neo know beyond the times: which trains are one neuron's, and when each was recorded.

The libraries are recognized by their attributes, so neither is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import Label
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


def recorded(trials: dict[Label, dict[Label, Any]], labels: dict[Label, Label], nested: bool) -> dict[str, Any]:
    """Give the `start`, `end` and `observed` that the trains record, in seconds. `labels` names their keys."""
    starts, ends, rows, differ = [], [], [], False
    for name, trial in trials.items():
        stated = {key: spans for key, train in trial.items() if (spans := support(train)) is not None}
        if not stated:
            return {}
        edges = np.concatenate(list(stated.values()))
        loose = [train.t for key, train in trial.items() if key not in stated and hasattr(train, "t")]
        every = np.concatenate([edges.ravel(), *loose])
        window = np.array([[every.min(), every.max()]])
        starts.append(window[0, 0])
        ends.append(window[0, 1])
        first = next(iter(stated.values()))
        shared = all(np.array_equal(spans, first) for spans in stated.values())
        for key, label in labels.items():
            # Empty pynapple trains forget their epochs, so they take those of the others.
            spans = stated.get(key, first if shared and not len(trial.get(key, ())) else window)
            whole = spans.shape == window.shape and np.allclose(spans, window, rtol=1e-12, atol=0)
            differ |= not whole
            rows += [(*span, label, name if nested else None) for span in (window if whole else spans)]
    observed = pd.DataFrame(rows, columns=["start", "end", "node", "trial"]) if differ else None
    return {"start": starts, "end": ends, "observed": observed}
