import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known, rebuilt

AWKWARD = [r"$\nosuchcommand$", "_hidden"]  # bad mathtext, and a name that legends skip


@pytest.fixture(scope="module")
def renamed(events):
    return rebuilt(events, nodes=np.array(AWKWARD)[events.nodes], names=AWKWARD)


@pytest.fixture(scope="module")
def result(renamed, model):
    return known(renamed, model, PARAMS, bh.Params([0.4, 0.3], [[0.0, 0.0], [0.4, 0.0]]))


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_importing_the_package_loads_neither_matplotlib_nor_arviz():
    code = "import sys, bayes_hawkes; sys.exit(bool({'matplotlib', 'arviz'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


PLOTS = {
    "raster": lambda result, events: (events,),
    "network": lambda result, events: (result,),
    "matrix": lambda result, events: (result,),
    "kernels": lambda result, events: (result,),
    "baselines": lambda result, events: (result, events),
    "goodness_of_fit": lambda result, events: (result, events),
    "predictive_check": lambda result, events: (bh.posterior_predictive_check(result, events, draws=5),),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_use_the_given_axes_and_show_names_as_text(name, result, renamed):
    figure, ax = plt.subplots()
    assert getattr(bh.plots, name)(*PLOTS[name](result, renamed), ax) is ax
    figure.draw_without_rendering()  # parses any mathtext
    shown = " ".join(text.get_text() for text in figure.findobj(Text))
    assert r"\$\nosuchcommand\$" in shown and "_hidden" in shown and plt.get_fignums() == [figure.number]


def test_arrows_run_from_source_to_target(result):
    ax = bh.plots.network(result)
    (shaft,) = labelled(ax, "excites").get_segments()
    assert shaft[0, 1] > 0.8 and shaft[-1, 1] < -0.6  # the first node is at the top
    assert not labelled(bh.plots.network(result, nodes=["_hidden"]), "excites").get_segments()


def test_networks_mark_false_and_missed_edges(events, model):
    results = {
        "right": known(events, model, PARAMS),
        "reversed": known(events, model, bh.Params(PARAMS.baseline, PARAMS.weights.T)).edges(),
        "empty": known(events, model, bh.Params(PARAMS.baseline, np.zeros((2, 2)))),
    }
    figure = bh.plots.networks(truth=PARAMS, **results)
    kinds = [[len(labelled(ax, kind).get_segments()) for kind in ("excites", "false", "missed")] for ax in figure.axes]
    assert kinds == [[1, 0, 0], [0, 1, 1], [0, 0, 1]]
    assert figure.axes[1].get_title() == "reversed\n1 edge, 1 false, 1 missed"
    assert len(labelled(bh.plots.networks(**results).axes[0], "not in every panel").get_segments()) == 1


def test_the_matrix_has_a_row_per_target_and_masks_what_is_ruled_out(events, model):
    result = known(events, bh.Hawkes(model.kernel, self_edges=False), PARAMS, PARAMS)
    assert bh.plots.matrix(result).images[0].get_array().tolist() == [[None, 0.0], [0.6, None]]
    reordered = bh.plots.matrix(result, value="probability", nodes=["effect", "cause"])
    assert reordered.images[0].get_array().tolist() == [[None, 1.0], [0.0, None]]


def test_weights_put_the_first_result_upright(result, renamed, model):
    ax = bh.plots.weights(posterior=result, lasso=known(renamed, model, PARAMS))
    np.testing.assert_allclose(labelled(ax, "both (1)").get_xydata(), [[0.6, 0.5]])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], [0.405, 0.595])


