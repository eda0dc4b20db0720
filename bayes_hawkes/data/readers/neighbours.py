"""The graph between trials that are sites, from the forms in which users have it."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.labelled import labels_of
from bayes_hawkes.data.labels import Label, preview
from bayes_hawkes.data.readers.text import decode

Links = Int[np.ndarray, "link 2"]  # positions among the trials, the lower first, in order

_FORMS = "Give pairs of trial labels, an adjacency matrix labelled by trial, or 'all'."


def read_links(neighbours: Any, trial_names: Sequence[Label]) -> Links | str:
    """The links, or "all"."""
    if len(trial_names) < 2:
        raise ValueError("neighbours= links trials, and there is only one. Give each event's site in trials=.")
    if isinstance(neighbours, str) and neighbours == "all":
        return neighbours
    known = pd.Index([str(name) for name in trial_names])
    if isinstance(neighbours, str | os.PathLike):
        neighbours = _from_file(Path(neighbours).expanduser(), known)
    elif hasattr(neighbours, "is_directed"):  # a networkx graph
        if neighbours.is_directed():
            raise ValueError("neighbours is a directed graph, but links act both ways. Pass graph.to_undirected().")
        neighbours = [edge[:2] for edge in neighbours.edges]
    pairs = _pairs(neighbours, known)
    codes = known.get_indexer([_text(label, known) for label in pairs.ravel()]).reshape(-1, 2)
    if (codes < 0).any():
        raise ValueError(
            f"neighbours names {preview(pd.unique(pairs[codes < 0]).tolist())}, but the trials are "
            f"{preview(trial_names)}. A site without events can be listed in a dict for start= and end=."
        )
    links = np.unique(np.sort(codes[codes[:, 0] != codes[:, 1]], axis=1), axis=0)
    if not links.size:
        raise ValueError("neighbours links no two trials. Leave it out if they are independent.")
    return links


def _pairs(neighbours: Any, known: pd.Index) -> np.ndarray:
    if hasattr(neighbours, "toarray"):
        job = f"A matrix of neighbours shaped {neighbours.shape}"
        require_memory(32.0 * np.prod(neighbours.shape, dtype=float), job, "Take a part of the graph, or merge sites.")
        neighbours = neighbours.toarray()
    rows = columns = known
    if isinstance(neighbours, pd.DataFrame) and len(set(neighbours.shape)) == 1:
        labels = [known if labels_of(axis) is None else axis.astype(str) for axis in neighbours.axes]
        rows, columns = labels if set(labels[0]) == set(labels[1]) else (known[:0], known[:0])
    try:
        table = np.array(neighbours if hasattr(neighbours, "shape") else [tuple(each) for each in neighbours], object)
    except (TypeError, ValueError):
        raise ValueError(f"neighbours is not a table. {_FORMS}") from None
    # With two sites, a square could also be two pairs.
    if table.shape == (len(rows),) * 2 and (len(rows) != 2 or np.isin(table, (0, 1)).all()):
        matrix = table[:, columns.get_indexer(rows)]
        if not np.isin(matrix, (0, 1)).all() or (matrix != matrix.T).any():
            raise ValueError(
                "neighbours must be a symmetric matrix of zeros and ones, as links have no weight or direction. "
                "Pass (matrix + matrix.T) > 0."
            )
        return rows.to_numpy()[np.argwhere(matrix.astype(bool))]
    if table.ndim != 2 or table.shape[1] != 2:
        raise ValueError(f"neighbours has shape {table.shape}, and there are {len(known)} trials. {_FORMS}")
    return table


def _text(label: Any, known: pd.Index) -> str:
    """A column with gaps turns whole numbers into floats."""
    return (
        str(int(label)) if isinstance(label, float) and label.is_integer() and str(label) not in known else str(label)
    )


def _from_file(path: Path, known: pd.Index) -> Any:
    """Two columns, with a header if the first row names no trial; or a matrix with its labels along two sides."""
    if not path.is_file():
        raise ValueError(f"neighbours is {str(path)!r}, and there is no such file. {_FORMS}")
    lines = [line for line in decode(path.read_bytes(), None).splitlines() if line.strip(",;\t ")]
    delimiter = next((mark for mark in "\t;," if lines and mark in lines[0]), " ")
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    if rows and len(rows[0]) > 2:
        body = pd.DataFrame([row[1:] for row in rows[1:]], [row[0] for row in rows[1:]], rows[0][1:])
        return body.map(lambda cell: {"0": 0, "1": 1, "false": 0, "true": 1}.get(str(cell).lower(), cell))
    return rows if rows and known.isin(rows[0]).any() else rows[1:]
