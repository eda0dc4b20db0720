"""Public recordings, fetched from their makers."""

import io
import os
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pooch
import scipy.io

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events

__all__ = ["load"]

_HOST = "https://raw.githubusercontent.com"


class _Original(NamedTuple):
    path: str  # the repository, the commit, and the file within it
    sha256: str


_ORIGINALS = {
    "hippocampus": _Original(
        "nelpy/example-data/099548c0608ffaa92933c66346c0d96f05a18622/linear-track/spikes.mat",
        "615b05a9228a5eaea7f99d5fc5b11848a4d94fc154104612410c887875b65bc7",
    ),
    "alarms": _Original(
        "gcastle-hub/dataset/e6bfbde898baf1d013cc1473ab484938e4d906d2/alarm/18V_55N_Wireless.tar.gz",
        "efd2fbb1f8ae7790c285fe76ebd5860e925b2d41aca887f92ca43b566d7c2614",
    ),
    "san_jacinto": _Original(
        "ss15859/EarthquakeNPP/8d70bcb11cb096e5e5f1cd02ae4d9593842a4cc5/Datasets/QTM/SanJac_catalog.csv",
        "611c18758e2e3b5f7dd703d86ccbbd8b49eff06fe1a2fede2943c807475c877f",
    ),
}


def load(name: str, *, edges: bool = False) -> Any:
    """Load a public recording as `Events`. Please credit its makers, who publish it under the MIT licence.

    The original file is downloaded from GitHub once, checked against its hash, and kept in your cache folder. If the
    environment variable `BAYES_HAWKES_DATA` names a folder, the file is looked for there first, under its own name.

    - "hippocampus" (`spikes.mat`) has 28,829 spikes of 31 hippocampal cells, during running on a linear track and
      then rest. Times are in seconds. The node "t03u01" is the first cell of the third tetrode. It comes from the
      nelpy project's repository nelpy/example-data.
    - "alarms" (`18V_55N_Wireless.tar.gz`) has 34,838 alarms of 18 types in a telecom network. Its 55 devices are the
      trials, and times are in whole seconds. All devices are taken to be watched throughout, although some raise their
      first alarm late. It comes from Huawei's data for the PCIC 2021 competition, in the repository
      gcastle-hub/dataset.
    - "san_jacinto" (`SanJac_catalog.csv`) has the 21,291 earthquakes of magnitude 1 or more in the San Jacinto fault
      zone from 2008 to 2017. Times are dates, the unit is the day, and the mark is the `magnitude`. It comes from the
      QTM catalogue (Ross et al. 2019), as prepared by Stockman et al. in the repository ss15859/EarthquakeNPP.

    Args:
        name: "hippocampus", "alarms" or "san_jacinto".
        edges: For "alarms", also return the 69 known edges that are published with the recording.

    Returns:
        The events. With `edges=True`, a pair of the events and a frame with the columns `source` and `target`.

    Example:
        >>> alarms, known = bh.datasets.load("alarms", edges=True)  # doctest: +SKIP
        >>> len(alarms), len(known)  # doctest: +SKIP
        (34838, 69)
    """
    _checks.one_of("name", name, _ORIGINALS)
    if edges and name != "alarms":
        raise ValueError(f"The true edges of {name!r} are not known. Only 'alarms' takes edges=True.")
    path = _fetched(_ORIGINALS[name])
    if name == "alarms":
        events, known = _alarms(path)
        return (events, known) if edges else events
    return _hippocampus(path) if name == "hippocampus" else _san_jacinto(path)


def _fetched(original: _Original) -> Path:
    url, name, cache = f"{_HOST}/{original.path}", Path(original.path).name, pooch.os_cache("bayes_hawkes")
    folder = os.environ.get("BAYES_HAWKES_DATA")
    if folder and (own := Path(folder, name).expanduser()).exists():
        if pooch.file_hash(str(own)) != original.sha256:
            raise ValueError(f"{own} is not the original, since its hash differs. Remove it, or replace it with {url}.")
        return own
    try:
        return Path(pooch.retrieve(url, f"sha256:{original.sha256}", name, cache))
    except OSError as error:
        raise OSError(
            f"{name} could not be downloaded ({type(error).__name__}). Fetch {url} on another machine, and put it in "
            f"the folder {folder or cache}, or in any folder that you then name in BAYES_HAWKES_DATA."
        ) from error


def _hippocampus(path: Path) -> Events:
    """The file nests days, epochs, tetrodes and clusters. It has one day and one epoch, and many empty clusters."""
    cells = {}
    for tetrode, clusters in enumerate(scipy.io.loadmat(path)["spikes"][0, 0][0, 0].ravel(), 1):
        trains = [cluster["time"].item().ravel() for cluster in clusters.ravel() if cluster.size]
        cells |= {f"t{tetrode:02}u{unit:02}": times for unit, times in enumerate(filter(len, trains), 1)}
    return Events.from_lists(cells)


def _alarms(path: Path) -> tuple[Events, pd.DataFrame]:
    with tarfile.open(path) as archive:
        files: dict[str, Any] = {Path(member.name).name: archive.extractfile(member) for member in archive}
        table = pd.read_csv(files["Alarm.csv"])
        sources, targets = np.nonzero(np.load(io.BytesIO(files["DAG.npy"].read())))  # its rows are the causes
    start = table["start_timestamp"].min()
    events = Events.from_frame(table, time="start_timestamp", node="alarm_id", trial="device_id", start=start)
    return events, pd.DataFrame({"source": sources, "target": targets})


def _san_jacinto(path: Path) -> Events:
    table = pd.read_csv(path, usecols=["time", "magnitude"])
    return Events.from_frame(
        table, time="time", node=False, marks="magnitude", unit="days", start="2008-01-01", end="2018-01-01"
    )
