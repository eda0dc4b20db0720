"""The table of sorted units in a Neurodata Without Borders file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.labels import as_label, as_names, preview
from bayes_hawkes.data.readers.formats import Loaded, require
from bayes_hawkes.data.readers.layout import plain
from bayes_hawkes.data.readers.phy import are_qualities, in_groups

# The standard has no column for a unit's quality. These are the names that the usual pipelines give it.
_QUALITY = ("quality", "unitquality", "clusterquality", "group", "kslabel", "label")
_COARSE = 5e-4  # seconds. A finer clock is a sampling rate, far below any edge's lag


def is_nwb(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return False
    import h5py

    try:
        with h5py.File(path) as file:
            return "nwb_version" in file.attrs
    except OSError as error:
        raise ValueError(f"The file is damaged or cut short ({error}). Copy or save it again.") from error


def read_nwb(path: Path, groups: str | Sequence[str] | None, per_second: float) -> Loaded:
    """Give the columns `time` and `node`, with all the units' ids and when each was watched."""
    with require("pynwb").NWBHDF5IO(str(path), "r") as source:
        recording = source.read()
        units = recording.units
        if units is None or "spike_times" not in units.colnames:
            raise ValueError("This NWB file has no table of units with spike_times. Sort its spikes first.")
        ids = as_names(units.id[:], "The id of the units")
        kept = set(in_groups(_labels(units, ids, groups), groups))
        rows = {name: row for row, name in enumerate(ids) if name in kept}
        trains = {name: np.asarray(units["spike_times"][row], dtype=np.float64) for name, row in rows.items()}
        stated = "obs_intervals" in units.colnames
        spans = {name: np.reshape(units["obs_intervals"][row] if stated else [], (-1, 2)) for name, row in rows.items()}
        gaps, trials = (_intervals(each) for each in (recording.invalid_times, recording.trials))
        resolution = float(units.resolution or 0.0)
    stored: dict[str, Any] = {"names": list(trains)}
    if resolution >= _COARSE:
        stored["resolution"] = resolution * per_second
    if (runs := _runs(trains)) is not None:
        return Loaded(_table(trains, per_second) | {"trial": runs}, stored=stored)
    trains = {name: train[~_covered(gaps, train)] for name, train in trains.items()}
    times = np.concatenate(list(trains.values()))
    if not times.size:
        return Loaded(_table(trains, per_second), stored=stored)
    every = np.concatenate([times, *(own.ravel() for own in spans.values())])
    whole = np.array([[every.min(), every.max()]])
    if any(own.size for own in spans.values()):
        if unknown := [name for name, own in spans.items() if not own.size and trains[name].size]:
            message = (
                f"The units {preview(unknown)} have spikes but no obs_intervals, and were taken to be always watched."
            )
            warn(f"{message} If they were not, pass observed=.", AccuracyWarning)
        spans = {
            name: own if own.size else whole if name in unknown else whole[:, [0, 0]] for name, own in spans.items()
        }
    elif _only_within(trials, times, whole):
        message = "The spikes lie only within the file's trials, so the time between trials was taken as not watched."
        warn(f"{message} If it was watched, pass observed=.")
        spans = dict.fromkeys(spans, trials)
    elif gaps.size:
        spans = dict.fromkeys(spans, whole)
    if watched := [
        (*span * per_second, name) for name, own in spans.items() if own.size for span in _without(own, gaps)
    ]:
        stored["observed"] = pd.DataFrame(watched, columns=["start", "end", "node"])
    return Loaded(_table(trains, per_second), stored=stored)


def _table(trains: dict[Any, np.ndarray], per_second: float) -> dict[str, np.ndarray]:
    times = np.concatenate(list(trains.values()))
    return {"time": times * per_second, "node": np.repeat(list(trains), [len(train) for train in trains.values()])}


def _intervals(table: Any) -> np.ndarray:
    return np.empty((0, 2)) if table is None else np.column_stack([table["start_time"][:], table["stop_time"][:]])


def _covered(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether some span holds each time, both ends included."""
    return np.searchsorted(np.sort(spans[:, 0]), times, side="right") > np.searchsorted(np.sort(spans[:, 1]), times)


def _only_within(trials: np.ndarray, times: np.ndarray, whole: np.ndarray) -> bool:
    """Whether the time between the trials lacks nearly all of the many spikes that it would have at their rate."""
    between = np.ptp(_without(whole, trials), axis=1).sum() if trials.size else 0.0
    due = times.size * between / max(np.ptp(whole) - between, 1e-300)
    return bool(due > 20 and (~_covered(trials, times)).sum() < due / 100)


def _runs(trains: dict[Any, np.ndarray]) -> np.ndarray | None:
    """Each spike's trial, if most units' times start again and again. The schema wants one clock for the session."""
    restarts = [np.diff(train, prepend=train[:1]) < 0 for train in trains.values() if train.size]
    counts = np.array([each.sum() for each in restarts])
    in_runs = (counts >= 2) & (counts < [each.size / 3 for each in restarts])
    far = [(np.diff(train) < -np.ptp(train) / 4).sum() for train in trains.values() if train.size]
    if not restarts or (in_runs & (far > counts / 2)).mean() <= 0.5:
        return None
    if np.ptp(counts):
        raise ValueError(
            f"The units' spike times start again {counts.min()} to {counts.max()} times, as if each trial had its own "
            "clock, so it is not clear which trial a spike is in. Put them on the session's clock, as the schema asks, "
            "or pass them by trial to Events.from_lists."
        )
    message = f"The spike times start again alike in every unit, so they were read as {counts[0] + 1:,} trials."
    warn(message)
    return np.concatenate([np.cumsum(each) for each in restarts])


def _labels(units: Any, ids: Sequence[Any], groups: Any) -> dict[Any, str]:
    columns = {plain(name): name for name in units.colnames}
    for name in (columns[name] for name in _QUALITY if name in columns):
        values = list(units[name][:])
        if all(isinstance(value, str | bytes) for value in values) and are_qualities(values):
            return {unit: str(as_label(value, name)) for unit, value in zip(ids, values, strict=True)}
    if groups is not None:
        raise ValueError(
            f"groups= needs a column of labels such as 'quality', but the units have {preview(units.colnames, 30)}. "
            "Choose the rows of nwb.units.to_dataframe(), and pass their 'spike_times' to Events.from_lists."
        )
    return dict.fromkeys(ids, "unsorted")


def _without(spans: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The parts of the spans (span, 2) outside the gaps; one of no length if nothing is left."""
    edges = np.unique(np.concatenate([spans.ravel(), gaps.ravel()]))
    middle = (edges[:-1] + edges[1:]) / 2
    left = np.column_stack([edges[:-1], edges[1:]])[_covered(spans, middle) & ~_covered(gaps, middle)]
    return left if left.size else np.full((1, 2), spans[0, 0])
