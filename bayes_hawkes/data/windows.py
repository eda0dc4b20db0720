"""The trials, and the window of time in which each was observed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_hawkes.data.labels import Coded, Codes, Label, as_names, factorize, natural_order, preview, recode

Floats = NDArray[np.float64]
# Python numbers, because float64 cannot hold a count of nanoseconds since 1970.
Bounds = list[int | float]
# The words for a bound that each trial takes from its own events.
OWN = {"start": "first", "end": "last"}


def is_own(bound: Any, what: str) -> bool:
    """Whether a bound is start="first" or end="last"."""
    if isinstance(bound, str) and bound in OWN.values() and bound != OWN[what]:
        raise ValueError(f"{what} is {bound!r}. Use start='first' or end='last'.")
    return isinstance(bound, str) and bound == OWN[what]


def is_keyed(bound: Any) -> bool:
    """Whether a bound maps trial labels to values."""
    return isinstance(bound, Mapping | pd.Series)


def encode_trials(trials: Any, size: int, start: Any, end: Any, listed: list[Label]) -> tuple[Codes, tuple[Label, ...]]:
    """Give each event's trial code and all trial names, with those that only the bounds or `listed` mention."""
    if isinstance(trials, Coded):
        return trials
    if trials is None:
        return np.zeros(size, dtype=np.int64), (0,)
    codes, found = factorize(trials, size, "trials")
    labels = {str(label): label for label in (*listed, *found)}
    for what, bound in (("start", start), ("end", end)):
        if is_keyed(bound):
            labels = {str(key): key for key in as_names(bound.keys(), what)} | labels
        elif np.ndim(bound) == 1 and 0 in found and set(found) <= set(range(len(bound))):
            labels = {str(i): i for i in range(len(bound))} | labels
    names = natural_order(labels.values())
    return recode(codes, found, names), names


def per_trial(bound: Any, names: tuple[Label, ...], what: str) -> list[Any]:
    """Spread a single value, a sequence or a mapping over the trials."""
    if is_keyed(bound):
        by_label = dict(zip(map(str, as_names(bound.keys(), what)), dict(bound).values(), strict=True))
        unmatched = sorted(set(by_label) ^ set(map(str, names)))
        if unmatched:
            raise ValueError(f"{what} and the trials differ in {preview(unmatched)}. Give one value per trial.")
        return [by_label[str(name)] for name in names]
    if np.ndim(bound) == 0:
        return [bound[()] if isinstance(bound, np.ndarray) else bound] * len(names)
    if np.shape(bound) != (len(names),):
        raise ValueError(
            f"{what} has shape {np.shape(bound)} but the trials number {len(names)} ({preview(names)}). Give "
            "one value, one per trial, or a dict from trial to value, which may list trials with no events."
        )
    return list(bound)


def resolve_windows(
    times: NDArray[Any], trials: Codes, names: tuple[Label, ...], starts: Bounds | str | None, ends: Bounds | str | None
) -> tuple[Bounds, Bounds]:
    """Fill in missing bounds from the events. A word stands for each trial's own first or last event."""
    spans = pd.Series(times).groupby(trials).agg(["min", "max"]).sort_values(["min", "max"])
    first, last = spans["min"].to_numpy(), spans["max"].to_numpy()
    apart = len(spans) > 1 and bool(np.all((last[:-1] <= first[1:]) & (first[:-1] < first[1:])))

    def own(column: str, what: str) -> Bounds:
        empty = [name for code, name in enumerate(names) if code not in spans.index]
        if empty:
            raise ValueError(
                f"Each trial has its own window, but trial {preview(empty)} has no events to set it. "
                f"Pass {what}=, as one value or one per trial."
            )
        return spans[column].sort_index().tolist()

    def own_or(column: str, others: Any) -> Bounds:
        # A trial with no events gets a window of no length.
        found: Any = dict(zip(spans.index, spans[column].tolist(), strict=True))
        spare = others if isinstance(others, list) else [first.min().item()] * len(names)
        return [found.get(code, bound) for code, bound in enumerate(spare)]

    if isinstance(starts, str):
        starts = own_or("min", ends)
        ends = "last" if ends is None and len(set(starts)) > 1 else ends
    if isinstance(ends, str):
        starts = own_or("min", None) if starts is None and apart else starts
        ends = own_or("max", starts)
    staggered = starts is not None and len(set(starts)) > 1
    if starts is None:
        separate = apart and (ends is None or len(set(ends)) > 1)
        starts = own("min", "start") if separate else [first.min().item()] * len(names)
        staggered = separate
    if ends is None:
        ends = own("max", "end") if staggered else [last.max().item()] * len(names)
    return starts, ends


def since(times: NDArray[Any], trials: Codes, origins: Bounds) -> Floats:
    """Subtract each trial's origin, in integers where the times are integers."""
    if times.dtype.kind == "f" or max(map(abs, origins)) >= 2**63:
        return times - np.array(origins, dtype=np.float64)[trials]
    whole = np.array([int(origin) for origin in origins], dtype=np.int64)
    rest = np.array([origin - int(origin) for origin in origins], dtype=np.float64)
    return (times - whole[trials]) - rest[trials]


def check_windows(
    times: NDArray[Any],
    trials: Codes,
    names: tuple[Label, ...],
    starts: Bounds,
    ends: Bounds,
    scale: float,
    history: NDArray[np.bool_],
    ticking: bool,
) -> None:
    """Refuse events outside their window, unless they are `history`, and windows with no length.

    `scale` is ticks per unit of time. On a `ticking` clock a window has at least the length of a tick.
    """

    def window(trial: int) -> str:
        where = f" of trial {names[trial]!r}" if len(names) > 1 else ""
        return f"window{where} (start={starts[trial] / scale}, end={ends[trial] / scale})"

    outside = ((since(times, trials, starts) < 0) & ~history) | (since(times, trials, ends) > 0)
    if outside.any():
        i = np.argmax(outside)
        raise ValueError(
            f"The event at time {times[i] / scale} lies outside the {window(trials[i])}; {outside.sum()} of "
            f"{len(times)} events do. Widen start= and end=, remove those events, or mark earlier ones as given=."
        )
    for trial, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end < start:
            raise ValueError(f"The {window(trial)} ends before it starts. Correct start= or end=.")
    if starts == ends and not ticking:
        raise ValueError(f"The {window(0)} has no length. Pass the start= and end= of the observation.")
