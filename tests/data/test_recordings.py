"""Files of spikes and logs, as their programs write them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "events.txt").write_text(text)
        return bh.read_events(tmp_path / "events.txt", **options)

    return read


@pytest.fixture
def nwb(tmp_path):
    pynwb = pytest.importorskip("pynwb")

    def written(units, trials=(), invalid=(), resolution=None, **options):
        file = pynwb.NWBFile("simulated", "1", dt.datetime(2020, 1, 1, tzinfo=dt.UTC))
        file.units = pynwb.misc.Units(name="units", resolution=resolution)
        for name in units[0].keys() - {"spike_times", "obs_intervals"}:
            file.add_unit_column(name, name)
        for unit in units:
            file.add_unit(**unit)
        for span in trials:
            file.add_trial(*span)
        for span in invalid:
            file.add_invalid_time_interval(*span)
        with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as output:
            output.write(file)
        return bh.read_events(tmp_path / "units.nwb", **options)

    return written


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("names", [None, ["x", "y", "z"], ["4", "5", "6"]])
def test_a_train_on_each_line(read, separator, names):
    trains = [np.arange(size) * 1.25 + first for size, first in ((8, 0.5), (7, 0.25), (8, 0.75))]
    lines = [[*([] if names is None else [names[k]]), *map(str, train)] for k, train in enumerate(trains)]
    events = read("# spike times\n" + "".join(separator.join(line) + "\n" for line in lines))
    assert events == bh.Events.from_lists(dict(zip(names or "012", trains, strict=True)))


def test_a_node_may_be_named_by_several_columns(read):
    text = "timestamps population node_ids\n" + "".join(f"{k}.5 {'ab'[k % 2]} {k % 3}\n" for k in range(12))
    assert read(text).names == ("a/0", "a/1", "a/2", "b/0", "b/1", "b/2")
    assert read(text, node=["node_ids", "population"]).names[:2] == ("0/a", "0/b")
    with pytest.warns(bh.AccuracyWarning, match="several values of 'population'"):
        assert read(text, node="node_ids").n_nodes == 3


@pytest.mark.parametrize(
    ("row", "options"),
    [("2009-03-13,01: 5: 7", {}), ("090313,010507", {"date_order": "ymd"}), ("130309,10507", {"date_order": "dmy"})],
)
def test_dates_and_clocks_as_digits(read, row, options):
    events = read(f"date,time,node\n{row},a\n", time=["date", "time"], end="2010-01-01", **options)
    assert events.times[0] == pd.Timestamp("2009-03-13 01:05:07", tz="UTC").timestamp()


def test_nwb_spikes_in_invalid_times_are_removed(nwb):
    events = nwb([{"spike_times": [1.0, 4.5, 4.6, 9.0]}], invalid=[(4.0, 5.0)], resolution=0.001)
    assert events.times.tolist() == [1.0, 9.0] and events.resolution == 0.001
    assert events.observed[["start", "end"]].to_numpy().tolist() == [[1.0, 4.0], [5.0, 9.0]]


def test_nwb_trials_are_the_watched_time_only_if_no_spikes_lie_between_them(nwb):
    rng, trials = np.random.default_rng(0), [(10.0 * k, 10.0 * k + 4) for k in range(5)]
    with pytest.warns(UserWarning, match="only within the file's trials"):
        events = nwb([{"spike_times": np.sort([rng.uniform(*span, 20) for span in trials], axis=None)}], trials)
    np.testing.assert_allclose(events.observed[["start", "end"]], trials)
    assert nwb([{"spike_times": np.sort(rng.uniform(0, 44, 100))}], trials).observed is None


def test_nwb_times_that_start_again_are_trials_or_are_refused(nwb):
    rng = np.random.default_rng(0)
    runs = [{"spike_times": np.sort(rng.random((count, 9))).ravel()} for count in (5, 5, 4)]
    with pytest.warns(UserWarning, match="read as 5 trials"):
        assert np.bincount(nwb(runs[:2], start=0, end=1).trials).tolist() == [18] * 5
    with pytest.raises(ValueError, match="start again 3 to 4 times"):
        nwb(runs)


def test_nwb_units_without_obs_intervals(nwb):
    spans, none = np.array([[0.0, 10.0]]), np.empty((0, 2))
    units = [([1.0, 9.0], spans), ([2.0, 3.0], none), ([], none)]
    with pytest.warns(bh.AccuracyWarning, match="units 1 have spikes but no obs_intervals"):
        events = nwb([{"spike_times": times, "obs_intervals": own} for times, own in units])
    assert events.observed.eval("end - start").groupby(events.observed["node"]).sum().tolist() == [10, 10, 0]


@pytest.mark.filterwarnings("ignore:groups=")
def test_shank_numbers_do_not_hide_kilosorts_labels(nwb, tmp_path):
    units = [{"spike_times": [1.0, 2.0], "group": str(k), "KSLabel": label} for k, label in enumerate(["mua", "good"])]
    assert nwb(units, groups="good").names == (1,)
    np.save(tmp_path / "spike_times.npy", [10, 20, 30, 40])
    np.save(tmp_path / "spike_clusters.npy", [0, 1, 0, 1])
    (tmp_path / "params.py").write_text("sample_rate = 10")
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tmua\n1\tgood\n")
    for text in "", "cluster_id\tgroup\n", "cluster_id\tgroup\n0\t0\n1\t1\n":
        (tmp_path / "cluster_group.tsv").write_text(text)
        assert bh.read_events(tmp_path, groups="good").names == (1,)