def test_a_varying_baseline_is_a_curve_within_its_band(events, model):
    draws = [bh.Params([[0.1, top], [0.2, 0.2]], PARAMS.weights) for top in (0.4, 0.6)]
    result = known(events, bh.Hawkes(model.kernel, bh.baselines.BSpline(2)), *draws)
    ax = bh.plots.baselines(result, events, level=0.5)
    np.testing.assert_allclose(labelled(ax, "cause").get_xydata()[[0, -1]], [[0, 0.1], [400, 0.5]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.55)


def test_the_path_marks_the_chosen_fit(lasso):
    ax = bh.plots.path(lasso)
    strength, weight = labelled(ax, "cause").get_data()
    chosen = strength == labelled(ax, "chosen strength").get_xdata()[0]
    assert weight[chosen].item() == pytest.approx(lasso.params.weights[1, 0], rel=1e-5)


def test_the_curves_peak_at_the_tested_distance(events, model):
    result = known(events, model, PARAMS)
    root = np.sqrt(events.counts[0] - 1)
    peak = np.abs(labelled(bh.plots.goodness_of_fit(result, events), "cause").get_ydata()).max()
    assert peak / (root + 0.12 + 0.11 / root) == pytest.approx(bh.goodness_of_fit(result, events)["distance"][0])


def test_the_forecast_meets_the_observed_count(events, model):
    history = events.split(at=380)[0]
    prediction = bh.forecast(known(events, model, PARAMS), history, 20, draws=30)
    ax = bh.plots.forecast(prediction, node="effect", events=events)
    assert labelled(ax, "observed").get_ydata()[-1] == events.counts[1] - history.counts[1]
    assert labelled(ax, "median").get_ydata()[-1] == prediction.counts()["median"][1]


def test_a_raster_says_what_it_leaves_out(events):
    ax = bh.plots.raster(events, nodes=["effect"], end=100)
    shown = ((events.nodes == 1) & (events.times <= 100)).sum()
    assert len(ax.collections[0].get_segments()) == shown
    assert ax.get_title() == f"{shown} of {len(events)} events"


def test_bad_arguments_name_the_remedy(result, renamed):
    for call, message in [
        (lambda: bh.plots.network(result, nodes=["nobody"]), "no node 'nobody'"),
        (lambda: bh.plots.matrix(result, value="p_value"), "one of 'weight'"),
        (lambda: bh.plots.path(result), "no path"),
        (lambda: bh.plots.weights(only=result), "two results"),
        (lambda: bh.plots.kernels(result, edges=AWKWARD), "pairs"),
        (lambda: bh.plots.raster(renamed, trial="first"), "no trial 'first'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()


def test_time_scales_that_span_decades_are_drawn_on_the_log_scale(events):
    fit = bh.fit(events, bh.Hawkes(bh.kernels.Multiscale([0.01, 1.0, 30.0])))
    curve = fit.kernel_curve("cause", "effect")
    weight = fit.edges().query("source == 'cause' and target == 'effect'")["weight"].item()
    assert np.trapezoid(curve["value"], curve["lag"]) == pytest.approx(weight, rel=0.02)
    ax = bh.plots.kernels(fit)
    assert ax.get_xscale() == "log"
    assert ax.transData.transform((1, 0))[1] < ax.bbox.y0 + 0.1 * ax.bbox.height  # no room for what is never negative


def test_a_power_laws_grid_resolves_its_peak(events):
    result = known(events, bh.Hawkes(bh.kernels.PowerLaw(exponent=1.5, cutoff=0.01)), PARAMS)
    curve = result.kernel_curve("cause", "effect")
    reached = 1 - (1 + curve["lag"].iloc[-1] / 0.01) ** -0.5
    assert np.trapezoid(curve["value"], curve["lag"]) == pytest.approx(0.6 * reached, rel=0.02)


def test_self_edges_crowd_out_neither_kernels_nor_colours(model):
    events = bh.Events(np.arange(12.0), np.arange(12) % 6)
    result = known(events, model, bh.Params(np.ones(6), 0.8 * np.eye(6) + 0.1 * np.eye(6, k=-5)))
    assert [text.get_text() for text in bh.plots.kernels(result).get_legend().get_texts()] == ["0 → 5"]
    ax = bh.plots.matrix(result)
    assert ax.images[0].get_clim() == (0, 0.1) and ax.images[0].colorbar.extend == "max"
    assert [0, 5] in ax.lines[0].get_xydata().tolist()
    assert bh.plots.matrix(result, value="lag").images[0].get_array().count() == 7
