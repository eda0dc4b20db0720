"""The one look at the events, and what the methods then do."""

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.data.grids import node_ticks
from bayes_hawkes.data.inspection import inspected
from bayes_hawkes.data.timeline import Timeline

CHAIN = bh.Params(np.full(3, 0.4), 0.5 * np.eye(3, k=-1))


def poisson(rng, rate, end):
    return np.sort(rng.uniform(0, end, rng.poisson(rate * end)))


def looked_at(events):
    mended, _ = inspected(Timeline(events), marks=True)
    return mended, {each.kind: each for each in mended._findings}


def pairs(result):
    return {*map(tuple, result.edges().query("selected and source != target")[["source", "target"]].to_numpy())}


@pytest.fixture(scope="module")
def chain(model):
    return bh.simulate(model, CHAIN, end=700)


@pytest.mark.parametrize("tick", [1.0, 1 / 30_000, 37.3])
@pytest.mark.parametrize("per_tick", [3.0, 0.1, 1e-3])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_tick_is_found_in_dense_sparse_and_noisy_times(tick, per_tick, noise):
    rng = np.random.default_rng(0)
    trains = [np.floor(poisson(rng, per_tick, 1500 / per_tick)) for _ in range(2)]
    events = bh.Events.from_lists([tick * (each + noise * rng.random(each.size)) for each in trains])
    np.testing.assert_allclose(node_ticks(Timeline(events)), tick, rtol=1e-3)


def test_each_node_has_its_own_tick_and_a_stimulus_or_a_pacemaker_has_none():
    rng = np.random.default_rng(0)
    exact, coarse, onsets = poisson(rng, 5, 600), poisson(rng, 5, 600), np.cumsum(rng.integers(2, 6, 150)).astype(float)
    answers = np.append(poisson(rng, 1, 600), onsets + rng.normal(0.05, 0.01, onsets.size))
    pacemaker = np.cumsum(rng.gamma(1e4, 0.25e-4, 2000))
    events = bh.Events.from_lists([exact, np.round(coarse * 200) / 200, onsets, answers, pacemaker])
    np.testing.assert_allclose(node_ticks(Timeline(events)), [0, 0.005, 0, 0, 0])


def test_a_tick_is_found_among_some_finer_times():
    times = np.random.default_rng(0).uniform(0, 100, 3000)
    assert node_ticks(Timeline(bh.Events(np.r_[times[:2800].round(2), times[2800:]]))) == pytest.approx(0.01)


@pytest.mark.parametrize("size", [1, 10])
def test_bursts_that_come_once_a_period_are_no_clock(size):
    """A job runs on most days, and its alarms cause others within the minute."""
    rng = np.random.default_rng(0)
    causes = 86_400.0 * np.flatnonzero(rng.random(200) < 0.7).repeat(size)
    causes += rng.uniform(0, 60, causes.size)
    assert not node_ticks(Timeline(bh.Events.from_lists([causes, causes + rng.exponential(5, causes.size)]))).any()


def test_clean_events_are_left_alone(chain, model):
    trials = bh.simulate(model, CHAIN, end=20, trials=40, marks=lambda rng: rng.exponential())
    for events in chain, trials:
        assert looked_at(events) == (events, {})


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_whole_number_times_keep_their_edges(chain, model, noise, tmp_path):
    times = np.floor(chain.times) + noise * np.random.default_rng(0).random(len(chain))
    rounded = bh.Events(times, chain.nodes, start=0, end=700)
    bh.sample(rounded, model).save(tmp_path / "rounded.nc")
    posterior = bh.load(tmp_path / "rounded.nc")
    # The exact times leave a third edge in doubt, so only the sure ones are compared.
    sure = posterior.edges().query("probability > 0.95")[["source", "target"]]
    assert sure.to_numpy().tolist() == [[0, 1], [1, 2]] and not posterior.warnings
    [clock] = posterior.findings
    assert (
        clock.kind == "clock" and clock.values == pytest.approx([1, 1, 1], rel=1e-3) and clock.text in repr(posterior)
    )
    # With 280 causes the standard error is 0.06.
    assert posterior.params.weights[1, 0] == pytest.approx(0.5, abs=0.18)
    with pytest.warns(bh.AccuracyWarning, match="true times are unknown"):
        assert bh.attribute(posterior, rounded).query("node == 1")["background"].mean() < 0.8


def test_events_that_are_truly_simultaneous_are_not_given_an_order(chain, model):
    copied = chain.times[chain.nodes == 0][::3]
    events = bh.Events(np.append(chain.times, copied).round(3), np.append(chain.nodes, np.full(copied.size, 2)))
    with pytest.warns(bh.AccuracyWarning, match="exactly the time of another"):
        assert not bh.fit(events, model).findings


