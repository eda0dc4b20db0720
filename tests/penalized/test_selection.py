import itertools

import numpy as np
import pytest

import bayes_hawkes as bh
from tests.penalized.conftest import Direct, rows_of

P = bh.penalties


def until(events, end):
    return bh.Events(events.times[events.times <= end], events.nodes[events.times <= end], start=0, end=end)


@pytest.mark.parametrize(
    ("select", "price"),
    [
        ("bic", lambda count: np.log(count)),
        ("ebic", lambda count: np.log(count) + np.log(3)),
        ("gic", lambda count: np.log(count) + np.log(3) ** 2),
        ("gao", lambda count: np.log(500)),
        ("gao-gic", lambda count: 3 * np.log(500)),
        ("cai", lambda count: np.log(3) ** 2 * np.log(500) / 2),
    ],
)
def test_scores_are_the_stated_criteria(chain, model, direct, select, price):
    fit = bh.fit(chain, model, penalty=P.Lasso(), select=select)
    path, point = fit.path.isel(target=1), rows_of(fit)[1]
    gain = direct.loss(1, point)[0] - direct.loss(1, np.array([chain.counts[1] / 500, 0, 0, 0]))[0]
    assert path["chosen"] == np.nanargmin(path["score"])
    expected = 2 * gain + np.count_nonzero(point[1:]) * price(chain.counts[1])
    assert np.nanmin(path["score"]) == pytest.approx(expected, abs=0.02)


def test_gaos_strengths_start_where_the_last_edge_goes(chain, model):
    strengths = bh.fit(chain, model, penalty=P.Lasso(), select="gao").path["strength"].values[1]
    np.testing.assert_allclose(strengths, strengths[0] * 0.7 ** np.arange(13))
    for factor, edges in ((1.0, 0), (0.99, 1)):
        weights = bh.fit(chain, model, penalty=P.Lasso(factor * strengths[0])).params.weights
        assert np.count_nonzero(weights[1]) == edges


def test_cross_validation_scores_the_future_of_each_past(chain, model):
    fit = bh.fit(chain, model, penalty=P.Lasso(), select="cv", path=[0.5, 0.05])
    ends, expected = [200, 275, 350, 425, 500], np.zeros(2)
    for step, strength in enumerate(fit.path["strength"].values[1]):
        for train, test in itertools.pairwise(ends):
            point = rows_of(bh.fit(until(chain, train), model, penalty=P.Lasso(strength * (train / 500) ** 0.5)))[1]
            losses = [Direct(until(chain, end)).loss(1, point)[0] for end in (train, test)]
            expected[step] += 2 * (losses[1] - losses[0])
    # Each of the four fits stops within 0.01 standard errors.
    assert np.diff(fit.path["score"].values[1]) == pytest.approx(np.diff(expected), abs=0.2)


def test_cross_validation_warns_of_a_baseline_that_the_past_cannot_see(chain, model):
    drifting = bh.Hawkes(model.kernel, bh.baselines.BSpline(6))
    with pytest.warns(bh.AccuracyWarning, match="trains on the past"):
        bh.fit(chain, drifting, penalty=P.Lasso(), select="cv", loss="least_squares", path=[0.5])


def test_a_rule_of_ones_own(chain, model):
    fit = bh.fit(chain, model, penalty=P.Lasso(), select=lambda step: step.loss + 1e6 * (step.n_edges > 1))
    assert np.count_nonzero(fit.params.weights[1]) == 1
    with pytest.raises(ValueError, match="returned nan"):
        bh.fit(chain, model, penalty=P.Lasso(), select=lambda step: np.nan)


@pytest.mark.slow
def test_the_window_narrows_until_the_likelihood_falls():
    params = bh.Params([-0.8, -0.8], [[0.0, 0.0], [1.5, 0.0]])
    events = bh.simulate(bh.presets.gao(1.0, cap=10), params, end=400)
    fit = bh.choose_window(events, bh.presets.gao(3.0), select="gao")
    np.testing.assert_allclose(fit.search["width"], 3 * 0.7 ** np.arange(5))
    assert np.sign(np.diff(fit.search["log_likelihood"])).tolist() == [1, 1, 1, -1]
    assert fit.model.kernel.width == pytest.approx(1.029)
    assert fit.log_likelihood == fit.search["log_likelihood"].max()


@pytest.mark.slow
def test_basis_sizes_find_the_true_steps():
    model = bh.Hawkes(bh.kernels.BSpline(2.0, 2, degree=0))
    weights = np.zeros((2, 2, 2))
    weights[1, 0] = [0.8, 0.2]
    events = bh.simulate(model, bh.Params([0.5, 0.2], weights), end=1000)
    fit = bh.choose_basis_sizes(events, model, kernel=[4, 1, 2])
    assert fit.search["kernel"].tolist() == [1, 2, 4]
    assert fit.search["bic"].argmin() == 1 and fit.model.kernel == model.kernel
    assert fit.edges()["selected"].tolist() == [False, False, True, False]
