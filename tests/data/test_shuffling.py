import numpy as np
import pandas as pd
from scipy import stats

import bayes_hawkes as bh


def test_times_become_uniform_over_what_was_watched_of_each_node():
    observed = pd.DataFrame({"node": [*"aab"], "trial": [0, 1, 1], "start": [0, 6, 2], "end": [1, 9, 4]})
    observed.loc[3] = ["b", 0, 0, 0]
    times, nodes = np.r_[np.linspace(0.1, 0.2, 900), np.linspace(2, 2.1, 600)], np.repeat([*"ab"], [900, 600])
    marks = np.arange(1500.0)
    events = bh.Events(times, nodes, trials=(nodes == "b") * 1, marks=marks, start=0, end=10, observed=observed)
    frame = events.shuffled().to_frame()
    a, b = (frame[frame["node"] == node] for node in "ab")
    assert sorted(a.iloc[:, -1]) == list(range(900)) and (b["trial"] == 1).all()
    assert stats.kstest(a["time"] - 5 * a["trial"], "uniform", (0, 4)).pvalue > 1e-3
    assert stats.kstest(b["time"], "uniform", (2, 2)).pvalue > 1e-3
    assert events.shuffled() == events.shuffled() != events.shuffled(seed=1)


def test_given_events_stay_and_rounded_ones_keep_to_the_clock():
    events = bh.Events([-3.0, *[1.0] * 200], start=0, end=4, given=np.arange(201) == 0, resolution=0.5)
    shuffled = events.shuffled()
    assert shuffled.times[shuffled.given].tolist() == [-3.0] and shuffled.resolution == 0.5
    assert set(shuffled.times[1:]) == set(np.arange(0, events.end, 0.5))
