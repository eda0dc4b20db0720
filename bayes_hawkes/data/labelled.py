"""Values that carry the names of nodes, matched by them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import Label, preview


def labels_of(index: pd.Index) -> tuple[str, ...] | None:
    """An axis's labels as text. pandas's default 0, 1, 2, ... are positions, and no labels."""
    return None if index.equals(pd.RangeIndex(len(index))) else tuple(map(str, index))


def positions(labels: Sequence[str] | None, names: Sequence[Label], what: str) -> Any:
    """The index that puts an axis with these labels in the order of `names`."""
    if labels is None:
        return slice(None)
    wanted = [str(name) for name in names]
    if sorted(labels) != sorted(wanted):
        odd = sorted(set(labels) ^ set(wanted)) or labels
        raise ValueError(
            f"The labels of {what} and the nodes differ in {preview(odd)}. Label each node once, or pass a plain "
            "array in the order of the nodes."
        )
    return pd.Index(labels).get_indexer(wanted)


def in_node_order(value: Any, names: Sequence[Label], what: str, axes: Sequence[int] = (0, 1)) -> np.ndarray:
    """An array as it is, or a frame or series with the `axes` that run over nodes matched by label."""
    array = np.asarray(value)
    for axis, index in enumerate(value.axes if isinstance(value, pd.DataFrame | pd.Series) else ()):
        if axis in axes:
            array = array[(slice(None),) * axis + (positions(labels_of(index), names, what),)]
    return array
