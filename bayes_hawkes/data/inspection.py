"""One look at the events, shared by every method. What it finds is mended where the right reading is clear.

Findings travel with the mended events to the result. Whatever then reads events for that result mends them alike.
"""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.findings import Finding
from bayes_hawkes.data.grids import NOISE, is_on_grid, node_ticks
from bayes_hawkes.data.labels import counted, preview
from bayes_hawkes.data.observation import grouped, holding, throughout, without
from bayes_hawkes.data.overlaps import repeated_stretches
from bayes_hawkes.data.timeline import Timeline

_FEWEST_REPEATS, _LEAST_SHARE = 5, 0.01  # of a node's events. Fewer repeats move no estimate
_BEYOND_CHANCE = 10.0  # times the ties that a node's clock and bursts explain
_FEWEST_VALUES = 10  # of a mark, which is else a category
_NINES = re.compile(r"-?9+(\.9+)?")


def inspected(timeline: Timeline, *, marks: bool) -> tuple[Events, Float[np.ndarray, " node"]]:
    """The mended events, and each node's tick. Their `marks` are looked at only if the method may use them."""
    events = timeline.events
    if events.resolution is not None:  # rows that repeat are then counts
        ticks = np.array(events._node_ticks)
    else:
        ticks = node_ticks(timeline)
        events = without_repeats(events, np.where(_repeats(timeline, ticks), NOISE * ticks, -1.0), ticks)
    events = _without_overlap(events)
    return _without_placeholders(events) if marks else events, ticks


def on_clock(events: Events, ticks: Float[np.ndarray, " node"], treatment: str = "") -> Events:
    """The events with their clock stated, as `resolution=` does. The `treatment` ends the finding's text."""
    used = ticks[events.counts > 0]
    coarsest = events._clock.lag(used.max(), 3)
    text = f"Times are rounded to {coarsest}, and the method has allowed for that."
    if used.min() < used.max() / 1.5:
        coarse = [name for name, tick in zip(events.names, ticks, strict=True) if tick > 1.5 * used.min()]
        text = f"The times of {preview(coarse)} are rounded, to up to {coarsest}. The method has allowed for that."
    finding = Finding("clock", text + treatment, events.names, tuple(ticks.tolist()))
    return _noting(events, finding, resolution=float(used.max()))


def mended_alike(events: Events, findings: Sequence[Finding]) -> tuple[Events, Int[np.ndarray, " event"]]:
    """Other events, or the same again, mended as these findings say; and the rows that are left."""
    found, rows = {each.kind: each for each in findings}, np.arange(len(events))
    if not len(events):
        return events, rows
    if "repeats" in found and events.resolution is None:
        lags, ticks = np.array(found["repeats"].by_name(events.names, -1.0)), node_ticks(Timeline(events))
        rows = np.flatnonzero(~_repeated_rows(events, lags, ticks)[0])
        events = without_repeats(events, lags, ticks)
    if "overlap" in found:
        events = _without_overlap(events)
    if "placeholder" in found:
        events = _without_placeholders(events, found["placeholder"])
    if "clock" in found and events.resolution is None:
        timeline, known = Timeline(events), found["clock"].by_name(events.names)
        ticks = np.array([tick * (tick > 0 and is_on_grid(timeline, node, tick)) for node, tick in enumerate(known)])
        events = on_clock(events, ticks) if ticks @ events.counts else events
    return events, rows


def _noting(events: Events, finding: Finding, kept: np.ndarray | slice = slice(None), **changes: object) -> Events:
    others = (each for each in events._findings if each.kind != finding.kind)
    return events._subset(kept, _findings=(*others, finding), **changes)


def own_gaps(events: Events) -> tuple[Float[np.ndarray, " event"], Int[np.ndarray, " event"]]:
    """Each event's time since the last of its node and trial, or infinity; and that one's row."""
    order = np.argsort(events.nodes.astype(np.min_scalar_type(events.n_nodes)), kind="stable")
    follows = (np.diff(events.nodes[order]) == 0) & (np.diff(events.trials[order]) == 0)
    gaps, before = np.full(len(events), np.inf), np.arange(len(events))
    gaps[order[1:][follows]], before[order[1:]] = np.diff(events.elapsed[order])[follows], order[:-1]
    return gaps, before


def _repeats(timeline: Timeline, ticks: np.ndarray) -> Bool[np.ndarray, " node"]:
    """The nodes with far more ties than their clock explains, given their rates and their gaps of a few ticks."""
    events, gaps = timeline.events, own_gaps(timeline.events)[0]
    ties, near = (np.bincount(events.nodes, gaps <= (k * ticks)[events.nodes], events.n_nodes) for k in (NOISE, 3.5))
    distinct = events.counts - ties
    chance = (near - ties) / 3 + distinct * np.minimum(ticks * distinct / max(events.durations.sum(), 1e-300), 1.0) / 2
    enough = ties >= np.maximum(_FEWEST_REPEATS, _LEAST_SHARE * events.counts)
    sparse = ticks * distinct < events.durations.sum() / 2  # else nearly every tick has events, however many they are
    return enough & ((ties > _BEYOND_CHANCE * chance) & sparse | (_copies(events) > 1))


