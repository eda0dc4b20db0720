"""What `pairwise` finds, and what it is not fooled by."""

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.cli import main
from tests.correlograms.trains import (
    apart,
    driven,
    edge,
    inhibited,
    passed_on,
    poisson,
    recording,
    refractory,
    selected,
    together,
)

END = 900
TRUE = {("a", "b"), ("b", "c"), ("b", "d"), ("a", "e"), ("bursts", "f"), ("g", "h"), ("h", "g")}


@pytest.fixture(scope="module")
def circuit():
    """A chain, a fork, inhibition, a strong synapse from a bursting neuron, a loop, and shared input."""
    rng = np.random.default_rng(0)
    trains = {"a": refractory(poisson(rng, END))}
    trains["b"] = driven(rng, poisson(rng, END), trains["a"], 0.4)
    trains["c"] = driven(rng, poisson(rng, END), trains["b"], 0.3, delay=0.001)
    trains["d"] = driven(rng, poisson(rng, END), trains["b"], 0.3, delay=0.005)
    trains["e"] = inhibited(rng, poisson(rng, END, 15), trains["a"])
    first = poisson(rng, END, 4)
    trains["bursts"] = driven(rng, first, first, 0.6, delay=0.005, fall=0.0005)
    trains["f"] = driven(rng, poisson(rng, END), trains["bursts"], 0.5, fall=0.0005)
    g, h = poisson(rng, END), poisson(rng, END)
    trains["g"], trains["h"] = driven(rng, g, h, 0.05), driven(rng, h, g, 0.05)
    return recording(trains | dict(zip("xy", together(rng, END, 2), strict=True)), END)


@pytest.fixture(scope="module")
def found(circuit):
    return bh.pairwise(circuit)


def test_only_the_direct_edges_are_found(found):
    assert selected(found) == selected(found, fdr=0.001) == TRUE
    assert found.warnings == ()


def test_an_unseen_edge_has_an_interval_for_what_could_hide(found):
    unseen = found.edges().query("probability < 0.025")
    assert len(unseen) and (unseen["lower"] <= 0).all() and (unseen["upper"] >= 0).all()
    assert (unseen["upper"] > unseen["lower"]).all()


def test_signs_lags_and_weights(found):
    for source, target, weight, lag in [("a", "b", 0.4, 0.003), ("b", "d", 0.3, 0.006), ("bursts", "f", 0.5, 0.0025)]:
        row = edge(found, source, target, level=0.999)
        assert row["lower"] < weight < row["upper"] < row["lower"] + 0.15
        assert row["lag"] == pytest.approx(lag, abs=0.0005)
    assert edge(found, "a", "e")["negative"] > 0.99
    assert edge(found, "a", "e")["upper"] < 0
    assert selected(found, min_weight=0.35) == {("a", "b"), ("bursts", "f")}


def test_a_kernel_has_the_area_of_its_weight(found):
    for source, target in [("b", "d"), ("a", "e"), ("x", "a")]:
        curve = found.kernel_curve(source, target, np.linspace(0, 0.04, 2001))
        assert np.trapezoid(curve["value"], curve["lag"]) == pytest.approx(edge(found, source, target)["weight"], 0.03)
    bins = found.correlogram("b", "d").query("used")
    extra = bins["count"] - bins["background"]
    assert 0.005 <= bins["lag"][extra.idxmax()] <= 0.006
    assert extra.sum() / found._layout.counts[1] == pytest.approx(0.3, abs=0.03)


def test_the_unit_the_origin_and_the_order_of_nodes_do_not_matter(circuit, found):
    names = circuit.names[::-1]
    other = bh.Events(circuit.times * 1e3 + 1e9, np.array(circuit.names)[circuit.nodes], names=names)
    again = bh.pairwise(other, window=25)
    edges = bh.compare_edges(first=found, second=again).edges
    np.testing.assert_allclose(edges["first_probability"], edges["second_probability"], atol=0.02)
    np.testing.assert_allclose(edges["first_weight"], edges["second_weight"], atol=0.005)


