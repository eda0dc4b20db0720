"""Right values where two features meet."""

import dataclasses

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes._files import require_writable
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.reports.evidence import rates_around


def test_a_result_refuses_events_in_another_unit(events, model):
    frame = events.to_frame().assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(events.times, "h"))
    hours, seconds = (bh.Events.from_frame(frame, unit=unit) for unit in ("h", "s"))
    fit = bh.fit(hours, model)
    assert bh.forecast(fit, hours, pd.Timedelta("2h"), draws=2).horizon == 2
    for use in (bh.goodness_of_fit, bh.attribute, lambda fit, events: bh.fit(events, model, start=fit)):
        with pytest.raises(ValueError, match="unit='hours'"):
            use(fit, seconds)


@pytest.mark.parametrize("cut", [{"at": 13.0}, {"fraction": 0.4}])
def test_a_baselines_clock_runs_on_across_a_cut_of_trials(model, cut):
    rhythm = dataclasses.replace(model, baseline=bh.baselines.Periodic(10.0, 4))
    params = bh.Params([[3.0, 0.1, 0.1, 1.0]], [[0.0]])
    whole = bh.Events([1, 20, 2, 25], trials=[0, 0, 1, 1], start=0, end=[27, 34])
    train, test = whole.split(**cut)
    parts = sum(bh.log_likelihood(each, rhythm, params) for each in (train, test))
    assert parts == pytest.approx(bh.log_likelihood(whole, rhythm, params))
    after_whole, after_test = (bh.simulate(rhythm, params, end=50, history=each) for each in (whole, test))
    np.testing.assert_allclose(after_test.times, after_whole.times)
    rates = (bh.intensity(each, rhythm, params, [40.0], trial=1) for each in (after_test, after_whole))
    assert [each.item() for each in rates] == pytest.approx(
        [bh.intensity(whole, rhythm, params, [30.0], trial=1).item()] * 2
    )


@pytest.fixture(scope="module")
def lost(events):
    """The cause is not watched from 250 on."""
    watched = pd.DataFrame({"node": events.names, "start": 0, "end": [250, 400]})
    return bh.Events.from_frame(events.to_frame().query("node == 'effect' or time < 250"), observed=watched)


def test_checks_put_back_the_level_that_stood_in_for_a_source(lost, model):
    fit = bh.fit(lost, model)
    table = bh.goodness_of_fit(fit, lost)
    np.testing.assert_allclose(table["expected"], table["events"], rtol=1e-4)  # as at any linear maximum
    assert bh.held_out_log_likelihood(fit, None, lost) == pytest.approx(fit.log_likelihood)
    foreseen = bh.next_events(fit, None, lost).query("since > 250")
    assert (foreseen["p_cause"] == 0).all()
    with pytest.warns(bh.AccuracyWarning) as caught:
        bh.goodness_of_fit(dataclasses.replace(fit, _stand_ins=None), lost)
    assert "earlier release" in str(caught[0].message)


def test_a_source_that_was_watched_in_the_fit_is_replaced_by_its_mean_input(events, lost, lasso):
    alone = dataclasses.replace(lasso, _coefficients=lasso._coefficients * [1, 1, 0])
    rate = bh.fitted_intensity(alone, lost, [390.0]).query("node == 'effect'")["value"].item()
    assert rate == pytest.approx(lasso.params.baseline[1] + lasso.params.weights[1, 0] * events.counts[0] / 400)


def test_the_next_event_waits_out_a_gap(model):
    events = bh.Events([1.0, 101.0], observed=[(0, 2), (100, 104)])
    fit = bh.fit(events, dataclasses.replace(model, self_edges=False))
    # At a rate of 1/3 the wait is 3, and 98 more if nothing comes in the last unit before the gap.
    assert bh.next_events(fit, None, events)["expected_time"][1] == pytest.approx(4 + 98 * np.exp(-1 / 3), rel=1e-3)


def test_influence_is_infinite_only_through_what_explodes(model):
    weights = np.diag([0.5, 0.4, 0.3], k=-1) + np.diag([0.5, 0.0, 1.2, 0.0])
    fit = bh.fit(bh.Events(np.arange(8) ** 1.5, np.arange(8) % 4), model)
    total = bh.influence(dataclasses.replace(fit, _coefficients=np.c_[np.ones(4), weights]))["total"]
    expected = [[1, 0, 0, 0], [1, 0, 0, 0], [np.inf, np.inf, np.inf, 0], [np.inf, np.inf, np.inf, 0]]
    np.testing.assert_allclose(total.to_numpy().reshape(4, 4), expected, atol=1e-12)


