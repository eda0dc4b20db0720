"""The loaders, on small files in the originals' formats that a server on this machine hands out."""

import functools
import hashlib
import http.server
import io
import tarfile
import threading

import numpy as np
import pytest
import scipy.io

import bayes_hawkes as bh
from bayes_hawkes import datasets


def cells(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def write_spikes(path):
    empty = np.empty((1, 0))
    first = cells({"time": [[1.0], [3.0]]}, empty, {"time": empty}, {"time": [[2.0]]})
    scipy.io.savemat(path, {"spikes": cells(cells(cells(first, empty, cells(empty, {"time": [[2.5]]}))))})


def write_alarms(path):
    graph = io.BytesIO()
    np.save(graph, [[0, 1], [0, 0]])
    table = b"alarm_id,device_id,start_timestamp,end_timestamp\n0,7,10,50\n1,7,13,20\n1,9,11,12\n0,9,17,18\n"
    with tarfile.open(path, "w:gz") as archive:
        for name, content in {"Alarm.csv": table, "DAG.npy": graph.getvalue()}.items():
            member = tarfile.TarInfo(f"folder/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def write_quakes(path):
    path.write_text("index,time,magnitude,x\n4,2008-01-02 12:00:00.000,1.5,0\n9,2008-01-04 06:00:00.000,2.5,0\n")


@pytest.fixture(autouse=True)
def served(tmp_path, monkeypatch):
    """The server's files by the name of their recording."""
    files = {}
    for name, write in {"hippocampus": write_spikes, "alarms": write_alarms, "san_jacinto": write_quakes}.items():
        original, files[name] = datasets._ORIGINALS[name], tmp_path / "server" / datasets._ORIGINALS[name].path
        files[name].parent.mkdir(parents=True)
        write(files[name])
        digest = hashlib.sha256(files[name].read_bytes()).hexdigest()
        monkeypatch.setitem(datasets._ORIGINALS, name, original._replace(sha256=digest))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "server")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets.pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BAYES_HAWKES_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield files
        server.shutdown()


def test_each_original_becomes_events():
    assert bh.datasets.load("hippocampus") == bh.Events([1.0, 3.0, 2.0, 2.5], ["t01u01", "t01u01", "t01u02", "t03u01"])
    alarms, known = bh.datasets.load("alarms", edges=True)
    assert alarms == bh.datasets.load("alarms") == bh.Events([10, 13, 11, 17], [0, 1, 1, 0], trials=[7, 7, 9, 9])
    assert known.to_dict("records") == [{"source": 0, "target": 1}]
    quakes = bh.datasets.load("san_jacinto")
    assert (quakes.elapsed.tolist(), quakes.marks.tolist()) == ([1.5, 3.25], [[1.5], [2.5]])
    assert quakes.durations.tolist() == [3653]


def test_a_file_is_downloaded_once(served):
    first = bh.datasets.load("alarms")
    served["alarms"].unlink()
    assert bh.datasets.load("alarms") == first


def test_a_failed_download_says_which_file_to_put_where_and_that_works(served, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_HAWKES_DATA", str(tmp_path))
    content = served["hippocampus"].read_bytes()
    served["hippocampus"].unlink()
    with pytest.raises(OSError, match=r"Fetch http\S+/linear-track/spikes.mat") as failure:
        bh.datasets.load("hippocampus")
    assert f"the folder {tmp_path}," in str(failure.value)
    (tmp_path / "spikes.mat").write_bytes(content)
    assert len(bh.datasets.load("hippocampus")) == 4


def test_a_changed_file_is_refused_and_a_users_copy_is_left_alone(served, tmp_path, monkeypatch):
    served["san_jacinto"].write_text("time,magnitude\n2008-01-02,9\n")
    with pytest.raises(ValueError, match="does not match"):
        bh.datasets.load("san_jacinto")
    monkeypatch.setenv("BAYES_HAWKES_DATA", str(served["san_jacinto"].parent))
    with pytest.raises(ValueError, match="is not the original"):
        bh.datasets.load("san_jacinto")
    assert served["san_jacinto"].read_text().endswith(",9\n")


def test_bad_arguments_name_what_works():
    with pytest.raises(ValueError, match="san_jacinto"):
        bh.datasets.load("quakes")
    with pytest.raises(ValueError, match="Only 'alarms'"):
        bh.datasets.load("hippocampus", edges=True)
