import sys

import numpy as np
import pandas as pd
import pytest

from bayes_hawkes.data import Events, read_events

FRAME = pd.DataFrame({"time": pd.to_datetime([90.5, 3], unit="s"), "node": ["007", "NA"], "size": [1.125, 2]})
EXPECTED = Events([90.5, 3], ["007", "NA"], marks={"size": [1.125, 2]})


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path = tmp_path / "events.parquet"
    FRAME.set_index("time").to_parquet(path)
    assert read_events(path, marks="size") == EXPECTED
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"events\.parquet"):
        read_events(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read_events(path)


def test_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "events.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["Some notes"]}).to_excel(writer, sheet_name="notes", index=False)
        FRAME.to_excel(writer, sheet_name="first", index=False, startrow=2, startcol=1)
    assert read_events(path, marks="size") == EXPECTED
    with pd.ExcelWriter(path, mode="a") as writer:
        pd.DataFrame({"t": [1, 2.5]}).to_excel(writer, sheet_name="second", index=False)
    with pytest.raises(ValueError, match=r"'first', 'second'.*sheet="):
        read_events(path)
    assert read_events(path, sheet="second") == Events([1, 2.5])


def test_zipped_text(tmp_path):
    FRAME.to_csv(tmp_path / "events.csv.zip", index=False)
    assert read_events(tmp_path / "events.csv.zip", marks="size") == EXPECTED


def test_numpy_files(tmp_path):
    path = tmp_path / "events.npz"
    marks = [[1, 2], [3, 4], [5, 6]]
    np.savez(path, times=[1, 2, 3], nodes=[1, 0, 1], topics=marks, names=["a", "b", "c"], start=0, end=9)
    made = read_events(path, marks="topics", end=5)
    assert (made.names, made.counts.tolist(), made.start, made.end) == (("a", "b", "c"), [1, 2, 0], 0, 5)
    assert made.marks.tolist() == marks
    np.save(tmp_path / "events.npy", [[0.5, 3], [1.5, 4]])
    assert read_events(tmp_path / "events.npy") == Events([0.5, 1.5], [3, 4])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1.5], "b": [2.5]}, "from_lists"),
        ({"times": [1, 2], "nodes": [0]}, "one label per event"),
        ({"times": np.array([[1], [2, 3]], dtype=object)}, "never pickles"),
    ],
)
def test_unclear_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "events.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        read_events(tmp_path / "events.npz")


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[10_000], [20_000], [60_000]], dtype=np.uint64))
    np.save(tmp_path / "spike_templates.npy", np.zeros((3, 1), dtype=np.uint32))
    np.save(tmp_path / "spike_clusters.npy", np.array([4, 9, 4], dtype=np.int32))
    (tmp_path / "params.py").write_text("raise SystemExit\nsample_rate = 20000.\nhp_filtered = False\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n4\tgood\n9\tnoise\n")
    return tmp_path


def test_phy_folder(phy):
    with pytest.warns(UserWarning, match="9 are labelled noise.*groups="):
        assert read_events(phy) == Events([0.5, 1, 3], [4, 9, 4])
    with pytest.warns(UserWarning, match="leaves out 1 of the 2 units"):
        assert read_events(phy, groups="good", unit="ms", start=0) == Events([500, 3000], [4, 4], start=0)


def test_phy_folder_refusals(phy):
    with pytest.raises(ValueError, match="labelled 'good', 'noise'"):
        read_events(phy, groups=["good", "muaa"])
    with pytest.raises(ValueError, match="Pass its folder"):
        read_events(phy / "spike_times.npy")
    (phy / "params.py").unlink()
    with pytest.raises(ValueError, match="sample_rate"):
        read_events(phy)


@pytest.mark.parametrize(("first", "unit"), [("1600-01-01", "us"), ("2020-01-01T00:00:00.000000001", "ns")])
def test_parquet_int96_dates_keep_their_range_and_precision(tmp_path, first, unit):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    dates = np.array([first, "2020-01-01"], dtype=f"datetime64[{unit}]")
    parquet.write_table(pa.table({"time": dates}), tmp_path / "old.parquet", use_deprecated_int96_timestamps=True)
    assert read_events(tmp_path / "old.parquet") == Events(dates)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["time", "node"], [1, "a"], ["=A2+1", "=B2"], [3, "b"]], "Row 3 holds a formula"),
        ([["=1", "=2"], [1.5, "a"], [3, "b"]], "Row 1 holds a formula"),
        ([["time", "node"], ["=1", "=2"]], "Row 2 holds a formula"),
        ([["time", "node"], [1, 1], ["=A2+1", 2]], "Row 3 of column 'time' holds a formula"),
        ([["time", "city"], [1, "=C2"], [2, "=C3"]], "Row 2 of column 'city' holds a formula"),
        ([["=TODAY()"], ["time", "node", "twice"], [1, "a", "=2*A3"], [3, "b", "=2*A4"]], None),
    ],
)
def test_formulas_without_a_value_are_refused_where_they_matter(tmp_path, rows, message):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "events.xlsx")
    if message is None:
        assert read_events(tmp_path / "events.xlsx") == Events([1, 3], ["a", "b"])
    else:
        with pytest.raises(ValueError, match=message):
            read_events(tmp_path / "events.xlsx")


def test_nwb_units(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    recording = pynwb.NWBFile("Three units", "test", pd.Timestamp("2020-01-01", tz="UTC").to_pydatetime())
    recording.add_unit_column("quality", "As curated")
    for unit, times, end, quality in (12, [0.5, 7.0], 10.0, "good"), (4, [1.5], 5.0, "mua"), (9, [], 10.0, "good"):
        recording.add_unit(id=unit, spike_times=times, obs_intervals=[[0.0, end]], quality=quality)
    recording.add_invalid_time_interval(2.0, 3.0)
    with pynwb.NWBHDF5IO(path := tmp_path / "units.nwb", "w") as file:
        file.write(recording)
    watched = pd.DataFrame({"start": [0, 3] * 3, "end": [2, 10, 2, 5, 2, 10], "node": np.repeat([12, 4, 9], 2)})
    assert read_events(path) == Events([0.5, 7, 1.5], [12, 12, 4], names=[12, 4, 9], observed=watched)
    with pytest.warns(UserWarning, match=r"leaves out 1 of the 3 units \(1 mua\)"):
        good = read_events(path, groups="good", unit="ms")
    assert good == Events([500, 7000], [12, 12], names=[12, 9], observed=[(0, 2000), (3000, 10_000)])
