"""Dividing events into a part to fit and a part to test on."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_hawkes.data.labels import Label, as_names, preview
from bayes_hawkes.data.observation import changed

# The attributes of an `Events`.
State = dict[str, Any]


def split_by_trial(state: State, trials: Iterable[Label]) -> tuple[State, State]:
    """Give the other trials, and the listed ones."""
    if state["_links"] is not None:
        raise ValueError("These trials act on each other, so none can be left out. Split with at= or fraction=.")
    known = [str(name) for name in state["trial_names"]]
    wanted = as_names(trials, "trials")
    if unknown := [label for label in wanted if str(label) not in known]:
        raise ValueError(f"trials holds {preview(unknown)}, but the trials are {preview(state['trial_names'])}.")
    held = np.isin(known, [str(label) for label in wanted])
    return _select(state, ~held[state["trials"]], ~held), _select(state, held[state["trials"]], held)


def split_by_time(state: State, at: float | None, fraction: float | None) -> tuple[State, State]:
    """Give what comes before a time or a fraction of each window, and the rest."""
    starts, ends, durations, trials = (state[key] for key in ("starts", "_ends", "durations", "trials"))
    if fraction is not None:
        if not 0 < fraction < 1:
            raise ValueError(f"fraction is {fraction}. Give a number between 0 and 1.")
        lengths = fraction * durations
        cuts, late = starts + lengths, state["elapsed"] >= lengths[trials]
    else:
        if not isinstance(at, int | float | np.number) or not starts.min() < at < ends.max():
            raise ValueError(f"at is {at!r}. Give a number between {starts.min()} and {ends.max()}.")
        cuts, late = np.clip(at, starts, ends), state["times"] >= at
        lengths = np.where(cuts == ends, durations, np.minimum(cuts - starts, durations))
    if state["resolution"] is not None:
        # A cut inside an event's tick moves to the tick's end, or to the next event if that is sooner.
        reach, limit = lengths.copy(), durations.copy()
        np.maximum.at(reach, trials[~late], state["elapsed"][~late] + state["resolution"])
        np.minimum.at(limit, trials[late], state["elapsed"][late])
        moved = np.minimum(reach, limit) > lengths
        lengths = np.where(moved, np.minimum(reach, limit), lengths)
        cuts = np.where(moved, starts + lengths, cuts)
    before = {"_ends": cuts, "durations": lengths, "elapsed": np.minimum(state["elapsed"], lengths[trials])}
    after = {
        "_spans": changed(state["_spans"], lambda k, a, b: (k, a - lengths[k], b - lengths[k]), durations - lengths),
        "starts": cuts,
        "durations": durations - lengths,
        "elapsed": np.maximum(state["elapsed"] - lengths[trials], 0),
    }
    return _select(state | before, ~late, lengths > 0), _select(state | after, late, lengths < durations)


def _select(state: State, events: NDArray[np.bool_], trials: NDArray[np.bool_]) -> State:
    """Keep some events, their trials, and the other trials marked."""
    trials = trials | (np.bincount(state["trials"][events], minlength=len(trials)) > 0)
    if not events.any() or not state["durations"][trials].any():
        raise ValueError("One part of this split has no events or no length. Change at=, fraction= or trials=.")
    part = dict(state)
    part |= {
        key: state[key][events] for key in ("times", "elapsed", "nodes", "marks", "given") if state[key] is not None
    }
    part |= {key: state[key][trials] for key in ("starts", "_ends", "durations")}
    codes = np.cumsum(trials) - 1
    part["trials"] = codes[state["trials"][events]]
    part["_spans"] = changed(
        state["_spans"], lambda k, a, b: (codes[k[trials[k]]], a[trials[k]], b[trials[k]]), part["durations"]
    )
    part["trial_names"] = tuple(name for name, kept in zip(state["trial_names"], trials, strict=True) if kept)
    return part
