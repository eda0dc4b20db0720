"""Slips in times and labels that would otherwise be read as events or as nodes."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.findings import Finding, warn

_FIRST_STAMP = 1e8  # seconds since 1970, in 1973
_FEWEST_FILLED = 5
_FEWEST_WAITS = 50
_FINER = {1: "seconds and milliseconds, or milliseconds and microseconds", 2: "seconds and microseconds"}


def check_one_unit(times: np.ndarray) -> None:
    """Refuse stamps since 1970 that come in two units. Other times that look so get a warning."""
    if found := change_of_unit(times):
        text, sure = found
        if sure:
            raise ValueError(text)
        warn(text, AccuracyWarning)


def change_of_unit(times: np.ndarray) -> tuple[str, bool] | None:
    """Describe a leap by a power of 1,000 that the times would close if it were undone, and say if it is sure."""
    times = times[times > 0].astype(np.float64)
    octaves = np.frexp(times)[1] + 1100
    used = np.flatnonzero(np.bincount(octaves))
    for octave in used[:-1][np.diff(used) >= 8]:
        low, high = times[octaves <= octave], times[octaves > octave]
        power = min((np.log10(high.min()) - np.log10(low.max())) / 3, 3.4)
        factor, miss = 1000 ** round(power), 1000 ** abs(power - round(power))
        sure = times.size >= 4 and low.min() > max(_FIRST_STAMP, low.max() / 3) and miss < 2
        if sure or (min(low.size, high.size) >= 10 and miss < 1.1):
            return (
                f"The unit changes among the times: {low.size:,} are up to {low.max():.13g}, and {high.size:,} are "
                f"from {high.min():.16g}, about {factor:,} times as large, as with "
                f"{_FINER.get(round(power), 'seconds and nanoseconds')}. Divide the larger ones by {factor:,}."
            ), sure
    return None


def check_padding(trains: Sequence[tuple[Any, np.ndarray]]) -> None:
    """Refuse trains, each with its node, that were filled up to one length with zeros, negative numbers or NaN."""
    lengths = Counter(len(times) for _, times in trains)
    for node, times in trains:
        if lengths[len(times)] > 1 and times.dtype.kind in "iuf" and (found := _padding(times)):
            fill, count = found
            kept = "~np.isnan(row)" if np.isnan(fill) else f"row != {fill:g}"
            text = (
                f"The times of node {node!r} look padded to one length: {fill:g} fills {count:,} of their places. "
                f"Padding is not events, so remove it, as in [row[{kept}] for row in rows]. If these are events, "
                "pass flat arrays to Events(times, nodes)."
            )
            if not fill > 0:
                raise ValueError(text)
            warn(text, AccuracyWarning)
            return


def check_filled_rows(times: np.ndarray, owners: np.ndarray) -> None:
    """Warn of padding that was flattened. `owners` tells each event's node and trial."""
    fill = times.min(initial=1)
    if fill > 0 or (filled := times == fill).sum() < _FEWEST_FILLED:
        return
    repeats = filled.sum() - np.unique(owners[filled]).size
    if repeats >= _FEWEST_FILLED:
        rest = owners[~filled] + 1j * times[~filled]
        if repeats > 3 * (rest.size - np.unique(rest).size) and np.unique(times).size > rest.size / 2:
            warn(
                f"{filled.sum():,} events are at time {fill:g}, mostly as repeats within a node, while other times "
                "hardly repeat. If that is padding or stands for a missing time, remove those rows. If they are "
                "events that set the others off, mark them with given=.",
                AccuracyWarning,
            )