def test_it_is_one_of_the_family(circuit, found, posterior, tmp_path):
    assert list(found.edges()) == list(posterior.edges())
    assert "APPROXIMATION" in repr(found)
    assert set(found.to_networkx().edges) == TRUE
    found.save(tmp_path / "found.nc")
    loaded = bh.load(tmp_path / "found.nc")
    pd.testing.assert_frame_equal(loaded.edges(), found.edges())
    pd.testing.assert_frame_equal(loaded.kernel_curve("a", "e"), found.kernel_curve("a", "e"))
    assert "events per unit of time" in bh.plots.kernels(loaded).get_ylabel()
    bh.report(loaded, circuit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<figure>") == len(TRUE)
    assert "background that was fitted" in page


def test_what_needs_a_joint_model_names_the_step_to_it(circuit, found):
    refused = [
        lambda: found.params,
        lambda: found.baseline_curve("a", [0.0]),
        lambda: found.kernel_curve("a", "a"),
        lambda: bh.forecast(found, circuit, 1.0),
        lambda: bh.goodness_of_fit(found, circuit),
        lambda: bh.influence(found),
    ]
    for call in refused:
        with pytest.raises(TypeError, match=r"sample\(events, result.to_model\(\)\)"):
            call()
    model = found.to_model()
    assert {
        (source, target) for target, source in model.mask.stack().loc[lambda on: on].index if source != target
    } == TRUE
    assert model.link == "softplus"


@pytest.mark.slow
def test_the_joint_model_agrees_and_forecasts(spikes):
    found = bh.pairwise(spikes)
    posterior = bh.sample(spikes, found.to_model())
    assert posterior.converged
    assert edge(posterior, "cause", "effect")["weight"] == pytest.approx(0.2, abs=0.07)  # three standard errors
    assert not bh.goodness_of_fit(posterior, spikes)["rejected"].any()
    assert len(bh.forecast(posterior, spikes, 1.0, draws=5).futures) == 5


def test_a_sorters_faults_at_lag_zero_are_no_edges():
    rng = np.random.default_rng(1)
    x, y = together(rng, END, 2, width=0.002)
    a, whole = poisson(rng, END, 20), refractory(poisson(rng, END, 30))
    half = rng.random(whole.size) < 0.5
    trains = {"x": apart(x, y, 0.0012), "y": y, "a": a, "b": apart(poisson(rng, END, 20), a, 0.0015)}
    trains |= {"copy": np.append(poisson(rng, END), passed_on(rng, a, 0.3, 0.0002, 0.00005))}
    trains |= {"one half": whole[half], "other half": whole[~half], "z": driven(rng, poisson(rng, END), a, 0.05)}
    with pytest.warns(bh.AccuracyWarning, match="look like one neuron"):
        found = bh.pairwise(recording(trains, END))
    assert set(found.twins) == {("a", "copy"), ("one half", "other half")}
    assert selected(found) == {("a", "z")}


def test_weights_count_only_the_time_in_which_both_were_watched():
    rng = np.random.default_rng(2)
    a = poisson(rng, END)
    trains = {"a": a, "b": driven(rng, poisson(rng, END), a, 0.2), "c": poisson(rng, END)}
    starts = np.arange(0, 600, 0.3)
    spans = pd.DataFrame({"node": "b", "start": starts, "end": starts + 0.1})
    spans = pd.concat([spans, pd.DataFrame({"node": ["a", "c"], "start": [200, 700], "end": END})])
    with pytest.warns(bh.AccuracyWarning, match="while both were watched.*'b' and 'c'"):
        found = bh.pairwise(recording(trains, END, observed=spans))
    row = edge(found, "a", "b", level=0.999)
    assert selected(found) == {("a", "b")}
    assert 0.1 < row["lower"] < 0.2 < row["upper"]


def test_trials_do_not_meet_and_a_given_node_is_only_a_source():
    rng = np.random.default_rng(3)
    pulses = poisson(rng, 300)
    trains = [
        pulses,
        driven(rng, poisson(rng, 300), pulses, 0.2),
        np.arange(0.499, 300, 0.5),
        np.arange(0.001, 300, 0.5),
    ]
    times, nodes = np.concatenate(trains), np.repeat(["pulse", "cell", "last", "first"], [*map(len, trains)])
    events = bh.Events(times % 0.5, nodes, trials=(times // 0.5).astype(int), start=0, end=0.5, given=nodes == "pulse")
    found = bh.pairwise(events)
    assert selected(found) == {("pulse", "cell")}
    assert edge(found, "cell", "pulse")["probability"] == 0


@pytest.mark.parametrize("resolution", [None, 0.002])
def test_a_coarse_clock(circuit, resolution):
    names = np.array(circuit.names)[circuit.nodes]
    kept = np.isin(names, list("abcdxy"))
    found = bh.pairwise(bh.Events(circuit.times[kept] // 0.002 * 0.002, names[kept], resolution=resolution))
    row = edge(found, "b", "d", level=0.999)
    assert selected(found) == {("a", "b"), ("b", "c"), ("b", "d")}
    assert row["lower"] < 0.3 < row["upper"]


@pytest.mark.parametrize(
    ("unit", "message"), [(1e3, "holds only"), (1 / 600, "over a quarter"), (1 / 60, "are not brief")]
)
def test_a_window_in_the_wrong_unit_warns(spikes, unit, message):
    with pytest.warns(bh.AccuracyWarning, match=message):
        found = bh.pairwise(bh.Events(spikes.times * unit / (1 + 2 * (unit == 1 / 600)), spikes.nodes))
    assert "in the events' unit" in found.warnings[0]


@pytest.mark.slow
def test_a_window_within_one_tick_warns(spikes):
    with pytest.warns(bh.AccuracyWarning, match="too short for a clock"):
        bh.pairwise(bh.Events(np.floor(spikes.times * 1e3), spikes.nodes))


def test_a_hidden_hub_makes_a_network_too_dense():
    rng = np.random.default_rng(4)
    hub = poisson(rng, 200)
    trains = {k: driven(rng, poisson(rng, 200), hub, 0.3, delay=0.0025 * k, fall=0.0003) for k in range(7)}
    with pytest.warns(bh.AccuracyWarning, match="too dense"):
        bh.pairwise(recording(trains, 200))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"window": 0}, "window must be positive"), ({"blind": 0.02}, "over half")],
)
def test_bad_arguments_are_refused(spikes, options, message):
    with pytest.raises(ValueError, match=message):
        bh.pairwise(spikes, **options)


def test_one_node_is_refused():
    with pytest.raises(ValueError, match="two nodes with events"):
        bh.pairwise(bh.Events([1.0, 2.0], ["a", "a"], names=["a", "b"]))


def test_the_command(spikes, tmp_path, capsys):
    spikes.to_frame().assign(time=spikes.times * 1e3).to_csv(tmp_path / "spikes.csv", index=False)
    command = ["fit", str(tmp_path / "spikes.csv"), "--out", str(tmp_path / "out"), "--window", "25", "--quiet"]
    assert main(command) == 2
    assert "--window is not for the plain model" in capsys.readouterr().err
    assert main([*command, "--pairwise"]) == 0
    assert pd.read_csv(tmp_path / "out" / "edges.csv").query("selected")["source"].tolist() == ["cause"]
    assert {path.name for path in (tmp_path / "out").iterdir()} >= {"pairwise.nc", "report.html", "networks.png"}
