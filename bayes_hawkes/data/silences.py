"""Stretches in which no node has an event, for far longer than the other gaps can explain."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.calendar import as_dates
from bayes_hawkes.data.observation import Spans, Stretches, as_frame, holding, of_any_node, throughout
from bayes_hawkes.data.slips import change_of_unit

_FALSE_ALARMS = 1e-4
_TAIL = 50  # gaps from which the tail below a candidate is judged
_LONG = 25  # mean gaps
_FEWEST_EVENTS = 50  # of a trial whose ends are judged
_SHOWN = 4


def silences(events: Any) -> pd.DataFrame:
    """Give the `start` and `end` of each silence of some `Events`, and its `trial` if there are trials."""
    trial, before, after = _silences(events)
    starts = np.where(before < 0, events.starts[trial], events.times[before] + (events.resolution or 0))
    frame = pd.DataFrame({"start": starts, "end": np.where(after < 0, events._ends[trial], events.times[after])})
    return frame.assign(trial=pd.Index(events.trial_names)[trial]) if events.has_trials else frame


def active_spans(events: Any) -> pd.DataFrame:
    """Give the watched spans without the silences."""
    (trial, before, after), durations = _silences(events), events.durations
    trials, opens, closes = throughout(durations)
    spans = events._spans or Spans(np.zeros(events.n_nodes, np.int64), (trials,), (opens,), (closes,))
    begins = trial + 1j * np.where(before < 0, 0.0, events.elapsed[before] + (events.resolution or 0))
    stops = trial + 1j * np.where(after < 0, durations[trial], events.elapsed[after])

    def without_silences(own: Stretches) -> Stretches:
        opens, closes = np.append(own[0] + 1j * own[1], stops), np.append(own[0] + 1j * own[2], begins)
        edges = np.unique(np.append(opens, closes))
        middle = (edges[:-1] + edges[1:]) / 2
        trials = edges[:-1].real.astype(np.int64)
        kept = (np.diff(edges.real) == 0) & (holding(own, trials, middle.imag) >= 0)
        kept &= holding((trial, begins.imag, stops.imag), trials, middle.imag) < 0
        return trials[kept], edges.imag[:-1][kept], edges.imag[1:][kept]

    frame = as_frame(Spans(spans.group, *zip(*map(without_silences, spans.each()), strict=True)), vars(events))
    return frame.dropna(axis=1, how="all")


def silence_warning(events: Any) -> str | None:
    """Give the text of a warning that lists the silences, or None if there are none."""
    if change := change_of_unit(events.times):
        return change[0]
    _, before, after = _silences(events)
    if not before.size:
        return None
    at_an_end, before = (np.minimum(before, after) < 0).any(), before[np.minimum(before, after) >= 0]
    quiet, active = silences(events), active_spans(events)
    quiet = quiet.assign(**{end: as_dates(events._clock, quiet[end].to_numpy()) for end in ("start", "end")})
    text = (
        f"No node has an event in {len(quiet)} stretch{'es' * (len(quiet) > 1)} far longer than the other gaps "
        f"can explain: {_pairs(quiet)}. Such silences count as watched, which makes false edges. "
    )
    # An event is alone if a silence or its trial's edge lies on either side of it.
    cuts = np.unique(np.concatenate([[-1], before, np.flatnonzero(np.diff(events.trials)), [len(events) - 1]]))
    lone = cuts[1:][np.diff(cuts) == 1]
    lone = lone[np.isin(lone, before) | np.isin(lone - 1, before)]
    if lone.size:
        times = ", ".join(map(str, as_dates(events._clock, events.times[lone[:_SHOWN]])))
        text += f"The event at {times} is far from all others: if its time is mistyped, correct or remove it. "
    if at_an_end:
        text += "The window reaches far beyond the events: check start= and end=, and that they are in the same unit. "
    text += "If nothing was recorded then, build the events again with observed=events.active_spans()"
    return f"{text}, which is observed={_pairs(active)}." if active.shape[1] == 2 else f"{text}."


def _pairs(frame: pd.DataFrame) -> str:
    pairs = [f"({row.start}, {row.end})" for row in frame.head(_SHOWN).itertuples()]
    return f"[{', '.join(pairs + ['...'] * (len(frame) > _SHOWN))}]"


def _silences(events: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each silence's trial, and the index of the event before it and after it; -1 is an end of the window."""
    watched, trials = _watched_clock(events, events.trials, events.elapsed), events.trials
    gaps = np.where(np.diff(trials) == 0, np.diff(watched), 0)
    shortest = _shortest_silence(gaps[gaps > 0])
    found: list[tuple[Any, ...]] = [(trials[index], index, index + 1) for index in np.flatnonzero(gaps >= shortest)]
    usual = gaps[(gaps > 0) & (gaps < shortest)]
    # The ends of windows are judged one by one. A short sequence, or a cascade from a given event, may well die out.
    for trial in np.flatnonzero(np.bincount(trials, minlength=events.n_trials) >= _FEWEST_EVENTS):
        first, last = np.searchsorted(trials, [trial, trial + 1]) - [0, 1]
        opens, closes = _watched_clock(events, np.full(2, trial), np.array([0.0, events.durations[trial]]))
        ends = [(watched[first] - opens, -1, first), (closes - watched[last], last, -1)]
        for gap, before, after in ends[: 1 if events.given[first] and events._spans is None else 2]:
            if usual.size and gap > _LONG * usual.mean() and _is_beyond(gap, usual):
                found.append((trial, before, after))
    table = np.array(sorted(found), dtype=np.int64).reshape(-1, 3)
    return table[:, 0], table[:, 1], table[:, 2]


