import numpy as np
import pytest

from bayes_hawkes import AccuracyWarning
from bayes_hawkes.data import Events

pytestmark = pytest.mark.filterwarnings("error")


def steady(rng, start, end, rate=1.0):
    return rng.uniform(start, end, rng.poisson(rate * (end - start)))


def bursty(rng, end, rate, weight, lag):
    young = times = steady(rng, 0, end, rate)
    while len(young):
        young = np.repeat(young, rng.poisson(weight, len(young)))
        young = young + lag(len(young))
        young = young[young < end]
        times = np.append(times, young)
    return times


@pytest.mark.parametrize("ends", [np.linspace(5, 100, 60), np.linspace(2, 15, 300), [200, 200, 200, 80]])
def test_sequences_of_unequal_length_are_warned_of_until_their_ends_are_given(ends):
    rng = np.random.default_rng(0)
    lists = [[steady(rng, 0, end), steady(rng, 0, end)] for end in ends]
    with pytest.warns(AccuracyWarning, match="trial.*end='last'"):
        assert isinstance(Events.from_lists(lists).end, float)
    own = Events.from_lists(lists, start=0, end="last")
    np.testing.assert_array_equal(own.end, [np.concatenate(trial).max(initial=0) for trial in lists])
    assert Events.from_lists(lists, end=200).end == 200


def test_late_starts_are_warned_of():
    rng = np.random.default_rng(1)
    lists = [[steady(rng, start, 100)] for start in range(0, 90, 3)]
    with pytest.warns(AccuracyWarning, match="start='first'"):
        Events.from_lists(lists)
    assert Events.from_lists(lists, start="first").starts.tolist() == [trial[0].min() for trial in lists]


@pytest.mark.parametrize(("rate", "weight", "scale"), [(1, 0, 1), (0.03, 0, 1), (0.1, 0.8, 0.05), (0.2, 0.9, 1)])
@pytest.mark.parametrize("n_trials", [3, 30, 300])
def test_trials_of_one_length_are_left_alone(rate, weight, scale, n_trials):
    rng = np.random.default_rng(2)
    for _ in range(5):
        lists = [[bursty(rng, 100, rate, weight, lambda n: scale * rng.pareto(1.5, n))] for _ in range(n_trials)]
        assert Events.from_lists(lists, start=0).n_trials == n_trials


def test_own_bounds_with_dates_and_an_empty_trial():
    days = np.array(["1970-01-02", "1970-01-03", "1970-01-05"], dtype="datetime64[D]")
    made = Events.from_lists([[days], [[]], [days[:2]]], start="first", end="last")
    assert (made.durations / 86400).tolist() == [3, 0, 1]
    with pytest.raises(ValueError, match="end='last'"):
        Events([1, 2], end="first")
