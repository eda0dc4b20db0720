"""The table of sorted units in a Neurodata Without Borders file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import as_label, as_names, preview
from bayes_hawkes.data.readers.formats import Loaded, require
from bayes_hawkes.data.readers.layout import plain
from bayes_hawkes.data.readers.phy import in_groups

# The standard has no column for a unit's quality. These are the names that the usual pipelines give it.
_QUALITY = ("quality", "unitquality", "clusterquality", "group", "kslabel", "label")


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
        units, invalid = recording.units, recording.invalid_times
        if units is None or "spike_times" not in units.colnames:
            raise ValueError("This NWB file has no table of units with spike_times. Sort its spikes first.")
        ids = as_names(units.id[:], "The id of the units")
        kept = set(in_groups(_labels(units, ids, groups), groups))
        rows = {name: row for row, name in enumerate(ids) if name in kept}
        trains = {name: np.asarray(units["spike_times"][row], dtype=np.float64) for name, row in rows.items()}
        stated = "obs_intervals" in units.colnames
        spans = {name: np.reshape(units["obs_intervals"][row] if stated else [], (-1, 2)) for name, row in rows.items()}
        gaps = np.empty((0, 2))
        if invalid is not None:
            gaps = np.column_stack([invalid["start_time"][:], invalid["stop_time"][:]])
    times = np.concatenate(list(trains.values()))
    table = {"time": times * per_second, "node": np.repeat(list(trains), [len(train) for train in trains.values()])}
    stored: dict[str, Any] = {"names": list(trains)}
    if times.size and (gaps.size or any(own.size for own in spans.values())):
        every = np.concatenate([times, *(own.ravel() for own in spans.values())])
        whole = np.array([[every.min(), every.max()]])
        watched = [
            (*span * per_second, name)
            for name, own in spans.items()
            for span in _without(own if own.size else whole, gaps)
        ]
        stored["observed"] = pd.DataFrame(watched, columns=["start", "end", "node"])
    return Loaded(table, stored=stored)


def _labels(units: Any, ids: Sequence[Any], groups: Any) -> dict[Any, str]:
    columns = {plain(name): name for name in units.colnames}
    for name in (columns[name] for name in _QUALITY if name in columns):
        values = list(units[name][:])
        if all(isinstance(value, str | bytes) for value in values):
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

    def covered(pairs: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(pairs[:, 0]), middle) > np.searchsorted(np.sort(pairs[:, 1]), middle)

    left = np.column_stack([edges[:-1], edges[1:]])[covered(spans) & ~covered(gaps)]
    return left if left.size else np.full((1, 2), spans[0, 0])
