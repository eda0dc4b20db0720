import numpy as np
import pytest
from scipy import integrate

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known, rebuilt

TIMES = np.array([300.0, 17.0, 120.5])
WEIGHTS, SLOW = np.array([[0.1, 0.0], [0.6, 0.2]]), np.array([[0.05, 0.1], [0.2, 0.0]])


def filtered(events, decay):
    """(time, source)"""
    lags = TIMES[:, None] - events.times
    return (decay * np.exp(-decay * np.abs(lags)) * (lags > 0)) @ np.eye(2)[events.nodes]


@pytest.mark.parametrize("link", ["linear", "relu", "softplus", "exp"])
def test_parts_are_the_inputs_times_the_links_slope_along_the_way(events, model, link):
    model = bh.Hawkes(model.kernel, link=link, nuisance=bh.kernels.Exponential(0.1))
    weights = WEIGHTS if link == "linear" else WEIGHTS * [1, -9]
    result = known(events, model, bh.Params([0.5, 0.2], weights, SLOW))
    table = bh.fitted_intensity(result, events, TIMES, by="source")
    own, rate = table.query("node == 'effect'"), model.link_function.intensity
    assert own["part"][:4].tolist() == ["baseline", "shared drive", "source", "own past"]
    assert own["source"][:4].tolist() == [None, None, "cause", "effect"]
    inputs = np.column_stack([filtered(events, 0.1) @ SLOW[1], filtered(events, 1.0) * weights[1]])
    for found, each in zip(own["value"].to_numpy().reshape(3, 4), inputs, strict=True):
        path = 0.2 + np.linspace(0, each.sum(), 20_001)
        slope = integrate.trapezoid((rate(path + 1e-6) - rate(path - 1e-6)) / 2e-6, dx=1 / 20_000)
        np.testing.assert_allclose(found, [rate(0.2), *each * slope], rtol=1e-3, atol=1e-9)
    whole = table.groupby(["time", "node"], sort=False)["value"].sum()
    np.testing.assert_allclose(whole, bh.fitted_intensity(result, events, TIMES)["value"], atol=1e-12)


def test_each_draw_has_its_own_decay_and_the_band_spans_them(events, model):
    posterior = known(events, model, PARAMS, PARAMS, decays=[0.5, 2.0])
    table = bh.fitted_intensity(posterior, events, TIMES, level=1 - 1e-9, by="source")
    both = np.sort([0.6 * filtered(events, decay)[:, 0] for decay in (0.5, 2.0)], axis=0)
    found = table.query("node == 'effect' and source == 'cause'")[["lower", "upper"]]
    np.testing.assert_allclose(found, both.T, atol=1e-7)


def test_the_plot_stacks_the_parts_means_over_bins_and_trials(events, model):
    events = rebuilt(events, times=events.times % 200, trials=(events.times // 200).astype(int), end=200)
    ax = bh.plots.fitted_intensity(known(events, model, PARAMS), events, node="effect", bins=4)
    bounds, lines = np.linspace(0, 200, 5), {line.get_label(): line.get_ydata() for line in ax.lines}
    masses = sum(np.diff(bh.compensator(events, model, PARAMS, bounds, trial=trial)[:, 1]) for trial in (0, 1))
    np.testing.assert_allclose(lines["fitted"][::2], masses / 100, rtol=1e-4)
    np.testing.assert_allclose(lines["observed"], np.histogram(events.times[events.nodes == 1], bounds)[0] / 100)
    assert [text.get_text() for text in ax.get_legend().get_texts()][2:] == ["from cause", "own past", "baseline"]
    with pytest.raises(ValueError, match="not watched between start and end"):
        bh.plots.fitted_intensity(known(events, model, PARAMS), events, start=300, end=400)


def test_baselines_are_drawn_as_rates(events, model):
    draws = [bh.Params([[0.0, top], [-1.0, -1.0]], PARAMS.weights) for top in (1.0, 3.0)]
    result = known(events, bh.Hawkes(model.kernel, bh.baselines.BSpline(2), "exp"), *draws)
    line = bh.plots.baselines(result, events).lines[0]
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], [1.0, (np.e + np.e**3) / 2])
    assert result.baseline_curve("cause", 400.0)["value"].item() == pytest.approx(2.0)
