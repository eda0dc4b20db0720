import html

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh

BRIEF = {"warmup": 100, "draws": 200, "progress": False}
BEFORE = np.array([[0.0, 0.0, 0.0], [0.3, 0.0, 0.0], [0.3, 0.3, 0.0]])


@pytest.mark.slow
def test_changes_are_found_beside_a_change_of_baselines(model):
    after = np.array([[0.0, 0.0, 0.2], [0.3, 0.0, 0.0], [0.0, 0.6, 0.0]])
    first = bh.simulate(model, bh.Params([0.3] * 3, BEFORE), end=4000, names=list("abc"))
    second = bh.simulate(model, bh.Params([0.6] * 3, after[::-1, ::-1]), end=2000, names=list("cba"), seed=1)
    table = bh.edge_changes(first, second, model)
    assert table.attrs == {"converged": True, "warnings": ()}
    assert table["selected"].tolist() == (after != BEFORE).ravel().tolist()
    changed = table.query("selected")
    # A 95% interval is four standard errors wide.
    assert (abs(changed["difference"] - (after - BEFORE)[after != BEFORE]) < changed["upper"] - changed["lower"]).all()
    np.testing.assert_allclose(table["after"] - table["before"], table["difference"], atol=1e-9)


def test_conditions_that_do_not_match_are_refused(events, model):
    with pytest.raises(ValueError, match="same names="):
        bh.edge_changes(events, bh.Events([1.0, 2.0], ["cause", "other"]), model)
    with pytest.raises(ValueError, match="one recording's clock"):
        bh.edge_changes(events, events, bh.Hawkes(baseline=bh.baselines.BSpline(4, span=(0, 400))))


