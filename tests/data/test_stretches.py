import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.data.stretches import as_trials
from bayes_hawkes.data.timeline import Timeline

PARAMS = bh.Params([0.5, 0.2], [[0.1, 0.0], [0.6, 0.0]])


def rebuilt(events, **options):
    return bh.Events(events.times, events.nodes, names=events.names, start=0, end=400, **options)


@pytest.mark.parametrize("observed", [None, [(20, 60), (200, 390)]])
def test_the_windows_log_likelihoods_add_up(events, model, observed):
    whole = rebuilt(events, observed=observed)
    windows = whole.windows(3)
    parts = [bh.log_likelihood(each, model, PARAMS) for each in windows.values()]
    assert sum(parts) == pytest.approx(bh.log_likelihood(whole, model, PARAMS))
    watched = [Timeline(each).watched_durations(None) for each in windows.values()]
    np.testing.assert_allclose(watched, (230 if observed else 400) / 3)


def test_a_cut_falls_between_ticks():
    windows = bh.Events.from_counts(np.ones((7, 1)), 1.0).windows(2)
    assert [(each.end, (~each.given).sum()) for each in windows.values()] == [(4, 4), (7, 3)]


def test_trials_stay_whole_and_in_the_order_of_time():
    events = bh.Events([21, 1, 11, 12], trials=list("abcc"), start=[20, 0, 10], end=[25, 5, 15])
    windows = events.windows(2)
    assert [(each.trial_names, each.times.tolist()) for each in windows.values()] == [
        (("b", "c"), [1, 11, 12]),
        (("a",), [21]),
    ]
    with pytest.raises(ValueError, match="cannot fill 4"):
        events.windows(4)


def test_recordings_become_trials_without_their_pasts():
    late = bh.Events([1, 6, 7], ["a", "b", "a"], start=0, end=10).windows(2)[1]
    merged = as_trials([late, bh.Events([2.0], ["b"], start=1, end=3)], ["b", "a"])
    expected = pd.DataFrame({"time": [6.0, 7.0, 2.0], "node": ["b", "a", "b"], "trial": [0, 0, 1]})
    pd.testing.assert_frame_equal(merged.to_frame(), expected)
    assert merged._origins.tolist() == [5, 1] and merged.durations.tolist() == [5, 2]
    assert merged.observed.query("node == 'a' and end > start")["trial"].tolist() == [0]
