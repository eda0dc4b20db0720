import pickle

import numpy as np
import pandas as pd
import pytest

from bayes_hawkes.data import Events, read_events
from bayes_hawkes.data.silences import silence_warning, silences
from tests.data.test_unequal import bursty, steady

pytestmark = pytest.mark.filterwarnings("error")

ROWS = pd.DataFrame({"start": [0, 1, 6, 3], "end": [2, 3, 10, 5], "node": [None, None, None, "b"]})
MADE = Events([1, 4, 4.5, 7, 8], list("aabca"), observed=ROWS)


def test_spans_are_merged_grouped_and_passed_back():
    assert MADE._spans.group.tolist() == [0, 1, 0]
    assert [closes.tolist() for closes in MADE._spans.closes] == [[3, 10], [5, 10]]
    assert MADE.given.tolist() == [False, True, False, False, False]
    assert MADE._watched(0, np.zeros(3, int), np.array([3, 4, 6])).tolist() == [True, False, True]
    assert Events.from_frame(MADE.to_frame(), observed=MADE.observed) == MADE == pickle.loads(pickle.dumps(MADE))
    assert Events([1, 2], observed=[(0, 3)]) == Events([1, 2], start=0, end=3)


def test_spans_survive_splits_and_renumbering():
    train, test = MADE.split(at=4.25)
    assert [closes.tolist() for closes in train._spans.closes] == [[3], [4.25]]
    assert [opens.tolist() for opens in test._spans.opens] == [[1.75], [0, 1.75]]
    moved = MADE._renumbered(["b", "new", "a"], [2, 0, -1])
    assert (moved._spans.group.tolist(), moved.counts.tolist()) == ([0, 0, 1], [1, 0, 3])
    trials = Events([1, 2], trials=["x", "y"], observed={"start": 0, "end": [3, 5], "trial": ["y", "x"]})
    assert trials.split(trials=["y"])[1].observed[["end", "trial"]].values.tolist() == [[3, "y"]]
    assert MADE.dithered(0.1).given.tolist() == MADE.given.tolist()


def test_given_events_and_history():
    assert Events([2, 2, 3, 5, 6], trials=[0, 0, 0, 1, 1], given="first").given.tolist() == [1, 1, 0, 1, 0]
    made = Events(pd.Series([-2, 1], ["x", "y"]), given=pd.Series([False, True], ["y", "x"]), start=0, end=4)
    assert (made.start, made.observed[["start", "end"]].values.tolist()) == (-2, [[0, 4]])
    assert Events.from_lists({"a": [1, 3], "b": [2]}, given={"b": [1], "a": [0, 0]}).given.tolist() == [0, 1, 0]


def test_the_window_covers_the_last_tick():
    assert Events([1, 3], resolution=1).end == Events([1, 3], resolution=1, end=3).end == 4
    assert Events([1, 3], resolution=1).split(at=1.5)[0].end == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": {"start": [0], "end": [3], "node": ["a"]}}, "no row for the nodes 'b'"),
        ({"observed": {"start": [0], "end": [3], "neuron": ["a"]}}, "'neuron'"),
        ({"observed": [(3, 0)]}, "ends before"),
        ({"observed": [(7, 9)]}, "none is left"),
        ({"given": [0, 2]}, "true or false"),
        ({"given": [False, True], "start": 1.5}, "outside"),
        ({"resolution": 0}, "positive"),
        ({"resolution": np.timedelta64(1, "h")}, "unit is not known"),
    ],
)
def test_bad_descriptions(options, message):
    with pytest.raises(ValueError, match=message):
        Events([1, 2], ["a", "b"], **options)


def test_dates_and_durations_are_read_in_the_unit_and_zone_of_the_events(tmp_path):
    (tmp_path / "log.csv").write_text("time,seed\n1970-01-01 10:00,yes\n1970-01-01 15:00,no\n")
    (tmp_path / "open.csv").write_text(
        "start,end\n1970-01-01 09:00,1970-01-01 11:00\n1970-01-01 14:00,1970-01-01 17:00"
    )
    options = {"unit": "h", "timezone": "Asia/Tokyo", "given": "seed", "resolution": "30min"}
    made = read_events(tmp_path / "log.csv", observed=tmp_path / "open.csv", **options)
    assert made == Events([1, 6], observed=[(0, 2), (5, 8)], given="first", resolution=0.5)
    test = made.split(at=pd.Timestamp("1970-01-01 12:00"))[1]
    assert (test.start, test._seconds_per_unit, test._length(np.timedelta64(1, "D"), "lag")) == (3, 3600, 24)
    assert test._time(pd.date_range("1970-01-01", periods=2, tz="UTC"), "times").tolist() == [0, 24]


def test_silences_are_listed_until_they_are_declared():
    rng = np.random.default_rng(0)
    times = np.concatenate([steady(rng, 24 * day, 24 * day + 8, 12) for day in range(40)])
    assert len(silences(Events(times))) == 39
    assert "mistyped" not in silence_warning(Events(times))
    declared = Events(times, observed=Events(times).active_spans())
    assert silence_warning(declared) is None and not declared.given.any()
    assert "mistyped" in silence_warning(Events(np.append(steady(rng, 0, 500), 5000)))


@pytest.mark.parametrize(("rate", "weight", "scale"), [(1, 0, 1), (0.1, 0.8, 1e-5), (0.02, 0.95, 0.01), (0.2, 0.9, 1)])
def test_bursts_are_not_silences(rate, weight, scale):
    rng = np.random.default_rng(1)
    for end in [300, 3000] * 10:
        times = bursty(rng, end, rate, weight, lambda n: scale * rng.pareto(0.7, n))
        assert silences(Events(times, start=0)).empty


def test_spans_passed_back_keep_their_edge_events_on_a_clock_of_nanoseconds():
    hours = np.concatenate([steady(np.random.default_rng(day), 24 * day, 24 * day + 8, 12) for day in range(10)])
    dates = pd.Timestamp("2025-03-01") + pd.to_timedelta(hours, unit="h")
    made = Events(dates, observed=Events(dates).active_spans())
    assert len(made.observed) == 10 and not made.given.any()