def test_each_recording_has_a_posterior_of_its_own(study, events):
    assert study.converged and list(study) == [0, 1] and study["1"] is study[1]
    late, table = events.windows(2)[1], study.edges()
    own = table.query("recording == 1").drop(columns=["recording", "changed"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(own, study[1].edges())
    assert (table.query("recording == 0")["changed"] == 0).all() and table["changed"].max() < 0.5
    assert not bh.goodness_of_fit(study[1], late)["rejected"].any()
    stats = study[1].to_arviz().sample_stats["log_likelihood_by_target"].sum("target")
    model, params = study[1].draw(-1)
    np.testing.assert_allclose(stats[-1, -1], bh.log_likelihood(late, model, params), rtol=1e-5)
    with pytest.raises(KeyError, match="labels are 0, 1"):
        study[2]


def test_a_study_is_saved_and_exported_whole(study, tmp_path):
    study.save(tmp_path / "study.nc")
    again = bh.load(tmp_path / "study.nc")
    assert repr(again) == repr(study) and again.settings == study.settings
    for table in ("edges", "population", "hyperparameters"):
        pd.testing.assert_frame_equal(getattr(again, table)(), getattr(study, table)())
    means = again.to_arviz().posterior.mean(["chain", "draw"])
    np.testing.assert_allclose(means["weight"].to_numpy().ravel(), study.edges()["weight"], atol=1e-5)
    typical = study.population().query("source == 'cause' and target == 'effect'")["weight"].item()
    assert means["typical_weight"].sel(source="cause", target="effect") == pytest.approx(typical)


def test_figures_and_the_report_show_the_weights(study, events, tmp_path):
    weights = study.edges().query("selected")["weight"]
    np.testing.assert_allclose(bh.plots.edges_by_recording(study).collections[0].get_array(), weights)
    line = bh.plots.weights_through_time(study, edges=[("cause", "effect")]).lines[0]
    np.testing.assert_allclose(line.get_data(), [[0, 200, 200, 400], weights.repeat(2)])
    with pytest.raises(ValueError, match="no node 'other'"):
        bh.plots.weights_through_time(study, edges=[("cause", "other")])
    bh.report(study, events.windows(2), tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert f"cause → effect in 1: weight {weights.iloc[1]:.3g}" in page and "Weights through time" in page
    with pytest.raises(ValueError, match="labels 0, 1"):
        bh.report(study, events, tmp_path / "report.html")


def test_self_edges_do_not_bleach_the_dots_of_the_others(model):
    events = bh.simulate(model, bh.Params([0.3, 0.2], [[0.7, 0.0], [0.2, 0.0]]), end=400)
    study = bh.sample_across(events.windows(2), model, ordered=True, warmup=40, draws=200)
    dots = bh.plots.edges_by_recording(study, edges=[(0, 0), (0, 1)]).collections[0]
    assert dots.get_clim()[1] == study.edges().query("source == 0 and target == 1")["weight"].max()
    assert dots.colorbar.extend == "max"


def test_recordings_that_cannot_be_sampled_together_are_refused(events, model):
    dated = pd.DataFrame({"time": pd.date_range("2020", periods=3), "node": "cause"})
    hours, days = (bh.Events.from_frame(dated, unit=unit) for unit in ("h", "days"))
    one, marked = bh.Events([1.0, 2.0], ["cause"] * 2), bh.Events([1.0, 2.0], ["cause"] * 2, marks=[1, 2])
    for recordings, asked, words in [
        ([events, events], model, "must map labels"),
        ({"a": events}, model, "two at least"),
        ({1: events, "1": events}, model, "read the same"),
        ({"a": events, "b": events.to_frame()}, model, "recording 'b' must be"),
        ({"a": events, "b": bh.Events([1.0, 2.0], ["x", "y"])}, model, "matched by name"),
        ({"a": hours, "b": days}, model, "same unit="),
        (bh.Events([1.0, 2.0], start=0, end=9).windows(2), model, "fewer windows"),
        ({"a": marked, "b": one}, "auto", "same mark columns"),
        ({"a": one, "b": events}, bh.Hawkes(mask=np.eye(2)), "labelled by node"),
        ({"a": one, "b": events}, bh.Hawkes(bh.kernels.Exponential(share="target")), "every node"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            bh.sample_across(recordings, asked)


def simulated(model, weights, names, baseline=0.3, end=1500, seed=0):
    """Only these of the nodes a, b and c, in this order."""
    index = ["abc".index(name) for name in names]
    params = bh.Params([baseline] * len(index), weights[index][:, index])
    return bh.simulate(model, params, end=end, names=list(names), seed=seed)


def pairs(table):
    return {row.source + row.target for row in table.itertuples()}


@pytest.mark.slow
def test_subjects_may_lack_nodes_or_edges_and_have_their_own(model):
    odd = np.array([[0.0, 0.0, 0.3], [0.3, 0.0, 0.0], [0.0, 0.3, 0.0]])
    given = [(BEFORE, "cb"), (BEFORE, "bca"), (BEFORE, "abc"), (BEFORE, "ab"), (BEFORE, "cab"), (odd, "abc")]
    recordings = {f"rat {k}": simulated(model, *each, 0.2 + k / 10, seed=k) for k, each in enumerate(given)}
    mask = pd.DataFrame(~np.eye(3, dtype=bool), list("abc"), list("abc"))
    study = bh.sample_across(recordings, bh.Hawkes(mask=mask), progress=False)
    assert study.converged and study.names == tuple("cba") and study["rat 3"].names == tuple("ba")
    assert study["rat 0"].model.kernel.decay == pytest.approx(1.0, rel=0.2)
    found = [pairs(each.edges().query("selected")) for each in study.values()]
    assert found == [{"bc"}, *[{"ab", "ac", "bc"}] * 2, {"ab"}, {"ab", "ac", "bc"}, {"ab", "bc", "ca"}]
    population = study.population()
    assert pairs(population.query("selected")) == {"ab", "ac", "bc"} and len(population) == 6
    assert population["recordings"].tolist() == [5, 4, 5, 5, 4, 5]
    assert np.isnan(study.to_arviz().posterior["weight"].sel(recording="rat 0", source="a")).all()
    assert bh.forecast(study["rat 3"], recordings["rat 3"], 10.0).counts().shape[0] == 2


@pytest.mark.slow
def test_a_change_is_found_across_a_recording_that_lacks_the_node(model):
    after = BEFORE * [0, 1, 1]
    given = [(BEFORE, "abc"), (BEFORE, "abc"), (BEFORE, "bc"), (after, "abc"), (after, "abc")]
    recordings = {k: simulated(model, *each, 0.2 + k / 10, seed=k) for k, each in enumerate(given)}
    changed = bh.sample_across(recordings, model, ordered=True, **BRIEF).edges().query("changed > 0.5")
    assert pairs(changed) == {"ab", "ac"} and changed["recording"].tolist() == [3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("link", ["relu", "softplus", "exp"])
def test_an_edge_may_change_its_sign(link):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link)
    level, sizes = (-0.5 if link == "exp" else 0.6), [0.4, 0.4, -0.4]
    recordings = {k: simulated(model, np.diag([size, 0], -1), "ab", level, seed=k) for k, size in enumerate(sizes)}
    study = bh.sample_across(recordings, model, ordered=True, **BRIEF)
    table = study.edges().query("selected")
    assert study.converged and pairs(table) == {"ab"} and (table["changed"] > 0.5).tolist() == [False, False, True]
    assert (abs(table["weight"] - sizes) < table["upper"] - table["lower"]).all()


@pytest.mark.slow
def test_auto_keeps_the_given_parts_and_each_recordings_drift(model):
    def drifting(levels, seed):
        params = bh.Params([levels] * 3, BEFORE)
        return bh.simulate(
            bh.Hawkes(model.kernel, bh.baselines.BSpline(4)), params, end=2000, names=list("abc"), seed=seed
        )

    recordings = {"up": drifting([0.1, 0.3, 0.6, 0.9], 0), "down": drifting([0.9, 0.6, 0.3, 0.1], 1)}
    study = bh.sample_across(recordings, bh.Hawkes("auto", link="linear", self_edges=False), progress=False)
    assert (
        study.choices and [pairs(each.edges().query("selected")) for each in study.values()] == [{"ab", "ac", "bc"}] * 2
    )
    up, down = (each.baseline_curve("a", [100.0, 1900.0])["value"] for each in study.values())
    assert up[1] > 2 * up[0] and down[0] > 2 * down[1]


@pytest.mark.slow
def test_a_short_run_warns_and_so_do_rates_that_suggest_another_unit(events, model):
    slow = bh.Events(1000 * events.times, events.nodes, names=events.names, start=0, end=400_000)
    with (
        pytest.warns(bh.ConvergenceWarning, match="did not mix"),
        pytest.warns(bh.AccuracyWarning, match="different units"),
    ):
        study = bh.sample_across({"s": events, "ms": slow}, model, warmup=5, draws=10)
    assert not study.converged and not study["s"].converged
