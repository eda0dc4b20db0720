import copy
import doctest
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_hawkes.data import Events, events
from bayes_hawkes.data.readers import files

EPOCH_NS = 1_700_000_000_000_000_000


@pytest.mark.parametrize("module", [events, files])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=12))
def test_rows_are_sorted_and_none_is_lost(rows):
    trials, times, nodes, marks = zip(*rows, strict=True)
    frame = Events(times, nodes, trials=trials, marks=marks, start=0, end=3).to_frame()
    assert list(frame[["trial", "time", "node", "mark"]].itertuples(index=False, name=None)) == sorted(rows)


def test_labels_keep_their_type_and_sort_naturally():
    assert Events([1, 2, 3, 4], ["10", "2", "u10", "u9"]).names == ("2", "10", "u9", "u10")
    names = Events([1, 2, 3], np.array([10.0, -1.0, 2.0])).names
    assert names == (-1, 2, 10) and {type(name) for name in names} == {int}


@pytest.mark.parametrize("nodes", [["a", "c", "a"], [2, 0, 2]])
def test_names_give_the_order_and_the_silent_nodes(nodes):
    made = Events([1, 2, 3], nodes, names=["c", "b", "a"])
    assert made.nodes.tolist() == [2, 0, 2]
    assert made.counts.tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("times", "bounds", "start", "end"),
    [
        ([1, 4, 2, 6], {}, 1.0, 6.0),
        ([1, 2, 4, 6], {}, [1, 4], [2, 6]),
        ([4, 6, 1, 4], {}, [4, 1], [6, 4]),
        ([1, 2, 4, 6], {"start": 0}, 0.0, 6.0),
        ([1, 2, 4, 6], {"start": [0, 3]}, [0, 3], [2, 6]),
        ([1, 4, 2, 6], {"end": {"b": 9, "a": 5}}, [1, 1], [5, 9]),
    ],
)
def test_windows(times, bounds, start, end):
    made = Events(times, trials=list("aabb"), **bounds)
    assert isinstance(made.start, float) == isinstance(start, float)
    np.testing.assert_array_equal([made.start, made.end], [start, end])
    np.testing.assert_array_equal(made.elapsed, made.times - made.starts[made.trials])
    np.testing.assert_array_equal(made.durations, np.subtract(end, start))
    assert ("shared window" in repr(made)) == isinstance(start, float)


@pytest.mark.parametrize("end", [[5, 6, 7], {2: 7, 1: 6, 0: 5}, pd.Series([7, 6, 5], index=[2, 1, 0])])
def test_bounds_can_list_a_trial_with_no_events(end):
    made = Events([1, 2], trials=[0, 2], start=0, end=end)
    assert made.trial_names == (0, 1, 2)
    assert made.trials.tolist() == [0, 2]
    assert made.durations.tolist() == [5, 6, 7]


def test_nanoseconds_lose_nothing():
    ticks = EPOCH_NS + np.array([7, 2, 3])
    made = Events(ticks, ["a", "c", "b"], start=EPOCH_NS + 1, end=EPOCH_NS + 10)
    assert (made.elapsed.tolist(), made.durations.tolist()) == ([1, 2, 6], [9])
    assert made.nodes.tolist() == [2, 1, 0]
    assert Events(ticks.astype("datetime64[ns]")).elapsed.tolist() == [0, 1e-9, 5e-9]


def test_copies_are_equal_and_immutable():
    times = np.array([1.0, 2.0])
    made = Events(times, ["a", "b"], marks={"size": [3, 4]})
    times[0] = 0
    for twin in (made, pickle.loads(pickle.dumps(made)), copy.deepcopy(made)):
        assert twin == Events([1, 2], ["a", "b"], marks={"size": [3, 4]}) and hash(twin) == hash(made)
        with pytest.raises(ValueError, match="read-only"):
            twin.marks[0] = 0
        with pytest.raises(AttributeError, match="immutable"):
            twin.names = ()
    assert made != Events([1, 2], ["a", "b"], marks={"size": [3, 5]})
    assert made != Events([1, 2], ["a", "b"])


def test_from_codes_agrees_with_the_constructor_and_permits_no_events():
    rest = {"names": ("a", "b"), "trial_names": (0,), "has_trials": False, "starts": [1], "ends": [5]}
    assert Events._from_codes([3, 2], [0, 1], [0, 0], **rest) == Events([2, 3], ["b", "a"], start=1, end=5)
    assert Events._from_codes([], [], [], **rest).counts.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": []}, "no events"),
        ({"times": [1, np.nan]}, "nan at position 1"),
        ({"times": [np.inf, 1]}, "inf at position 0"),
        ({"times": [True, False]}, "boolean"),
        ({"times": [[1, 2], [3]]}, "from_lists"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"times": [3, 3]}, "no length"),
        ({"nodes": ["a"]}, r"length 2 but nodes has shape \(1,\)"),
        ({"nodes": ["a", None]}, "missing.*position 1"),
        ({"nodes": [0.5, 1]}, "0.5.*swapped"),
        ({"nodes": [1, "1"]}, "more than once"),
        ({"nodes": ["a", "z"], "names": ["a", "b"]}, "'z'"),
        ({"nodes": [1, 2], "names": ["1", "2", "3"]}, "same type"),
        ({"names": ["a", "b"]}, "nodes="),
        ({"start": 1.5}, "time 1.0 lies outside.*start=1.5"),
        ({"end": np.nan}, "end is nan"),
        ({"trials": [1, 2], "end": [3, 3, 3]}, "dict from trial"),
        ({"trials": [1, 2], "end": {1: 3}}, "differ in '2'"),
        ({"trials": [0, 2], "start": [0, 1, 2]}, "trial 1 has no events.*end="),
        ({"trials": [0, 2], "start": [0, 9, 0], "end": 5}, "ends before it starts"),
        ({"marks": [1, np.nan]}, "nan at position 1"),
        ({"marks": [1, 2, 3]}, "one row per event"),
        ({"marks": {"kind": ["x", "y"]}}, "'kind'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Events(**{"times": [1, 2]} | arguments)


def test_too_many_nodes_are_refused_before_anything_large_is_allocated():
    ids = np.arange(40_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"40,000 distinct nodes.*limit is 10,000.*12\.8 GB"):
            Events(ids, ids)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert Events(ids, ids % 10_000).n_nodes == 10_000


@pytest.mark.parametrize("choice", [{"at": 14}, {"fraction": 0.4}])
def test_split_by_time(choice):
    train, test = Events([11, 14, 19], list("baa"), marks=[1, 2, 3], start=10, end=20).split(**choice)
    assert train == Events([11], ["b"], marks=[1], start=10, end=14, names=["a", "b"])
    assert test == Events([14, 19], ["a", "a"], marks=[2, 3], start=14, end=20, names=["a", "b"])


def test_split_with_trials():
    whole = Events([0, 2, 4, 6, 8, 9], trials=list("xxyyzz"))
    assert whole.split(trials=["y"]) == (Events([0, 2, 8, 9], trials=list("xxzz")), Events([4, 6], trials=["y"] * 2))
    train, test = whole.split(5)
    assert train == Events([0, 2, 4], trials=list("xxy"), end=[2, 5])
    assert test == Events([6, 8, 9], trials=list("yzz"), start=[5, 8])


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, "exactly one"),
        ({"at": 9}, "between"),
        ({"fraction": 1}, "between"),
        ({"at": 4}, "no events"),
        ({"trials": [7]}, "holds 7"),
    ],
)
def test_bad_splits(choice, message):
    with pytest.raises(ValueError, match=message):
        Events([1, 2], start=0, end=5).split(**choice)