def test_a_fine_clock_changes_nothing(chain, model):
    rounded = bh.Events(chain.times.round(4), chain.nodes, start=0, end=700)
    fit = bh.fit(rounded, model)
    assert not fit.findings and fit.log_likelihood == pytest.approx(bh.log_likelihood(rounded, model, fit.params))


def test_repeated_rows_count_once_for_every_reader_of_the_result(chain, model, tmp_path):
    copies = np.random.default_rng(0).geometric(0.5, len(chain))
    repeated = bh.Events(chain.times.repeat(copies), chain.nodes.repeat(copies), start=0, end=700)
    with pytest.warns(bh.AccuracyWarning, match=f"{copies.sum() - len(chain):,} of the .* repeat"):
        fit = bh.fit(repeated, model)
    clean = bh.fit(chain, model)
    np.testing.assert_allclose(fit.params.weights, clean.params.weights)
    causes = bh.attribute(fit, repeated)["background"]
    np.testing.assert_allclose(causes[np.cumsum(copies) - copies], bh.attribute(clean, chain)["background"])
    assert causes.count() == len(chain)
    bh.report(fit, repeated, tmp_path / "report.html")
    assert "counted as one event" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_ties_of_a_clock_stay_and_a_file_joined_to_itself_is_halved(chain):
    rounded = bh.Events(np.floor(chain.times), chain.nodes, start=0, end=700)
    assert looked_at(rounded) == (rounded, {})
    assert looked_at(bh.Events(np.tile(rounded.times, 2), np.tile(rounded.nodes, 2), start=0, end=700))[0] == rounded


def test_a_repeat_with_a_mark_of_its_own_is_given(chain):
    marks = np.random.default_rng(0).random(2 * len(chain))
    mended, _ = looked_at(bh.Events(np.tile(chain.times, 2), np.tile(chain.nodes, 2), marks=marks))
    assert (len(mended), mended.given.sum()) == (2 * len(chain), len(chain))


@pytest.mark.slow
def test_doublets_do_not_capture_a_learned_decay_and_real_bursts_do(chain):
    twice = bh.Events(np.append(chain.times, chain.times[::20] + 0.001), np.append(chain.nodes, chain.nodes[::20]))
    with pytest.warns(bh.AccuracyWarning, match="would hide slower edges"):
        posterior = bh.sample(twice)
    assert pairs(posterior) == {(0, 1), (1, 2)} and 0.5 < posterior.model.kernel.decay < 2
    bursts = bh.simulate(bh.Hawkes(bh.kernels.Exponential(1000.0)), bh.Params([0.5, 0.5], 0.15 * np.eye(2)), end=1000)
    fit = bh.fit(bursts)
    assert not fit.findings and 500 < fit.model.kernel.decay < 2000


@pytest.mark.parametrize("digits", [12, 4])
def test_trials_that_overlap_count_each_event_once(digits):
    rng = np.random.default_rng(0)
    trains, cues = [poisson(rng, 5, 200) for _ in range(4)], np.cumsum(rng.uniform(1.5, 2.5, 60)) + 2
    trials = [[(each[np.abs(each - cue) < 2] - cue).round(digits) for each in trains] for cue in cues]
    mended, found = looked_at(bh.Events.from_lists(trials, start=-2, end=2))
    distinct = sum(((each > cues[0] - 2) & (each < cues[-1] + 2)).sum() for each in trains)
    assert (~mended.given).sum() == pytest.approx(distinct, abs=2) and "overlap" in found
    assert Timeline(mended).watched_durations(0) == pytest.approx(np.ptp(cues) + 4, abs=0.01)


def test_a_stimulus_that_is_the_same_in_every_trial_is_no_overlap():
    rng = np.random.default_rng(0)
    stimulus = poisson(rng, 200, 1)
    trials = [[stimulus, poisson(rng, 3, 1)] for _ in range(40)]
    assert not looked_at(bh.Events.from_lists(trials, start=0, end=1))[1]


def test_waits_are_named_and_a_cascade_is_not(chain):
    waits = np.diff(chain.times, prepend=0)
    assert "cumulative sums" in looked_at(bh.Events(waits, chain.nodes))[1]["waits"].text
    assert not looked_at(bh.Events(np.sort(waits), chain.nodes))[1]


@pytest.mark.parametrize(("fill", "replaced"), [(-999, True), (99.999, True), (-9.9, True), (-50, False)])
def test_a_placeholder_among_marks(chain, fill, replaced):
    sizes = 3 + np.random.default_rng(0).exponential(0.4, len(chain))
    missing = np.arange(len(chain)) % 50 == 0
    mended, found = looked_at(bh.Events(chain.times, chain.nodes, marks=np.where(missing, fill, sizes)))
    assert found["placeholder"].values == (fill,)
    np.testing.assert_array_equal(
        mended.marks[:, 0], np.where(missing, np.median(sizes[~missing]) if replaced else fill, sizes)
    )
