"""The one entry point for files."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.findings import reading
from bayes_hawkes.data.labels import Label
from bayes_hawkes.data.readers.cells import Spelling
from bayes_hawkes.data.readers.formats import Loaded, load_spans, load_table
from bayes_hawkes.data.readers.frames import ColumnChoice, LabelColumn, frame_arguments
from bayes_hawkes.data.readers.nwb import is_nwb, read_nwb
from bayes_hawkes.data.readers.phy import read_phy
from bayes_hawkes.data.units import nanoseconds


@reading()
def read_events(
    path: str | os.PathLike[str],
    *,
    time: ColumnChoice = None,
    node: LabelColumn = None,
    trial: LabelColumn = None,
    marks: ColumnChoice = None,
    unit: str | None = None,
    start: Any = None,
    end: Any = None,
    names: Iterable[Label] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    groups: str | Sequence[str] | None = None,
    observed: Any = None,
    given: Any = None,
    resolution: Any = None,
    counts: ColumnChoice | bool = None,
    neighbours: Any = None,
) -> Events:
    """Read one event per row from CSV or TSV (compressed or not), Parquet, xlsx, npz, NWB, or a Phy folder.

    The delimiter, header and encoding are detected. Where a file can be read in two ways, a `ValueError`
    names the argument that settles it. Labels from text files and workbooks are `str`.

    Args:
        time, node, trial, marks, unit, start, end, names, date_order, timezone, decimal: As in
            `Events.from_frame`. Times from NWB, Kilosort or Phy are in `unit`, by default seconds.
        observed, given, resolution, counts, neighbours: As in `Events.from_frame`. `observed` may also be the path
            of a table.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
        sheet: The sheet to read from a workbook that has several.
        groups: The labels of the Phy or NWB units to keep, such as "good" or ["good", "mua"]. The default keeps all.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "spikes.csv")
        ...     _ = path.write_text("Time;Node\\n0,5;007\\n2,25;NA\\n")
        ...     read_events(path, start=0)
        Events(2 events, 2 nodes ['007', 'NA'], window 0 to 2.25)
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    spelling = Spelling(decimal, date_order, timezone)
    observed, known = load_spans(observed, encoding, decimal), None
    try:
        if path.is_dir() or is_nwb(path):
            known, per_second, unit = nanoseconds(unit) / 1e9, 1e9 / nanoseconds(unit), None
            loaded = Loaded(read_phy(path, groups, per_second)) if path.is_dir() else read_nwb(path, groups, per_second)
        elif groups is not None:
            raise ValueError("groups= chooses among the units of a Phy folder or an NWB file. Leave it out.")
        elif path.name == "spike_times.npy" and (path.parent / "spike_clusters.npy").exists():
            raise ValueError("This file has neither the nodes nor the sampling rate. Pass its folder.")
        else:
            loaded = load_table(path.read_bytes(), time, encoding, sheet)
        spelling = replace(spelling, delimiter=loaded.delimiter)
        stated = {"start": start, "end": end, "names": names, "observed": observed, "resolution": resolution}
        stated = loaded.stored | {key: value for key, value in stated.items() if value is not None}
        columns = frame_arguments(
            loaded.table,
            time=time,
            node=node,
            trial=trial,
            marks=marks,
            unit=unit,
            spelling=spelling,
            given=given,
            resolution=stated.pop("resolution", None),
            counts=counts,
            names=stated.pop("names", None),
        )
        columns["times"] = replace(columns["times"], unit_seconds=known)
        return Events(**columns, **stated, neighbours=neighbours)._expanded()
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
