"""One recording as several consecutive ones, and several recordings as the trials of one."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_hawkes.data.labels import Label
from bayes_hawkes.data.observation import Spans, Stretches, grouped, joined, of_any_node, throughout


def by_time(events: Any, count: int) -> list[Any]:
    """Stretches with equal shares of the watched time. Sites share the cuts."""
    _, opens, closes = of_any_node(events._spans, events.durations)
    if events.n_trials > 1:
        opens, closes = opens.min(keepdims=True), closes.max(keepdims=True)
    so_far = np.cumsum(closes - opens)
    shares = so_far[-1] * np.arange(1, count) / count
    cuts = (closes - so_far)[np.searchsorted(so_far, shares)] + shares
    if events.resolution is not None:  # a cut inside an event's tick moves to the tick's end
        times = np.concatenate([[-np.inf], np.sort(events.elapsed), [np.inf]])
        after = np.searchsorted(times, cuts)
        cuts = np.clip(times[after - 1] + events.resolution, cuts, times[after])
    return [_between(events, *ends) for ends in pairwise([0.0, *cuts, np.inf])]


def _between(events: Any, first: float, last: float) -> Any:
    durations = np.minimum(events.durations, last)
    groups, stretches = _watched(events)
    spans = grouped(
        groups, [(trial, np.maximum(opens, first), closes) for trial, opens, closes in stretches], durations
    )
    kept, ends = events.elapsed < last, np.minimum(events._ends, events.starts + last)
    given = events.given | (events.elapsed < first)
    return events._subset(kept, given=given[kept], durations=durations, _ends=ends, _spans=spans)


def by_trial(events: Any, count: int) -> list[Any]:
    """Runs of whole trials, in the order of their starts and else of their names."""
    if count > events.n_trials:
        raise ValueError(f"Trials are kept whole, and {events.n_trials} cannot fill {count} windows. Ask for fewer.")
    groups, stretches = _watched(events)

    def part(trials: np.ndarray) -> Any:
        codes = np.full(events.n_trials, -1)
        codes[trials] = np.arange(trials.size)
        own = [(codes[k][codes[k] >= 0], a[codes[k] >= 0], b[codes[k] >= 0]) for k, a, b in stretches]
        kept = codes[events.trials] >= 0
        return events._subset(
            kept,
            trials=codes[events.trials[kept]],
            trial_names=tuple(events.trial_names[trial] for trial in trials),
            _spans=grouped(groups, own, events.durations[trials]),
            **{key: vars(events)[key][trials] for key in ("starts", "_ends", "durations")},
        )

    return [part(np.sort(each)) for each in np.array_split(np.argsort(events.starts, kind="stable"), count)]


def as_trials(recordings: Sequence[Any], names: Sequence[Label]) -> Any:
    """Without their given pasts, on these nodes. One that a recording lacks is not watched in its trials.

    The recordings have the same mark columns, or none. A baseline's clock reads as it did in each.
    """
    codes, parts, first = {str(name): code for code, name in enumerate(names)}, [], 0
    watched: list[list[Stretches]] = [[] for _ in names]
    for events in recordings:
        trial, opens, _ = of_any_node(events._spans, events.durations)
        skipped = events.durations.copy()
        np.minimum.at(skipped, trial, opens)
        places, (groups, stretches) = np.array([codes[str(name)] for name in events.names]), _watched(events)
        for place, (trial, *ends) in zip(places, map(stretches.__getitem__, groups), strict=True):
            watched[place].append((trial + first, ends[0] - skipped[trial], ends[1] - skipped[trial]))
        elapsed = events.elapsed - skipped[events.trials]
        each = {"elapsed": elapsed, "nodes": places[events.nodes], "trials": events.trials + first}
        each |= {key: vars(events)[key] for key in ("times", "given", "marks") if vars(events)[key] is not None}
        windows = {"starts": events.starts + skipped, "_ends": events._ends, "durations": events.durations - skipped}
        began = events.starts - events._origins
        parts.append({key: values[elapsed >= 0] for key, values in each.items()} | windows | {"_began": began})
        first += events.n_trials
    state = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return recordings[0]._with(
        **state | {"_began": tuple(enumerate(state["_began"].tolist()))},
        names=tuple(names),
        trial_names=tuple(range(first)),
        has_trials=True,
        _spans=grouped(np.arange(len(names)), [*map(joined, watched)], state["durations"]),
    )


def _watched(events: Any) -> tuple[np.ndarray, list[Stretches]]:
    """Each node's group, and each group's spans, even if all were watched throughout."""
    spans: Spans | None = events._spans
    if spans is None:
        return np.zeros(events.n_nodes, np.int64), [throughout(events.durations)]
    return spans.group, spans.each()