def _is_beyond(gap: float, others: np.ndarray) -> bool:
    """Whether one gap, named beforehand, is too long even for a power law through the tail of the others."""
    tail = min(_TAIL, others.size // 5)
    top = np.sort(others)[-tail - 1 :]
    if not tail or gap <= 2 * top[-1]:
        return False
    steps = max(np.log(top[1:] / top[0]).sum(), 1e-9)
    return bool(tail / others.size * (1 + np.log(gap / top[0]) / steps) ** -tail < _FALSE_ALARMS)


def _watched_clock(events: Any, trials: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """A clock that stops while no node is watched."""
    if events._spans is None:
        return elapsed
    trial, opens, closes = of_any_node(events._spans, events.durations)
    lengths = np.append(closes - opens, 0)
    index = np.searchsorted(trial + 1j * opens, trials + 1j * elapsed, side="right") - 1
    inside = np.clip(elapsed - np.append(opens, 0)[index], 0, lengths[index])
    inside = np.where(np.append(trial, -1)[index] == trials, inside, lengths[index])
    return np.append((np.cumsum(lengths) - lengths)[:-1], 0)[index] + inside


def _shortest_silence(gaps: np.ndarray) -> float:
    """Find the k longest gaps that stand apart from the rest, and give the shortest of them.

    Under a power-law tail, k log(gap k / gap k+1) is exponential, with the same mean for every k, and lighter tails
    make it smaller at the top. So a step is judged against the steps below it (Renyi's representation).
    """
    size = gaps.size
    if size < 15:
        return np.inf
    tail, most = min(_TAIL, max(size // 5, 8)), size // 4
    top = np.sort(np.partition(gaps, size - most - tail - 1)[size - most - tail - 1 :])[::-1]
    sums, total = np.cumsum(top), gaps.sum()
    for k in np.flatnonzero(top[:most] >= 2 * top[1 : most + 1])[::-1] + 1:
        step = k * np.log(top[k - 1] / top[k])
        usual = np.log(top[k : k + tail] / top[k + tail]).mean()
        apart = tail * np.log1p(step / (tail * max(usual, 1e-9))) > -np.log(_FALSE_ALARMS)
        long = top[k - 1] > _LONG * (total - sums[k - 1]) / (size - k)
        # The waits between tight bursts stand apart too, but they are many, and spread as exponentials are.
        alike = (1 - min(top[k - 1] * k / sums[k - 1], 1)) ** (k - 1) < _FALSE_ALARMS
        if apart and long and (alike or k == 1 or size >= 100 * k):
            return float(top[k - 1])
    return np.inf
