"""From the arguments of `Events` to its attributes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.clock import Clock, read_clock
from bayes_hawkes.data.conversions import as_ticks, tick_length
from bayes_hawkes.data.findings import noted, warn
from bayes_hawkes.data.labels import Coded, Codes, Label, encode_nodes
from bayes_hawkes.data.marks import read_marks
from bayes_hawkes.data.observation import Spans, around, grouped, throughout
from bayes_hawkes.data.readers.given import read_given
from bayes_hawkes.data.readers.neighbours import read_links
from bayes_hawkes.data.readers.spans import Rows, match, read_rows
from bayes_hawkes.data.slips import check_filled_rows, check_one_unit, check_order, check_spellings, waits_for_times
from bayes_hawkes.data.unequal import unequal_warning
from bayes_hawkes.data.windows import Bounds, check_windows, encode_trials, is_own, per_trial, resolve_windows, since


def build(
    times: Any, nodes: Any, trials: Any, marks: Any, names: Any, bounds: dict[str, Any], observation: dict[str, Any]
) -> dict[str, Any]:
    """Validate the arguments. `bounds` has start and end, and `observation` has the arguments from `observed` on."""
    clock = read_clock(times)
    ticks, size = clock.ticks, len(clock.ticks)
    rows = None if observation["observed"] is None else read_rows(observation["observed"], clock)
    tick = 0 if observation["resolution"] is None else tick_length(clock, observation["resolution"], "resolution")
    node_codes, node_names = encode_nodes(nodes, names, size)
    listed = [] if rows is None else [label for label in rows.trials if label is not None]
    trial_codes, trial_names = encode_trials(trials, size, bounds["start"], bounds["end"], listed)
    if names is None and not isinstance(nodes, Coded):
        check_spellings(node_names, node_codes, "nodes")
    if not isinstance(trials, Coded):
        check_spellings(trial_names, trial_codes, "trials")
    if clock.kind == "number":
        check_one_unit(ticks)
    mark_values, mark_names = read_marks(marks, size)
    given = read_given(observation["given"], getattr(times, "index", None), ticks, trial_codes)
    check_order(times, nodes=nodes, trials=trials, marks=marks)
    owners = trial_codes * len(node_names) + node_codes
    if clock.kind == "number" and not tick:
        check_filled_rows(ticks[~given], owners[~given])

    asked = [_bound(clock, bounds[what], trial_names, what) for what in ("start", "end")]
    watched_from, ends = _windows(ticks, trial_codes, trial_names, asked, rows)
    history = (since(ticks, trial_codes, watched_from) < 0) & (given | (rows is not None))
    starts = _widened(watched_from, ticks[history], trial_codes[history], min)
    covering = _widened(ends, ticks + tick, trial_codes, max) if tick else ends
    check_windows(ticks, trial_codes, trial_names, watched_from, ends, clock.scale, history, bool(tick))
    # A tick that sticks out only by rounding leaves the end alone.
    ends = [new if new - old > 1e-6 * tick else old for old, new in zip(ends, covering, strict=True)]
    every = np.arange(len(ends))
    durations = since(np.array(ends), every, starts) / clock.scale
    elapsed = np.minimum(since(ticks, trial_codes, starts) / clock.scale, durations[trial_codes])

    spans = None
    if rows is not None or history.any():
        earliest = since(np.array(watched_from), every, starts) / clock.scale
        spans = _spans(rows, node_names, trial_names, starts, earliest, durations, clock.scale)
    if spans is not None:
        # The middle of an event's tick decides whether it was watched.
        given = given | np.isnan(around(spans, node_codes, trial_codes, elapsed + tick / clock.scale / 2)[0])
    if given.all():
        raise ValueError(
            "Every event is given or outside the observed spans, so none is left to explain. Check given=, and "
            "that observed= is on the clock of the times."
        )
    links = None if observation["neighbours"] is None else read_links(observation["neighbours"], trial_names)
    if links is not None and len({*zip(starts, ends, strict=True)}) > 1:
        raise ValueError(
            "Sites with neighbours= share one clock and one window, and these trials have their own. Give one start= "
            "and one end=, and say with observed= when each was watched."
        )
    for side, used in (("start", starts), ("end", ends)):
        if bounds[side] is None and rows is None and links is None and len(set(used)) == 1 < len(used):
            order = np.lexsort((elapsed, trial_codes))
            if text := unequal_warning(elapsed[order], trial_codes[order], durations, side):
                warn(text, AccuracyWarning)
    return {
        "times": ticks / clock.scale,
        "elapsed": elapsed,
        "nodes": node_codes,
        "trials": trial_codes,
        "marks": mark_values,
        "given": given,
        "mark_names": mark_names,
        "names": node_names,
        "trial_names": trial_names,
        "has_trials": trials is not None,
        "starts": np.array(starts, dtype=np.float64) / clock.scale,
        "durations": durations,
        "resolution": tick / clock.scale or None,
        "_ends": np.array(ends, dtype=np.float64) / clock.scale,
        "_spans": spans,
        "_links": links,
        "_findings": (*noted(), *waits_for_times(ticks / clock.scale, owners)),
        "_clock": replace(clock, ticks=ticks[:0].copy()),
    }


def _bound(clock: Clock, bound: Any, names: tuple[Label, ...], what: str) -> Bounds | str | None:
    if bound is None or is_own(bound, what):
        return bound
    if hasattr(bound, "rescale"):
        return per_trial(np.reshape(as_ticks(clock, bound.reshape(-1), what), bound.shape).tolist(), names, what)
    values = per_trial(bound, names, what)
    if clock.kind == "number" and clock.seconds_per_unit and np.asarray(values).dtype.kind not in "iuf":
        return as_ticks(clock, values, what)
    return [clock.bound(value, what) for value in values]


def _windows(
    ticks: np.ndarray, trials: Codes, names: tuple[Label, ...], asked: list[Any], rows: Rows | None
) -> tuple[Bounds, Bounds]:
    """Fill in the bounds that were left out, so that they cover the events and the observed spans."""
    if rows is None:
        return resolve_windows(ticks, trials, names, *asked)
    owner, edges = np.tile(match(rows.trials, names, "trial"), 2), np.array(rows.starts + rows.ends)
    if (owner >= 0).any() and not any(isinstance(bound, str) for bound in asked):
        ticks, trials = np.append(ticks, edges[owner >= 0]), np.append(trials, owner[owner >= 0])
    starts, ends = resolve_windows(ticks, trials, names, *asked)
    # Spans without a trial are only clipped to windows that are the trials' own.
    if len(set(starts)) == 1:
        starts = [min(starts[0], *rows.starts)] * len(names) if asked[0] is None else starts
        ends = [max(*ends, *rows.ends)] * len(names) if asked[1] is None else ends
    return starts, ends


def _widened(bounds: Bounds, ticks: np.ndarray, trials: Codes, extreme: Any) -> Bounds:
    """Move starts (`min`) or ends (`max`) to cover these ticks. A shared bound stays shared."""
    found = pd.Series(ticks).groupby(trials).agg(extreme.__name__).to_dict()
    moved = [extreme(bound, found.get(trial, bound)) for trial, bound in enumerate(bounds)]
    return [extreme(moved)] * len(moved) if len(set(bounds)) == 1 else moved


def _spans(
    rows: Rows | None,
    names: tuple[Label, ...],
    trial_names: tuple[Label, ...],
    starts: Bounds,
    earliest: np.ndarray,
    durations: np.ndarray,
    scale: float,
) -> Spans | None:
    """Give each node's spans. Nothing is watched before `earliest`, which is where the user's window starts."""
    if rows is None:
        return grouped(np.zeros(len(names), np.int64), [(throughout(durations)[0], earliest, durations)], durations)
    node, trial = match(rows.nodes, names, "node"), match(rows.trials, trial_names, "trial")
    own, common = np.flatnonzero(trial >= 0), np.flatnonzero(trial < 0)
    row = np.append(own, np.repeat(common, len(starts)))
    trial = np.append(trial[own], np.tile(np.arange(len(starts)), len(common)))
    opens, closes = (since(np.array(edges)[row], trial, starts) / scale for edges in (rows.starts, rows.ends))
    opens = np.maximum(opens, earliest[trial])
    by_node = pd.Series(row).groupby(node[row]).indices
    for_all = by_node.pop(-1, row[:0])
    picks = [for_all, *(np.append(for_all, index) for index in by_node.values())]
    group = np.zeros(len(names), dtype=np.int64)
    group[list(by_node)] = 1 + np.arange(len(by_node))
    return grouped(group, [(trial[index], opens[index], closes[index]) for index in picks], durations)
