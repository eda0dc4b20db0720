import numpy as np
import pytest

from bayes_hawkes.data import Events


def test_lists_and_dicts_keep_their_order_and_silent_nodes():
    expected = Events([1, 3, 2], ["z", "z", "a"], names=["z", "m", "a"])
    assert Events.from_lists({"z": [3, 1], "m": [], "a": np.array([2.0])}) == expected
    assert Events.from_lists([[3, 1], [], [2]], names=["z", "m", "a"]) == expected
    assert Events.from_lists({"a": [2], "z": [3, 1]}, names=["z", "m", "a"]) == expected


def test_nested_lists_are_trials_of_nodes():
    made = Events.from_lists([[[1], [2], []], [[], [], []], [[], [], [3]], [[], [], []]], start=0, end=4)
    assert made == Events([1, 2, 3], [0, 1, 2], trials=[0, 0, 2], start=0, end=[4] * 4)
    assert repr(made) == "Events(3 events, 3 nodes [0, 1, 2], 4 trials with the shared window 0 to 4)"


def test_nested_dicts_match_nodes_by_name():
    made = Events.from_lists({"x": {"a": [1], "b": [4]}, "y": {"b": [2]}})
    assert made == Events([1, 4, 2], ["a", "b", "b"], trials=["x", "x", "y"])


def test_a_silent_node_does_not_round_nanoseconds():
    assert Events.from_lists([[2**60 + 1], [], [2**60 + 3]]).elapsed.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("lists", "options", "message"),
    [
        ([[[1], [2]], [[3]]], {}, "ragged.*2, 1 nodes"),
        ([[[1], [2]], [3, 4]], {}, "ragged.*item 1"),
        ([[[1], 2], [[3], [4]]], {}, "ragged.*node 1"),
        ([[1, [2]], [3]], {}, "nested"),
        ([[[[1, 2]]]], {}, "too deep"),
        ([1, 2], {}, r"Events\(times, nodes\)"),
        ({"a": [[1], [2]]}, {}, "nodes or trials"),
        ([[], []], {}, "no events"),
        ([[[1], [2], [3]]] * 2, {"names": ["a", "b"]}, "read as 2 trials"),
        ([[1]] * 10_001, {}, "limit is 10,000"),
    ],
)
def test_unclear_nesting_is_refused(lists, options, message):
    with pytest.raises(ValueError, match=message):
        Events.from_lists(lists, **options)


def test_tick_simulations():
    hawkes = pytest.importorskip("tick.hawkes")
    runs = [
        hawkes.SimuHawkesExpKernels(np.zeros((3, 3)), 1.0, baseline=[1, 2, 4], end_time=9, seed=seed, verbose=False)
        for seed in (1, 2)
    ]
    for run in runs:
        run.simulate()
    made = Events.from_lists([run.timestamps for run in runs], start=0, end=9)
    assert (made.n_trials, made.n_nodes) == (2, 3)
    np.testing.assert_array_equal(made.times[(made.trials == 1) & (made.nodes == 2)], runs[1].timestamps[2])


def test_pynapple_epochs_become_trials():
    nap = pytest.importorskip("pynapple")
    trains = {3: nap.Ts(np.array([1.0, 2, 8])), 7: nap.Ts(np.array([])), 9: nap.Ts(np.array([0.5, 9.5]))}
    group = nap.TsGroup(trains, time_support=nap.IntervalSet(0, 10))
    assert Events.from_lists(group) == Events([1, 2, 8, 0.5, 9.5], [3, 3, 3, 9, 9], names=[3, 7, 9], start=0, end=10)
    windows = {"start": [0, 4, 8], "end": [2, 6, 10]}
    expected = Events([1, 2, 8, 0.5, 9.5], [3, 3, 3, 9, 9], trials=[0, 0, 2, 0, 2], names=[3, 7, 9], **windows)
    assert Events.from_lists(group.restrict(nap.IntervalSet(**windows))) == expected
    with pytest.raises(ValueError, match="one TsGroup"):
        Events.from_lists([group, group])


