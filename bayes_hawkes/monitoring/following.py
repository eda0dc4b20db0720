"""From the lines of a growing CSV file to a monitor's alerts."""

import io
import itertools
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.events import Events
from bayes_hawkes.monitoring.arrivals import places, slack
from bayes_hawkes.monitoring.monitor import Monitor
from bayes_hawkes.results.base import Result

_PAUSE = 0.2  # seconds between looks at a file
_BYTES = 2**20  # read at once


def tables(path: Path | None, follow: bool, encoding: str) -> Iterator[pd.DataFrame]:
    """The whole lines that have come, as text under the header's names. An empty table says that there were none.

    None is the standard input. A file that is replaced or cut short, as when logs rotate, is read from its start.
    """
    while True:
        with open(sys.stdin.fileno() if path is None else path, "rb", buffering=0, closefd=path is not None) as file:
            header, rest, ended = b"", b"", False
            while not ended:
                data = file.read(_BYTES)
                ended = not data and (path is None or not follow or _replaced(path, file))
                lines, _, rest = (rest + data + b"\n" * ended).rpartition(b"\n")
                if not header:
                    header, _, lines = lines.lstrip().partition(b"\n")
                if lines.strip():
                    text = (header + b"\n" + lines).decode(encoding).removeprefix("\ufeff")
                    delimiter = max(",;\t", key=text.partition("\n")[0].count)
                    # With the header as a row, a line with too many cells is an error, and cannot shift the columns.
                    table = pd.read_csv(io.StringIO(text), sep=delimiter, header=None, dtype=str, na_filter=False)
                    table = table.map(str.strip).replace("", None)
                    yield table[1:].set_axis(table.iloc[0].tolist(), axis=1)
                elif not data and not ended:
                    yield pd.DataFrame()
                    time.sleep(_PAUSE)
        if path is None or not follow:
            return


def _replaced(path: Path, file: Any) -> bool:
    try:
        status = path.stat()
    except FileNotFoundError:  # its successor has yet to be made
        return False
    return not os.path.samestat(status, os.fstat(file.fileno())) or status.st_size < file.tell()


def fitted_rows(
    result: Result, incoming: Iterator[pd.DataFrame], reading: dict[str, Any]
) -> tuple[Events, pd.DataFrame]:
    """The history, from the first rows of a stream that begins with the fitted events; and all the rows read."""
    if (windows := result._layout.windows) is None:
        raise ValueError("This result of an earlier release does not know its window. Pass its events with --history.")
    seen, size, (length, end) = [], result._layout.counts.sum(), windows[windows[:, 0].argmax()]
    for table in itertools.takewhile(len, incoming):
        seen.append(table)
        if _read(table, reading).times.max() > end:
            break
    if seen:
        events = _read(rows := pd.concat(seen), reading)
        trials = result._layout.trials  # some may have had no events yet
        events = events._with(trials=places(events.trial_names, trials)[events.trials], trial_names=trials)
        fitted = (events.times >= end - length - slack(events, end)) & (events.times <= end) & (events.trials >= 0)
        if fitted.sum() >= size:
            return _within(events, fitted, events.times[fitted].min(initial=end - length), end), rows
    raise ValueError("The stream does not begin with the fitted events. Name the same columns, or pass --history.")


def alerts(
    monitor: Monitor, incoming: Iterator[pd.DataFrame], reading: dict[str, Any], delay: float | None
) -> Iterator[pd.DataFrame]:
    """The alerts of each table. Rows up to the monitor's present time have been seen, and are passed over."""
    clock, resumed = monitor._frame._clock, monitor._time
    if delay is not None and clock.kind != "zoned date":
        raise ValueError("--delay needs dates with a zone, to compare with the computer's clock. Pass --timezone.")
    for table in incoming:
        if not table.empty:
            events = _read(table, reading)
            new = (events.times > resumed) & (events.times >= monitor._time)
            if late := int((~new & ((events.times > resumed) | (monitor._time > resumed))).sum()):
                warnings.warn(f"{late:,} rows are older than {monitor.time}, and were left out.", stacklevel=2)
            yield monitor.update(_within(events, new, monitor._time, events.times.max(initial=monitor._time)))
        elif delay is not None and (now := (time.time() - delay) / (clock.seconds_per_unit or 1)) > monitor._time:
            yield monitor.update(until=now)
    if (waiting := monitor._arrivals.waiting.times).size:  # the last tick of a coarse clock is now whole
        yield monitor.update(until=waiting.max())


def _read(table: pd.DataFrame, reading: dict[str, Any]) -> Events:
    """`_within` gives them their window. Columns are never guessed, since a few rows would mislead."""
    named: dict[str, Any] = {"time": "time", "node": "node", "resolution": 1} | reading  # a tick gives one row a length
    events = Events.from_frame(table, **named, counts=False, start="first", end="last")
    return events if "resolution" in reading else events._with(resolution=None)


def _within(events: Events, kept: np.ndarray, start: float, end: float) -> Events:
    starts, ends = np.full(events.n_trials, start), np.full(events.n_trials, end)
    return events._subset(kept, elapsed=events.times[kept] - start, starts=starts, _ends=ends, durations=ends - starts)