def _copies(events: Events) -> int:
    """How many times over all the rows are there, as when a file was joined to itself."""
    new = np.flatnonzero((np.diff(events.elapsed) != 0) | (np.diff(events.nodes) != 0) | (np.diff(events.trials) != 0))
    return int(np.gcd.reduce(np.append(new + 1, len(events)))) if new.size >= 4 * _FEWEST_REPEATS else 1


def _repeated_rows(events: Events, lags: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that repeat the row before in all columns, and those that differ from it only in their marks."""
    if ticks.any() and (copies := _copies(events)) > 1:  # the ties that are left may be the clock's
        return np.arange(len(events)) % copies > 0, np.zeros(len(events), bool)
    gaps, before = own_gaps(events)
    repeats = gaps <= lags[events.nodes]
    differs = np.zeros_like(repeats) if events.marks is None else (events.marks != events.marks[before]).any(axis=1)
    return repeats & ~differs & (events.given == events.given[before]), repeats & differs & ~events.given


def without_repeats(events: Events, lags: Float[np.ndarray, " node"], ticks: np.ndarray) -> Events:
    """Without the events that come within these lags after one of the same node. A negative lag keeps all."""
    if lags.max() < 0:
        return events
    dropped, marked = _repeated_rows(events, lags, ticks)
    if not (count := int((dropped | marked).sum())):
        return events
    nodes, doublets = np.flatnonzero(lags >= 0), (lags > ticks).any()
    names = tuple(events.names[node] for node in nodes)
    when, harm = "at once", "make false edges"
    if doublets:
        when, harm = f"within {events._clock.lag(lags.max())}", "hide slower edges"
    text = (
        f"{count:,} of the {len(events):,} events repeat one of the same node {when} (nodes {preview(names)}). That "
        f"would {harm}, so each run of repeats was counted as one event."
    )
    text += " Those with marks of their own still act on others." * bool(marked.any())
    text += ' To model them, pass "auto" as the model.' if doublets else " If they are counts, give resolution=."
    finding = Finding("repeats", text, names, tuple(lags[nodes].tolist()))
    return _noting(events, finding, ~dropped, given=(events.given | marked)[~dropped])


def _without_overlap(events: Events) -> Events:
    """The later trial is not watched meanwhile. Its events there are given, and so are still the past of the rest."""
    twice = repeated_stretches(events)
    if not twice[0].size:
        return events
    spans, durations = events._spans, events.durations
    groups = np.zeros(events.n_nodes, np.int64) if spans is None else spans.group
    left = [without(each, twice, durations) for each in ([throughout(durations)] if spans is None else spans.each())]
    repeats, lengths = holding(twice, events.trials, events.elapsed) >= 0, np.bincount(twice[0], twice[2] - twice[1])
    names = tuple(events.trial_names[trial] for trial in np.flatnonzero(lengths))
    text = (
        f"The trials overlap: {repeats.sum():,} events in {counted(len(names), 'trial')} repeat an earlier trial's. "
        "Counted twice they would make false edges, so each was counted once. Cut the trials without overlap."
    )
    finding = Finding("overlap", text, names, tuple(lengths[lengths > 0].tolist()))
    return _noting(events, finding, given=events.given | repeats, _spans=grouped(groups, left, durations))


def _without_placeholders(events: Events, known: Finding | None = None) -> Events:
    """A run of nines that stands apart means a missing value, and gets the median. Other such values are only named."""
    if events.marks is None:
        return events
    marks, names, values, texts = events.marks.copy(), list[str](), list[float](), []
    for name, column in zip(events.mark_names, marks.T, strict=True):
        listed = () if known is None else zip(known.labels, known.values, strict=True)
        for value in {*_far_apart(column), *(value for label, value in listed if label == name)}:
            missing, sure = column == value, bool(_NINES.fullmatch(f"{value:.7g}"))
            if not missing.any() or missing.all() or not (sure or missing.sum() >= _FEWEST_REPEATS):
                continue
            names, values = [*names, name], [*values, value]
            found = (
                f"The mark {name!r} is {value:g} for {counted(int(missing.sum()), 'event')}, far from its other values."
            )
            if sure:
                column[missing] = np.median(column[~missing])
                texts.append(f"{found} That was taken for a missing value, and replaced by the median.")
            else:
                texts.append(f"{found} If that stands for a missing value, fill those in or remove them.")
    finding = Finding("placeholder", " ".join(texts), tuple(names), tuple(values))
    return _noting(events, finding, marks=marks) if texts else events


def _far_apart(column: np.ndarray) -> list[float]:
    """Up to two values at each end that lie further from the others than those do from each other."""
    values = np.unique(column)
    if values.size < _FEWEST_VALUES:
        return []
    inner, ends = values[2:-2], values[[0, 1, -2, -1]]
    beyond = np.maximum(inner[0] - ends, ends - inner[-1]) > np.ptp(inner)
    return ends[beyond | ((ends <= -9) & (inner[0] >= 0))].tolist()
