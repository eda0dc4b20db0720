"""Every method honours what was observed, labels and units."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from examples.validation.conditions import descend

CHAIN = 0.4 * np.eye(6, k=-1)


def matrix(result, column="selected"):
    return result.edges()[column].to_numpy().reshape(len(result.names), -1)


@pytest.fixture(scope="module")
def lost_source(model):
    """Node 0 drives node 1, and is lost halfway. Node 2 is independent, and is not seen for the first quarter."""
    whole = bh.simulate(model, bh.Params([1.0, 0.3, 1.0], [[0, 0, 0], [0.8, 0, 0], [0, 0, 0]]), end=2000)
    kept = np.choose(whole.nodes, [whole.times < 1000, True, whole.times > 500])
    observed = pd.DataFrame({"node": [0, 1, 2], "start": [0, 0, 500], "end": [1000, 2000, 2000]})
    return bh.Events(whole.times[kept], whole.nodes[kept], observed=observed)


@pytest.mark.parametrize(
    "method", ["fit", *(pytest.param(k, marks=pytest.mark.slow) for k in ("sample", "auto", "test"))]
)
def test_a_lost_sources_drive_goes_to_no_other_edge(lost_source, model, method, tmp_path):
    result = {
        "fit": lambda: bh.fit(lost_source, model, penalty=bh.penalties.Lasso(), refit=True, standard_errors=True),
        "sample": lambda: bh.sample(lost_source, model),
        "auto": lambda: bh.sample(lost_source, "auto"),
        "test": lambda: bh.score_test(lost_source, model),
    }[method]()
    assert result.converged
    assert not matrix(result)[1, 2]
    # Standard errors are about 0.04 for the weight and 0.045 for a baseline.
    assert matrix(result, "weight")[1, 0] == pytest.approx(0.8, abs=0.16)
    np.testing.assert_allclose(result.params.baseline, [1.0, 0.3, 1.0], atol=0.18)
    result.save(tmp_path / "result.nc")
    assert bh.load(tmp_path / "result.nc").model.baseline == bh.baselines.Constant()


@pytest.fixture(scope="module")
def office(model):
    """Two independent nodes of rate 3, recorded for 8 hours a day."""
    whole, opens = bh.simulate(model, bh.Params([3.0, 3.0], np.zeros((2, 2))), end=480), 24.0 * np.arange(20)
    kept = whole.times % 24 < 8
    return whole.times[kept], whole.nodes[kept], pd.DataFrame({"start": opens, "end": opens + 8})


def test_gaps_are_pointed_out_and_then_honoured_by_checks_and_splits(office, model):
    times, nodes, hours = office
    with pytest.warns(bh.AccuracyWarning) as caught:
        bh.fit(bh.Events(times, nodes), model)
    assert any("observed=events.active_spans()" in str(each.message) for each in caught)

    events = bh.Events(times, nodes, observed=hours)
    fit = bh.fit(events, dataclasses.replace(model, mask=np.zeros((2, 2))))
    np.testing.assert_allclose(fit.params.baseline, events.counts / 160, rtol=1e-6)
    table = bh.goodness_of_fit(fit, events)
    np.testing.assert_allclose(table["expected"], events.counts, rtol=1e-6)
    assert not table["rejected"].any()
    counts = bh.posterior_predictive_check(fit, events, draws=40).query("statistic == 'count'")
    np.testing.assert_allclose(counts["median"], events.counts, atol=np.sqrt(480))
    train, test = events.split(at=244.0)
    expected = test.counts @ np.log(fit.params.baseline) - 76 * fit.params.baseline.sum()
    assert bh.held_out_log_likelihood(fit, train, test) == pytest.approx(expected)
    assert len(bh.plots.raster(events).collections) == 3  # a band for each node, and the ticks


@pytest.mark.parametrize("link", ["linear", "relu"])
def test_seeds_are_not_charged_to_the_baseline_and_act_in_checks(model, link):
    rng, rows = np.random.default_rng(0), []
    for trial in range(150):
        generation = np.zeros(1)
        while generation.size:
            rows += [(time, trial) for time in generation]
            generation = np.repeat(generation, rng.poisson(0.6, generation.size))
            generation += rng.exponential(size=generation.size)
    times, trials = np.array(rows).T
    events = bh.Events(times, trials=trials.astype(int), start=0, end=60, given="first")
    fit = bh.fit(events, model)
    assert fit.params.baseline[0] < 1e-3
    assert fit.params.weights[0, 0] == pytest.approx(1 - 150 / len(events), abs=0.01)  # children over parents
    fit = dataclasses.replace(fit, model=dataclasses.replace(fit.model, link=link))  # the ReLU takes the other engine
    simulated = bh.posterior_predictive_check(fit, events, statistics={"all": len}, draws=5)["median"].item()
    assert abs(simulated - len(events)) < 3 * np.sqrt(150 * 0.6 / 0.4**3)


def chain(seed, end=8000):
    return descend(np.random.default_rng(seed), CHAIN, np.full((6, 1), 0.2), end)


@pytest.mark.parametrize(("tick", "within"), [(1.0, 0.1), pytest.param(0.5, 0.05, marks=pytest.mark.slow)])
def test_a_coarse_clock_neither_shrinks_nor_reverses_edges(tick, within, model):
    table = chain(0)
    events = bh.Events(table["time"] // tick * tick, table["node"], resolution=tick)
    fit = bh.fit(events, model, penalty=bh.penalties.Lasso(), refit=True)
    assert matrix(fit, "weight")[CHAIN > 0].mean() == pytest.approx(0.4, rel=within)
    assert matrix(fit)[CHAIN == 0].sum() <= 1
    assert not bh.goodness_of_fit(fit, events)["rejected"].any()
    with pytest.warns(bh.AccuracyWarning, match="approximation"):
        bh.log_likelihood(events, model, fit.params)


@pytest.mark.slow
def test_a_tick_that_hides_direction_says_so(model):
    table = chain(0)
    counts = np.histogram2d(table["time"], table["node"], [np.arange(0, 8001, 4), np.arange(7)])[0]
    with pytest.warns(bh.AccuracyWarning, match="too coarse to tell the direction"):
        bh.fit(bh.Events.from_counts(counts, 4), model, penalty=bh.penalties.Lasso())


def test_labelled_values_are_matched_by_label(events, model):
    def frame(values):
        return pd.DataFrame(np.array(values)[::-1, ::-1], ["effect", "cause"], ["effect", "cause"])

    mask, decays, weights = [[False, False], [True, False]], [[1.0, 2.0], [3.0, 4.0]], [[0.1, 0.0], [0.6, 0.2]]
    fit = bh.fit(events, dataclasses.replace(model, mask=frame(mask)))
    assert fit.edges()[["source", "target"]].to_numpy().tolist() == [["cause", "effect"]]
    assert bh.compare_edges(fit=fit, truth=frame(mask)).summary["f1"].item() == 1

    labelled = bh.Params(pd.Series({"cause": 0.5, "effect": 0.2}), frame(weights))
    found = bh.log_likelihood(events, bh.presets.goda(frame(decays)), labelled)
    assert found == bh.log_likelihood(events, bh.presets.goda(decays), bh.Params([0.5, 0.2], weights))
    assert bh.simulate(model, labelled, end=10).names == ("cause", "effect")
    strengths = pd.Series({"effect": 1e4, "cause": 0.0})
    assert bh.fit(events, model, penalty=bh.penalties.Lasso(strengths)).strength.tolist() == [0.0, 1e4]
    with pytest.raises(ValueError, match=r"labels of mask.*'other'"):
        bh.fit(events, bh.Hawkes(mask=frame(mask).rename(index={"cause": "other"})))


def test_dates_and_durations_stand_for_times_and_lengths(events, tmp_path):
    origin, minute = pd.Timestamp("2025-03-01"), np.timedelta64(1, "m")
    dated = bh.Events(origin + pd.to_timedelta(events.times, unit="min"), events.nodes)
    hours = pd.date_range(origin, periods=8, freq="h")
    baseline = bh.baselines.Sum([bh.baselines.Covariates(hours, np.arange(8.0)), bh.baselines.Periodic(90 * minute, 4)])
    bh.fit(dated, bh.Hawkes(bh.kernels.BSpline(3 * minute, 4), baseline)).save(tmp_path / "fit.nc")
    fit = bh.load(tmp_path / "fit.nc")
    assert (fit.model.kernel.support, fit.model.baseline.parts[1].period) == (180, 5400)
    np.testing.assert_array_equal(fit.model.baseline.parts[0].times, origin.timestamp() + 3600 * np.arange(8))
    assert bh.forecast(fit, dated, minute, draws=2).horizon == 60
    assert fit.kernel_curve(0, 1, [minute])["lag"].tolist() == [60]
    assert fit.baseline_curve(0, hours[1:2])["time"].tolist() == [hours[1].timestamp()]
    assert bh.fitted_intensity(fit, dated, hours[1:2])["time"][0] == hours[1].timestamp()
    with pytest.raises(ValueError, match="unit is not known"):
        bh.fit(events, bh.presets.cai(minute))
    with pytest.raises(ValueError, match="plain number"):
        bh.kernels.Exponential(minute)


def test_covariates_on_the_recordings_clock(model):
    rng, steps, starts = np.random.default_rng(0), np.arange(0, 1000.0, 5), np.arange(0, 1000.0, 100)
    light = rng.integers(2, size=steps.size)
    times = descend(rng, np.zeros((1, 1)), 1.0 + 3 * light[None], 1000)["time"].to_numpy()
    times = times[times % 100 < 80]
    events = bh.Events(times, trials=(times // 100).astype(int), start=starts, end=starts + 80)

    def fitted(**clock):
        return bh.fit(events, bh.Hawkes(model.kernel, bh.baselines.Covariates(steps, light, **clock), mask=[[False]]))

    lit = light[(times // 5).astype(int)]
    dark, bright = ((lit == on).sum() / (5 * (light[steps % 100 < 80] == on).sum()) for on in (0, 1))
    np.testing.assert_allclose(fitted(clock="recording").params.baseline, [[dark, bright - dark]], rtol=1e-5)
    with pytest.warns(bh.AccuracyWarning, match="clock='recording'"):
        fitted()


@pytest.mark.parametrize(("factor", "unit"), [(1e3, "milliseconds"), (3e4, "samples")])
def test_a_kernel_in_another_unit_names_the_likely_one(factor, unit):
    times = np.random.default_rng(0).uniform(0, 40, 400)  # two neurons at 5 Hz
    with pytest.warns(bh.AccuracyWarning, match=f"probably in {unit}"):
        bh.fit(bh.Events(times * factor, np.arange(400) % 2), bh.Hawkes(bh.presets.spike_trains().kernel))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_learned_decays_fit_as_well_as_the_true_ones(seed):
    truth = bh.Hawkes(bh.kernels.Exponential([100.0, 0.1]))
    events = bh.simulate(truth, bh.Params([0.2], [[[0.35, 0.35]]]), end=3000, seed=seed)
    learned = bh.fit(events, bh.Hawkes(bh.kernels.Exponential(size=2)))
    assert learned.log_likelihood > bh.fit(events, truth).log_likelihood - 1e-3


def test_a_heavy_tail_branches_over_the_observed_horizon(events):
    fit = bh.fit(events, bh.Hawkes(bh.kernels.PowerLaw(1.01, 0.1), mask=np.eye(2)))
    within = 1 - (1 + 400 / 0.1) ** -0.01
    assert dataclasses.replace(
        fit, _coefficients=np.array([[0.1, 5, 0], [0.1, 0, 0]])
    ).spectral_radius == pytest.approx(5 * within)


def test_the_exported_energy_is_the_worst_targets(posterior):
    rng, shape = np.random.default_rng(0), (4, 500)
    good, sticky = 100 * rng.normal(size=shape), rng.normal(size=shape).cumsum(axis=1)
    exported = dataclasses.replace(posterior, _stats={"energy": np.stack([good, sticky], axis=-1)}).to_arviz()
    np.testing.assert_array_equal(exported.sample_stats["energy"], sticky)
