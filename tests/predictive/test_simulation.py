import itertools

import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.predictive.process import TrialEvents
from bayes_hawkes.predictive.simulation import make_process
from tests.reference import BASELINES, CASES, KERNELS, Case

# Every kernel by branching and by thinning, and every baseline and mark function.
SIMULATED = [case for case in CASES if case.link in ("linear", "relu") or case.kernel == "window" or case.nuisance]
# Rescaling compiles anew for each model, so the quick run takes one for each path through the engines.
QUICK = [
    Case("per-edge"),
    Case("exponential", "relu"),
    Case("window", "exp", "covariates", "magnitude"),
    Case("spline", "linear", "spline", "topics", nuisance="exponential"),
]


def rescaled_gaps(events, model, params):
    """Compensator increments between a node's events, with the trials laid end to end."""
    at_events = bh.compensator(events, model, params)[np.arange(len(events)), events.nodes]
    ends = bh.compensator(events, model, params, events.starts + events.durations, trial=events.trial_names)
    clock = at_events + (np.cumsum(ends, axis=0) - ends)[events.trials, events.nodes]
    return np.concatenate([np.diff(clock[events.nodes == node], prepend=0) for node in range(events.n_nodes)])


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in SIMULATED], ids=str
)
def test_rescaled_events_are_unit_exponential(case):
    params = case.params(np.random.default_rng(0))
    events = bh.simulate(case.model, params, end=300, trials=2, marks=case.draw_marks)
    assert len(events) > 300
    assert stats.kstest(rescaled_gaps(events, case.model, params), "expon").pvalue > 0.01 / len(SIMULATED)


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "user"])
def test_trackers_match_the_double_loop_and_stay_under_their_ceilings(name):
    case, rng = Case(name, "relu", marks="topics"), np.random.default_rng(0)
    params, times = case.params(rng), np.sort(rng.uniform(0, 12, 150))
    events = bh.Events(times, rng.integers(0, 3, 150), marks=rng.random((150, 2)), start=0, end=12)
    tracker = case.model.kernel.tracker(params.weights, 12.0)
    for k, (time, following) in enumerate(itertools.pairwise(times)):
        tracker.add(time, events.nodes[k], events.marks[k])
        ceiling, until = tracker.ceiling(time)
        later = rng.uniform(time, min(until, following))
        drive = tracker.drive(later)
        assert (drive <= ceiling + 1e-12).all()
        if k % 10 == 0:
            expected = case.predictor(events, params, 0, later) - params.baseline[:, 0]
            np.testing.assert_allclose(drive, expected, atol=1e-5 if "power" in name else 1e-9)


@pytest.mark.parametrize("name", [name for name in KERNELS if KERNELS[name].part.additive and name != "user"])
def test_offspring_follow_each_kernel(name):
    model, grid = Case(name).model, np.linspace(0, 5, 20_001)
    weights = np.zeros((3, 3, model.kernel.n_basis))
    weights[2, 1] = np.arange(1, model.kernel.n_basis + 1) / model.kernel.n_basis**2 * 3
    history = bh.Events(np.zeros(1000), np.ones(1000, int), names=[0, 1, 2], start=-1, end=0.1)
    children = bh.simulate(model, bh.Params(np.zeros(3), weights), end=5, history=history)
    mass = 1000 * np.cumsum(KERNELS[name].shape(grid, 2, 1) @ weights[2, 1] * (grid > 0.1)) * grid[1]
    assert children.counts[:2].sum() == 0 and abs(len(children) - mass[-1]) < 4 * np.sqrt(mass[-1])
    assert stats.kstest(np.interp(children.times, grid, mass / mass[-1]), "uniform").pvalue > 0.01 / len(KERNELS)


@pytest.mark.parametrize("link", ["linear", "relu"])
@pytest.mark.parametrize("name", ["spline", "periodic", "covariates"])
def test_events_follow_each_baseline(name, link):
    model, grid = Case(link=link, baseline=name).model, np.linspace(0, 6, 1201)[1:] - 0.0025
    levels = np.random.default_rng(0).uniform(0, 200, (1, model.baseline.n_basis))
    events = bh.simulate(model, bh.Params(levels, [[0.0]]), end=6, trials=2)
    mass = np.cumsum([BASELINES[name].shape(t, trial) @ levels[0] for trial in (0, 1) for t in grid]) * 0.005
    shares = np.interp(events.times + 6 * events.trials, np.r_[grid, grid + 6], mass / mass[-1])
    assert abs(len(events) - mass[-1]) < 4 * np.sqrt(mass[-1])
    assert stats.kstest(shares, "uniform").pvalue > 0.01 / 6


@pytest.mark.parametrize(("name", "kept"), [("exponential", 32), ("per-edge", 64), ("steps", 2), ("power-law", 1023)])
def test_only_history_that_no_longer_acts_is_forgotten(name, kept):
    case, history = Case(name), bh.Events(np.arange(1023.0), names=[0, 1, 2], nodes=np.zeros(1023, int), end=1023)
    process = make_process(case.model, case.params(np.random.default_rng(0)), history, None, None)
    past = TrialEvents(history.times, history.nodes, None, np.ones((len(history), 1), bool))
    assert process.remembered(past, 1023, 1024).times.size == kept


def test_a_mark_function_may_have_settings():
    events = bh.simulate(Case().model, bh.Params([1.0], [[0.5]]), end=20, marks=lambda rng, size=7: size)
    assert set(events.marks[:, 0]) == {7}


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
        model, bh.Params([1.0], [[0.5]]), end=50, marks=lambda rng, previous: 0 if previous is None else previous + 1
    )
    np.testing.assert_array_equal(events.marks[:, 0], np.arange(len(events)))


@pytest.mark.parametrize("link", ["linear", "relu", "exp"])
def test_an_explosion_stops_at_the_limit(link):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link)
    with pytest.raises(RuntimeError, match=r"limit of 2,000 events.*explosive"):
        bh.simulate(model, bh.Params([1.0], [[1.5]]), end=1e3, max_events=2000)


def test_the_seed_decides_the_events():
    first, again, other = (bh.simulate(Case().model, bh.Params([1.0], [[0.5]]), end=20, seed=s) for s in (1, 1, 2))
    assert first == again != other
