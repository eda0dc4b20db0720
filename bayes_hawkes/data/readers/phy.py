"""The folder that Kilosort writes and Phy curates."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.labels import preview


def read_phy(folder: Path, groups: str | Sequence[str] | None, per_second: float) -> dict[str, NDArray[Any]]:
    """Give the columns `time`, `node`, and `amplitude` if the folder has it."""
    clusters = _first(folder, "spike_clusters.npy", "spike_templates.npy")
    if clusters is None or not (folder / "spike_times.npy").exists():
        raise ValueError(
            "This folder lacks the spike_times.npy and spike_clusters.npy of Kilosort or Phy. "
            "Pass such a folder, or the path of one file."
        )
    samples = _load(folder / "spike_times.npy")
    if np.any(samples % 1):
        raise ValueError("spike_times.npy holds fractions, not sample numbers. Use Events(times, nodes).")
    columns = {"time": samples.astype(np.float64) / _sample_rate(folder) * per_second, "node": _load(clusters)}
    if (folder / "amplitudes.npy").exists():
        columns["amplitude"] = _load(folder / "amplitudes.npy")
    if len({len(column) for column in columns.values()}) > 1:
        sizes = {name: len(column) for name, column in columns.items()}
        raise ValueError(f"The arrays differ in length: {sizes}. Save the sorting again.")
    keep = np.isin(columns["node"], _select(folder, np.unique(columns["node"]).tolist(), groups))
    return {name: column[keep] for name, column in columns.items()}


def _first(folder: Path, *names: str) -> Path | None:
    return next((folder / name for name in names if (folder / name).exists()), None)


def _load(path: Path) -> NDArray[Any]:
    try:
        return np.load(path).ravel()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path.name} is damaged or is not an array of numbers. Save it again.") from error


def _sample_rate(folder: Path) -> float:
    # params.py is code, so it is searched and never run.
    path = folder / "params.py"
    text = path.read_text(encoding="latin-1") if path.exists() else ""
    found = re.findall(r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE]\+?\d+)?)\s*(?:#.*)?$", text, re.MULTILINE)
    if not found or float(found[-1]) == 0:
        raise ValueError("The sampling rate is unknown. Put a line such as 'sample_rate = 30000' in params.py.")
    return float(found[-1])


def _select(folder: Path, clusters: list[int], groups: str | Sequence[str] | None) -> list[int]:
    labels = dict.fromkeys(clusters, "unsorted")
    for path in (folder / name for name in ("cluster_group.tsv", "cluster_groups.csv", "cluster_KSLabel.tsv")):
        if path.exists() and path.read_bytes().strip():
            table = pd.read_csv(path, sep=r"[\t,]", engine="python").dropna()
            if table.shape[1] > 1 and are_qualities(table.iloc[:, 1]):
                labels |= {row[0]: row[1] for row in table.itertuples(index=False) if row[0] in labels}
                break
    return in_groups(labels, groups)


def are_qualities(values: Any) -> bool:
    """Whether a column has labels such as "good". One of the same name may be empty, or number the shanks."""
    texts = [value.decode(errors="replace") if isinstance(value, bytes) else value for value in values]
    return any(
        isinstance(text, str) and not re.fullmatch(r"(?i)\s*(unsorted|(shank|probe)?\W?[\d.]*)\s*", text)
        for text in texts
    )


def in_groups(labels: dict[Any, str], groups: str | Sequence[str] | None) -> list[Any]:
    """The clusters whose label is among `groups`, with a word on those that are left out."""
    if groups is None:
        if noise := [cluster for cluster, label in labels.items() if label == "noise"]:
            warn(
                f"Clusters {preview(noise)} are labelled noise and were read too. "
                "Pass groups='good' or groups=['good', 'mua'] to choose."
            )
        return list(labels)
    wanted = {groups} if isinstance(groups, str) else set(groups)
    present = set(labels.values())
    if not wanted & present or wanted - present - {"good", "mua", "noise", "unsorted"}:
        raise ValueError(f"groups is {groups!r}, but the clusters are labelled {preview(sorted(present))}.")
    if others := Counter(label for label in labels.values() if label not in wanted):
        kinds = ", ".join(f"{count:,} {label}" for label, count in others.most_common())
        message = f"groups={groups!r} leaves out {others.total():,} of the {len(labels):,} units ({kinds})."
        warn(f"{message} An effect through one of them can show as an edge between others.")
    return [cluster for cluster, label in labels.items() if label in wanted]
