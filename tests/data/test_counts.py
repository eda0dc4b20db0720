import numpy as np
import pandas as pd
import pytest

from bayes_hawkes import AccuracyWarning
from bayes_hawkes.data import Events

pytestmark = pytest.mark.filterwarnings("error")

LONG = pd.DataFrame({"time": [0, 0, 1, 1, 2, 2], "node": list("ababab"), "count": [3, 0, 5, 2, 0, 4]})
WIDE = pd.DataFrame({"time": range(4), "north": [1, 0, 2, 0], "south": [0, 3, 2, 0], "east": [2, 0, 1, 4]})


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.query("count > 0"),
        LONG.rename(columns={"count": "value"}),
        WIDE,
        WIDE.drop(columns="time"),
        pd.DataFrame({"date": pd.date_range("2024-01-01", periods=3, freq="MS"), "cases": [4, 1, 2]}),
    ],
)
def test_counts_are_refused_by_that_name(frame):
    with pytest.raises(ValueError, match="of counts"):
        Events.from_frame(frame)


def test_arrays_of_counts_are_not_taken_for_times():
    counts = np.random.default_rng(0).poisson(1, (30, 4))
    for build, values in ((Events, counts), (Events.from_lists, counts), (Events.from_lists, counts.T.tolist())):
        with pytest.raises(ValueError, match="counts"):
            build(values)


def test_a_column_that_may_be_something_else_is_only_warned_of():
    with pytest.warns(AccuracyWarning, match="column of counts"):
        assert len(Events.from_frame(LONG, time="time", node="node")) == 6
    with pytest.warns(AccuracyWarning, match="column of counts"):
        assert len(Events.from_frame(LONG.assign(time=np.sqrt(np.arange(6))))) == 6
    assert len(Events.from_frame(LONG, marks="count")) == len(Events.from_frame(LONG.assign(count=1))) == 6


def test_counts_are_read_as_events_with_a_resolution():
    made = Events.from_counts(WIDE.set_index("time"), 1)
    assert (made.counts.tolist(), made.end, made.resolution, made.observed) == ([3, 5, 7], 4, 1, None)
    assert made == Events.from_frame(WIDE, counts=True) == Events.from_counts(WIDE.values[:, 1:], 1, names=made.names)
    assert Events.from_counts(WIDE.set_index("time"), 1, names=["east", "north", "south"]).counts.tolist() == [7, 3, 5]
    assert Events.from_frame(LONG, counts="count") == Events.from_counts([[3, 0], [5, 2], [0, 4]], 1, names=["a", "b"])
    assert len(Events.from_frame(LONG, counts=False)) == 6
    assert Events.from_counts(np.ones((1000, 2)), 0.1, start=0.3).observed is None


def test_missing_bins_were_not_watched():
    days = pd.to_datetime(["1970-01-02", "1970-01-03", "1970-01-05"])
    made = Events.from_counts(pd.DataFrame({"a": [1, 0, 2], "b": [1, np.nan, 0]}, days), pd.Timedelta(days=1))
    assert (made.observed[["start", "end"]] / 86400).values.tolist() == [[1, 3], [4, 5], [1, 2], [4, 5]]


@pytest.mark.parametrize("counts", [[[1.5]], [[-1]], [[0]], np.ones((2, 2, 2)), WIDE])
def test_bad_counts(counts):
    with pytest.raises(ValueError, match="counts"):
        Events.from_counts(counts, 1)


def test_numbered_nodes_are_not_taken_for_counts():
    frame = {"time": [0, 0, 1, 1], "neuron": [1, 2, 1, 2]}
    assert Events.from_frame(frame | {"count": [1, 2, 3, 0]}, counts=True).counts.tolist() == [4, 2]
    with pytest.raises(ValueError, match="node="):
        Events.from_frame(frame | {"value": [1, 2, 3, 0]}, counts=True)