@pytest.mark.parametrize("end", [1e-3, 0.5, 3.0])
def test_attribution_in_a_short_window(lasso, end):
    causes = bh.attribute(lasso, bh.Events([end / 4, end / 2], ["cause", "effect"], start=0, end=end))
    pull = lasso.params.weights[1, 0] * np.exp(-end / 4)
    assert causes["background"].tolist() == pytest.approx([1, 1 / (1 + pull / lasso.params.baseline[1])])


def test_a_correlogram_counts_only_watched_time():
    """The target ticks 10 times a unit while it is watched, so every bin has that rate, to one tick for each cause."""
    ticks = np.concatenate([start + np.arange(0.05, 4, 0.1) for start in (0, 10)])
    events = bh.Events([*ticks, 0.5, 3.0, 13.5], [0] * 80 + [1] * 3, observed=[(0, 4), (10, 14)])
    rates, mean = rates_around(Timeline(events), 1, 0, 2.0)
    np.testing.assert_allclose([*rates, mean], 10)


def test_a_correlogram_reaches_linked_sites():
    events = bh.Events([5.0, 5.5, 5.5], [0, 1, 1], trials=[0, 1, 2], start=0, end=9, neighbours=[(0, 1), (1, 2)])
    rates = [rates_around(Timeline(events), 0, 1, 1.0, hops)[0].reshape(2, -1).mean(axis=1) for hops in (0, 1)]
    np.testing.assert_allclose(rates, [[0, 0], [0, 0.5]])


def test_trials_get_levels_of_their_own_by_name(model, tmp_path):
    own = dataclasses.replace(model, baseline=bh.baselines.PerTrial(), self_edges=False)
    fit = bh.fit(bh.Events([1, 2, 3, 1, 2, 3], trials=list("xxyyyy"), start=0, end=4), own)
    fit.save(tmp_path / "fit.nc")
    new = bh.Events([1, 2], trials=["a", "y"], start=0, end=4)
    with pytest.warns(bh.AccuracyWarning, match="no level for the trials 'a'"):
        rates = bh.fitted_intensity(bh.load(tmp_path / "fit.nc"), new, [3.0, 3.0], trial=["y", "a"])["value"]
    assert rates.tolist() == pytest.approx([1.0, 0.75], rel=1e-5)
    with pytest.warns(bh.AccuracyWarning, match="no level"):
        bh.fit(new, fit.model)
    assert bh.fit(bh.Events([1, 2, 3], trials=list("xyz"), start=0, end=4), own, start=fit).params.baseline.size == 3


def test_a_horizon_beyond_memory_is_refused_in_words(lasso, events):
    with pytest.raises(MemoryError, match="Shorten the horizon"):
        bh.forecast(lasso, events, 1e13, draws=1)


def test_a_change_in_a_saved_structure_is_found(lasso, tmp_path):
    lasso.save(path := tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        file.attrs["structure"] = file.attrs["structure"].replace('"decay": 1.0', '"decay": 7.0')
    with pytest.raises(ValueError, match="damaged"):
        bh.load(path)


@pytest.mark.parametrize("keep", [0, -40])
def test_a_damaged_task_of_a_checkpoint_is_redone(events, model, tmp_path, keep):
    first = bh.fit(events, model, checkpoint=tmp_path)
    task = min(tmp_path.glob("*.pickle"))
    task.write_bytes(task.read_bytes()[:keep])
    with pytest.warns(UserWarning, match="damaged, so its task is redone"):
        assert bh.fit(events, model, checkpoint=tmp_path).params == first.params


@pytest.mark.slow
def test_a_coarse_clock_keeps_an_edge_across_sites(model):
    across = np.zeros((2, 2, 2))
    across[1, 0, 1] = 0.4
    links = [(0, 1), (1, 2)]
    exact = bh.simulate(model, bh.Params([0.3, 0.2], across), end=3000, trials=3, neighbours=links)
    rounded = bh.Events(np.floor(exact.times), exact.nodes, trials=exact.trials, resolution=1, neighbours=links)
    sharp = bh.fit(exact, model, standard_errors=True)
    error = sharp.standard_errors["weights"][1, 0, 1]
    assert bh.fit(rounded, model).params.weights[1, 0, 1] == pytest.approx(sharp.params.weights[1, 0, 1], abs=3 * error)
    with pytest.warns(bh.AccuracyWarning, match="Give the links"):
        bh.fit(bh.Events(rounded.times, rounded.nodes, trials=rounded.trials, resolution=1, neighbours="all"), model)


def test_a_folder_that_cannot_be_written_is_found_out_at_once(tmp_path):
    (tmp_path / "edges.csv").mkdir()
    require_writable(tmp_path, ["report.html"])
    assert [path.name for path in tmp_path.iterdir()] == ["edges.csv"]
    with pytest.raises(OSError, match="cannot be written"):
        require_writable(tmp_path, ["edges.csv"])