def test_neo_trains_bring_units_names_and_windows():
    neo = pytest.importorskip("neo")
    a = neo.SpikeTrain([500, 1500], units="ms", t_stop=2000, name="a")
    b = neo.SpikeTrain([1.0], units="s", t_stop=2, name="b")
    block = neo.Block()
    for _ in range(2):
        block.segments.append(neo.Segment())
        block.segments[-1].spiketrains.extend([a.copy(), b.copy()])
    one = Events([0.5, 1.5, 1], list("aab"), start=0, end=2)
    assert Events.from_lists([a, b]) == Events.from_lists(block.segments[0]) == one
    two = Events([0.5, 1.5, 1] * 2, list("aab") * 2, trials=[0, 0, 0, 1, 1, 1], start=0, end=2)
    assert Events.from_lists([[a, b], [a, b]]) == Events.from_lists(block) == two
    longer = Events.from_lists([a, neo.SpikeTrain([1.0], units="s", t_stop=3)])
    assert longer.observed[["node", "start", "end"]].values.tolist() == [[0, 0, 2], [1, 0, 3]]
    for lists, message in [
        ([[a, b], [b, a]], "one order"),
        ([a, [1.0]], "unit of time"),
    ]:
        with pytest.raises(ValueError, match=message):
            Events.from_lists(lists)


def test_pynapple_series_bring_their_epochs_as_a_group_does():
    nap = pytest.importorskip("pynapple")
    epochs = nap.IntervalSet([0, 1000], [100, 1100])
    trains = {0: nap.Ts(np.array([1.0, 1050]), time_support=epochs), 1: nap.Ts(np.array([7.0]), time_support=epochs)}
    expected = Events([1, 7, 1050], [0, 1, 0], trials=[0, 0, 1], start=[0, 1000], end=[100, 1100])
    assert Events.from_lists(trains) == Events.from_lists(list(trains.values())) == expected
    assert Events.from_lists(nap.TsGroup(trains)) == expected
    by_trial = [[train.restrict(epochs[k]) for train in trains.values()] for k in range(2)]
    assert Events.from_lists(by_trial) == expected
    plain = [nap.Ts(np.array([1.0, 2])), nap.Ts(np.array([5.0, 9]))]
    assert Events.from_lists(plain) == Events([1, 2, 5, 9], [0, 0, 1, 1])


def test_the_values_of_a_tsd_are_not_taken_for_times():
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup({3: nap.Ts(np.array([1.0, 8])), 7: nap.Ts(np.array([2.0, 4]))})
    for build in (Events, Events.from_lists):
        with pytest.raises(ValueError, match="to_tsgroup"):
            build(group.to_tsd())
    assert Events.from_lists(group.to_tsd().to_tsgroup()) == Events([1, 8, 2, 4], [3, 3, 7, 7])


def test_a_neo_group_is_one_neuron():
    neo = pytest.importorskip("neo")
    trains = [[neo.SpikeTrain([k + shift], units="s", t_stop=4) for k in range(3)] for shift in (0.25, 0.5)]
    expected = Events([0.25, 1.25, 2.25, 0.5, 1.5, 2.5], list("aaabbb"), trials=[0, 1, 2] * 2, start=0, end=4)
    assert Events.from_lists([neo.Group(trains[0], name="a"), neo.Group(trains[1], name="b")]) == expected
    segments = [neo.Segment() for _ in range(3)]
    for segment, pair in zip(segments, zip(*trains, strict=True), strict=True):
        segment.spiketrains.extend(pair)
    assert Events.from_lists({"a": neo.Group(trains[0]), "b": neo.Group(trains[1][::-1])}) == expected
    assert Events.from_lists(neo.Group(trains[0])).n_trials == 3
    with pytest.raises(ValueError, match="group 1 has 2 trains"):
        Events.from_lists([neo.Group(trains[0]), neo.Group(trains[1][:2])])


def test_quantities_in_a_list_keep_their_units():
    pq = pytest.importorskip("quantities")
    assert Events.from_lists([[100 * pq.ms, 1 * pq.s], [2 * pq.s]]).times.tolist() == [0.1, 1, 2]
    assert Events([100 * pq.ms, 1 * pq.s]).times.tolist() == [0.1, 1]
    assert Events([100 * pq.ms, 200 * pq.ms]) == Events([100, 200] * pq.ms)
    for lists in ([[100 * pq.ms, 1]], [[1 * pq.s], [2]], [[1 * pq.mV, 2 * pq.mV]]):
        with pytest.raises(ValueError, match="unit of time"):
            Events.from_lists(lists)
