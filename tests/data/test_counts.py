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
