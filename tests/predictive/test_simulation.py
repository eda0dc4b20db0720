import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from tests.reference import CASES, KERNELS, Case

# Every kernel by branching and by thinning, and every baseline and mark function.
SIMULATED = [
    case for case in CASES if case.link in ("linear", "relu") or case.kernel == "window" or case.nuisance
]


def rescaled_gaps(events, model, params):
    """Compensator increments between a node's events, with the trials laid end to end."""
    at_events = bh.compensator(events, model, params)[np.arange(len(events)), events.nodes]
    ends = bh.compensator(events, model, params, events.starts + events.durations, trial=events.trial_names)
    clock = at_events + (np.cumsum(ends, axis=0) - ends)[events.trials, events.nodes]
    return np.concatenate([np.diff(clock[events.nodes == node], prepend=0) for node in range(events.n_nodes)])


@pytest.mark.parametrize("case", SIMULATED, ids=str)
def test_rescaled_events_are_unit_exponential(case):
    params = case.params(np.random.default_rng(0))
    events = bh.simulate(case.model, params, end=300, trials=2, marks=case.draw_marks)
    assert len(events) > 300
    assert stats.kstest(rescaled_gaps(events, case.model, params), "expon").pvalue > 0.01 / len(SIMULATED)


def test_rescaling_detects_a_transposed_network():
    model, weights = Case().model, np.array([[0.0, 0.0], [0.9, 0.0]])
    events = bh.simulate(model, bh.Params([0.5, 0.1], weights), end=1000)
    gaps = rescaled_gaps(events, model, bh.Params([0.5, 0.1], weights.T))
    assert stats.kstest(gaps, "expon").pvalue < 1e-6


@pytest.mark.parametrize("link", ["linear", "relu"])
@pytest.mark.parametrize("kernel", ["exponential", "spline"])
def test_a_history_drives_what_follows(kernel, link):
    model = bh.Hawkes(KERNELS[kernel].part, link=link)
    weights = np.zeros((2, 2, model.kernel.n_basis))
    weights[1, 0] = 2.0
    history = bh.Events(np.full(100, 9.7), np.zeros(100, int), names=[0, 1], start=0, end=10)
    future = bh.simulate(model, bh.Params([0.0, 0.0], weights), end=30, history=history)
    expected = 200 * (1 - model.kernel.cumulative(0.3)).sum()
    assert (future.start, future.end, future.counts[0]) == (10, 30, 0)
    assert abs(future.counts[1] - expected) < 4 * np.sqrt(expected)


def test_marks_can_follow_the_previous_mark():
    model = bh.Hawkes(bh.kernels.Exponential(1.0))
    events = bh.simulate(
        model,
        bh.Params([1.0], [[0.5]]),
        end=50,
        marks=lambda rng, previous: 0 if previous is None else previous + 1,
    )
    np.testing.assert_array_equal(events.marks[:, 0], np.arange(len(events)))


@pytest.mark.parametrize("link", ["linear", "relu", "exp"])
def test_an_explosion_stops_at_the_limit(link):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link)
    with pytest.raises(RuntimeError, match=r"limit of 2,000 events.*explosive"):
        bh.simulate(model, bh.Params([1.0], [[1.5]]), end=1e3, max_events=2000)


def test_the_seed_decides_the_events():
    first, again, other = (
        bh.simulate(Case().model, bh.Params([1.0], [[0.5]]), end=20, seed=s) for s in (1, 1, 2)
    )
    assert first == again != other
