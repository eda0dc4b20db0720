"""Results in NetCDF files: arrays as variables, and the structure around them as JSON. Nothing is pickled."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from bayes_hawkes._files import atomic_path
from bayes_hawkes.data.events import Events
from bayes_hawkes.model.part import Part
from bayes_hawkes.results.futures import packed, unpacked
from bayes_hawkes.results.saved_format import CLASSES, FORMAT_VERSION, migrated, named_class, stable_name

_FIRST_CHECKED = 3  # the first format whose structure has a checksum


def save(result: Any, path: str | os.PathLike) -> None:
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(_encode(result, "result", arrays))
    dataset = xr.Dataset(
        {name: ([f"{name}:{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()},
        attrs={
            "format": "bayes_hawkes",
            "format_version": FORMAT_VERSION,
            "written_by": version("bayes-hawkes"),
            "structure": structure,
            "structure_sha256": _checksum(structure),
        },
    )
    # The checksum turns a damaged array into an error, and not into wrong numbers.
    encoding = {
        name: {"zlib": True, "complevel": 1, "fletcher32": True}
        for name, array in arrays.items()
        if array.ndim and array.size
    }
    with atomic_path(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def load(path: str | os.PathLike, *, functions: Mapping[str, Any] | None = None) -> Any:
    """Open a result or a `Monitor` that its `save(path)` wrote. No code in the file is run.

    Args:
        path: The NetCDF file.
        functions: For a model with `marks.Function`, the function under its name; code is not saved.
            A kernel class of your own only has to be defined before loading.

    Example:
        >>> bh.fit(events, model).save("mle.nc")
        >>> bh.load("mle.nc").names
        ('cause', 'effect')
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    damaged = ValueError(
        f"{str(path)!r} is truncated, damaged or not a saved result. Copy it again from where it was written."
    )
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", phony_dims="sort")
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, AttributeError) as error:
        raise damaged from error
    if dataset.attrs.get("format") != "bayes_hawkes":
        raise ValueError(f"{str(path)!r} is a NetCDF file, but was not written by result.save. Try xarray or ArviZ.")
    if not dataset.attrs.keys() >= {"format_version", "structure"}:
        raise damaged
    if dataset.attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has format version {dataset.attrs['format_version']}, newer than the {FORMAT_VERSION} that "
            f"this release reads. Upgrade bayes_hawkes."
        )
    structure = dataset.attrs["structure"]
    checked = dataset.attrs["format_version"] >= _FIRST_CHECKED or "structure_sha256" in dataset.attrs
    if checked and dataset.attrs.get("structure_sha256") != _checksum(structure):
        raise damaged
    try:
        return _decode(json.loads(structure), dataset, functions or {})
    except (json.JSONDecodeError, KeyError) as error:
        raise damaged from error


def _checksum(structure: str) -> str:
    return hashlib.sha256(structure.encode(errors="replace")).hexdigest()


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON scalars stand for themselves; anything else is an object with one key, its kind."""

    def fields(items: Any) -> dict[str, Any]:
        return {key: _encode(item, f"{name}.{key.lstrip('_')}", arrays) for key, item in items}

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OUT":
            return {"labels": value.tolist()}
        arrays[name] = value
        return {"array": name}
    if isinstance(value, scipy.sparse.csr_array):
        return {"sparse": fields((key, getattr(value, key)) for key in ("data", "indices", "indptr", "shape"))}
    if isinstance(value, xr.Dataset):
        return {"dataset": fields((key, (array.dims, array.values)) for key, array in value.variables.items())}
    if isinstance(value, pd.DataFrame):
        return {"frame": fields((key, column.to_numpy()) for key, column in value.items())}
    if isinstance(value, Part):
        return {"part": [stable_name(type(value)), fields(value._fields().items())]}
    if stable_name(type(value)) == "Monitor":
        return {"monitor": fields(value.__getstate__().items())}
    if kind := stable_name(type(value)):
        record: Any = value
        keys = record._fields if hasattr(record, "_fields") else [field.name for field in dataclasses.fields(record)]
        return {"record": [kind, fields((key, getattr(value, key)) for key in keys)]}
    if isinstance(value, dict):
        return {"dict": fields(value.items())}
    if isinstance(value, tuple | list):
        if value and all(isinstance(item, scipy.sparse.csr_array) for item in value):
            return {"stacked": [len(value), _encode(scipy.sparse.vstack(value, format="csr"), name, arrays)]}
        if value and all(isinstance(item, Events) for item in value):
            return {"futures": fields(packed(value).items())}
        return {"tuple": [_encode(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]}
    if callable(value):
        return {"function": getattr(value, "__name__", "function")}
    raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved. Use numbers, text and NumPy arrays.")


def _decode(node: Any, dataset: xr.Dataset, functions: Mapping[str, Any]) -> Any:
    if not isinstance(node, dict):
        return node

    def fields(items: dict[str, Any]) -> dict[str, Any]:
        return {key: _decode(item, dataset, functions) for key, item in items.items()}

    def current(name: str, items: dict[str, Any]) -> dict[str, Any]:
        return migrated(name, fields(items), int(dataset.attrs["format_version"]))

    match next(iter(node.items())):
        case "array", name:
            return dataset[name].to_numpy()
        case "labels", labels:
            return np.array(labels)
        case "tuple", items:
            return tuple(_decode(item, dataset, functions) for item in items)
        case "dict", items:
            return fields(items)
        case "futures", items:
            return unpacked(fields(items))
        case "dataset", items:
            return xr.Dataset(fields(items))
        case "frame", items:
            return pd.DataFrame(fields(items))
        case "sparse", items:
            parts = fields(items)
            return scipy.sparse.csr_array((parts["data"], parts["indices"], parts["indptr"]), parts["shape"])
        case "stacked", [count, matrix]:
            whole = _decode(matrix, dataset, functions)
            rows = whole.shape[0] // count
            return tuple(whole[index * rows : (index + 1) * rows] for index in range(count))
        case "record", [name, items] if name in CLASSES:
            return named_class(name)(**current(name, items))
        case "part", [name, items]:
            part: Part = object.__new__(named_class(name))  # it was checked when it was made
            part._set(**current(name, items))
            return part
        case "monitor", items:
            monitor: Any = object.__new__(named_class("Monitor"))
            monitor.__setstate__(current("Monitor", items))
            return monitor
        case "function", name:
            return functions.get(name) or _MissingFunction(name)
    raise ValueError(
        f"The file holds something that this release does not know: {str(node)[:60]}. Upgrade bayes_hawkes."
    )


class _MissingFunction:
    """Lets a result open without the user's code, and says what to do if that is needed."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(
            f"Code is not saved with a result. Load it with functions={{{self.__name__!r}: your_function}}."
        )
