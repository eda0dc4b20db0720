"""From a file of any supported format to a table. The content decides, not the suffix."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.readers.cells import Spelling, is_number, is_text, parse_numbers
from bayes_hawkes.data.readers.layout import is_time_name, plain, to_table
from bayes_hawkes.data.readers.text import decode, split_rows
from bayes_hawkes.data.readers.trains import trains_table
from bayes_hawkes.data.readers.workbooks import sheet_rows

_DECOMPRESS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook",
    b"\x89HDF": "HDF5 but not NWB",
    b"MATLAB": "MATLAB",
}


@dataclass(frozen=True)
class Loaded:
    """A table, its delimiter if it was text, and any `start`, `end`, `names` and `observed` stored beside it."""

    table: Any
    delimiter: str | None = None
    stored: dict[str, Any] = field(default_factory=dict)


def load_table(data: bytes, time: Any, encoding: str | None, sheet: str | None) -> Loaded:
    """Read the bytes of a file."""
    try:
        for magic, decompress in _DECOMPRESS.items():
            if data.startswith(magic):
                return load_table(decompress(data), time, encoding, sheet)
        if data.startswith(b"PK\x03\x04"):
            return _load_archive(data, time, encoding, sheet)
        if data.startswith(b"PAR1"):
            return Loaded(_load_parquet(data))
        if data.startswith(b"\x93NUMPY"):
            return Loaded(pd.DataFrame(np.load(io.BytesIO(data))))
    except (OSError, EOFError, ParseError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"The file is damaged or cut short ({error}). Copy or save it again.") from error
    for magic, name in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise ValueError(f"The file is {name}, which is not read. Save it as CSV, xlsx, Parquet or npz.")
    rows, delimiter = split_rows(decode(data, encoding))
    if time is None and (trains := trains_table(rows)) is not None:
        return Loaded(trains, delimiter, {"names": trains.attrs["names"]})
    return Loaded(to_table(rows, time), delimiter)


def load_spans(observed: Any, encoding: str | None = None, decimal: str | None = None) -> Any:
    """Read `observed` if it is the path of a table."""
    if not isinstance(observed, str | os.PathLike):
        return observed
    path = Path(observed).expanduser()
    try:
        loaded = load_table(path.read_bytes(), "start", encoding, None)
        table = pd.DataFrame(loaded.table)
        for name, column in list(table.items()):
            if plain(name) in ("start", "end", "stop") and is_text(column) and is_number(column.iloc[0]):
                table[name] = parse_numbers(column, Spelling(decimal, delimiter=loaded.delimiter))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    return table


def require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This format needs {module}: pip install {module}") from error


def _load_parquet(data: bytes) -> pd.DataFrame:
    require("pyarrow")
    file = require("pyarrow.parquet").ParquetFile(io.BytesIO(data), coerce_int96_timestamp_unit="us")
    # INT96 dates are read as nanoseconds, which wrap around outside these years.
    old = [column.path for column in file.schema if column.physical_type == "INT96"]
    dates = [column.to_numpy() for column in file.read(old).columns] if old else []
    far = any(((x < np.datetime64("1678")) | (x >= np.datetime64("2262"))).any() for x in dates if x.dtype.kind == "M")
    return pd.read_parquet(io.BytesIO(data), engine="pyarrow", coerce_int96_timestamp_unit="us" if far else "ns")


def _load_archive(data: bytes, time: Any, encoding: str | None, sheet: str | None) -> Loaded:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in members:
            return Loaded(to_table(sheet_rows(require("openpyxl"), data, sheet), time))
        if all(name.endswith(".npy") for name in members):
            return _load_npz(data, time)
        if len(members) > 1:
            raise ValueError(f"The archive holds {preview(members)}. Unpack it and pass one file.")
        return load_table(archive.read(members[0]), time, encoding, sheet)


def _load_npz(data: bytes, time: Any) -> Loaded:
    try:
        with np.load(io.BytesIO(data)) as archive:
            arrays = dict(archive)
    except ValueError as error:
        raise ValueError(f"Only arrays of numbers, dates or text are read, never pickles ({error}).") from error
    if time is None and not any(map(is_time_name, arrays)):
        raise ValueError(
            f"It is not clear which of the arrays {preview(arrays)} holds the time. Pass time=, or if there "
            "is one array per node, use Events.from_lists(dict(numpy.load(path)))."
        )
    longest = max(array.size for array in arrays.values())
    # An array as long as the events is a column, even under the name "start" or "end".
    bounds = [key for key in ("start", "end") if key in arrays and arrays[key].size < max(longest, 2)]
    stored = {key: arrays.pop(key) for key in (*bounds, "names") if key in arrays}
    columns = {key: array[:, 0] if array.shape[1:] == (1,) else array for key, array in arrays.items() if array.ndim}
    return Loaded(columns, stored=stored)