def waits_for_times(times: np.ndarray, owners: np.ndarray) -> tuple[Finding, ...]:
    """Waits crowd towards zero, as a cascade's times do, but they come in no order. `owners` is as above."""
    if times.size < _FEWEST_WAITS or times.min() < 0:
        return ()
    middle, top = np.quantile(times[:: max(times.size // 10_000, 1)], [0.5, 0.99])
    if times.min() > middle / 2 or middle > top / 4:
        return ()
    order = np.argsort(owners, kind="stable")
    steps = np.diff(times[order])[np.diff(owners[order]) == 0]
    if min((steps < 0).sum(), (steps > 0).sum()) < 0.2 * max(steps.size, _FEWEST_WAITS):
        return ()
    text = (
        f"The times look like waits since the previous event: they come in no order, and half are under {middle:.3g} "
        f"while they reach {times.max():.3g}. If so, the edges are meaningless, and you should pass their cumulative "
        "sums within each trial. If they are times, sort the rows to silence this."
    )
    return (Finding("waits", text),)


def check_orientation(rows: Any) -> None:
    """Warn of a tall matrix whose times rise down the columns, while a row is read as a node."""
    if not isinstance(rows, np.ndarray) or rows.ndim != 2 or rows.dtype.kind not in "iuf" or len(rows) <= rows.shape[1]:
        return
    rising = [own.size >= 20 and (np.diff(own) >= 0).all() for column in rows.T for own in [column[column > 0]]]
    if sum(rising) >= len(rising) / 2 > 0:
        warn(
            f"Each of the matrix's {len(rows):,} rows is read as a node, but its times rise down the columns. If a "
            "column is a node, pass its transpose. If a row is an event, pass the columns to Events(times, nodes).",
            AccuracyWarning,
        )


def check_order(times: Any, **others: Any) -> None:
    """Warn of Series that hold the same rows as the times in another order, since they are paired by position."""
    for what, other in others.items():
        if isinstance(times, pd.Series) and isinstance(other, pd.Series | pd.DataFrame):
            own, theirs = times.index, other.index
            if not own.equals(theirs) and own.is_unique and len(own) == len(theirs) and own.isin(theirs).all():
                warn(
                    f"times and {what} have the same index in another order, and are paired by position. Pass "
                    f"{what}.loc[times.index] to pair them by index, or {what}.to_numpy() if this is meant.",
                    AccuracyWarning,
                )


def _padding(times: np.ndarray) -> tuple[float, int] | None:
    """A value at one end that breaks the order of the rest, or that repeats while nothing else does."""
    for row, trails in ((times, True), (times[::-1], False)):
        same = np.isnan(row) if np.isnan(row[-1]) else row == row[-1]
        count = len(row) if same.all() else int(np.argmin(same[::-1]))
        fill, rest = float(row[-1]), row[: len(row) - count].astype(np.float64)
        if np.isnan(fill) or (not rest.size and count >= 3 and fill <= 0):
            return fill, count
        if trails and rest.size >= 2 and fill <= min(0, rest[0]) and (np.diff(rest) >= 0).all() and rest[-1] > fill:
            return fill, count
        if count >= 3 and rest.size >= 3 and np.unique(rest).size == rest.size:
            return fill, count
    return None


def check_spellings(labels: Sequence[Any], codes: np.ndarray, what: str) -> None:
    """Warn of labels that differ only in letter case, Unicode form, accents, spacing, a full stop or leading zeros."""
    alike = defaultdict(list)
    for code, label in enumerate(labels):
        alike[_gist(str(label))].append(code)
    if groups := [group for group in alike.values() if len(group) > 1]:
        counts = np.bincount(codes, minlength=len(labels))
        shown = "; ".join(" and ".join(f"{labels[k]!a} ({counts[k]:,})" for k in group) for group in groups[:4])
        remedy = " If they are different nodes, list them in names=." * (what == "nodes")
        warn(
            f"Some {what} differ only in spelling (such as letter case or Unicode form), and were kept apart. "
            f"With their events, they are {shown}. If they are the same, spell them alike.{remedy}",
            AccuracyWarning,
        )


def _gist(label: str) -> str:
    with suppress(UnicodeError):  # UTF-8 that was once read as cp1252
        label = label.encode("cp1252").decode()
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label).casefold())
    text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf").strip().rstrip(".")
    text = re.sub(r"(?<=\w)[-_\s\u2010-\u2015]+(?=\w)", " ", text.replace("\u2019", "'"))
    return text.lstrip("0") or "0" if text.isdigit() else text
