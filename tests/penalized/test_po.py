import dataclasses

import numpy as np
import pytest

import bayes_hawkes as bh
from tests.penalized.conftest import WEIGHTS, rows_of

PO = bh.penalties.PO


@pytest.mark.parametrize(("q", "gamma"), [(1.0, 1.0), (1.0, 2.0), (0.5, 1.0), (0.1, -0.2)])
def test_the_threshold_minimizes_the_papers_objective(q, gamma):
    first = np.geomspace(1e-3, 1, 150)
    grid = first[:, None] * np.linspace(0, 1, 4001)
    kappa = 3000**-0.75 * (1e-5 / 3000**0.5 + first[:, None]) ** -gamma
    expected = ((grid - first[:, None]) ** 2 + kappa * grid**q).argmin(axis=1) > 0
    assert 0 < expected.sum() < 150
    for sign in (1, -1):
        assert PO(q=q, gamma=gamma).kept(sign * first[None, :, None], 3000).ravel().tolist() == expected.tolist()


def test_it_thresholds_amplitudes_and_fits_the_rest_again(chain):
    kernel = bh.kernels.Exponential(np.array([[1, 1, 1], [2.0, 0.5, 1], [1, 1.5, 1]]), "edge")
    amplitudes = bh.fit(chain, bh.Hawkes(kernel)).params.weights * kernel.decay
    fit = bh.fit(chain, bh.Hawkes(kernel), penalty=PO(2 * 0.3**2))
    assert (amplitudes > 0.3).sum() == 2 and amplitudes[1, 1] > 0.1
    masked = bh.fit(chain, bh.Hawkes(kernel, mask=amplitudes > 0.3))
    np.testing.assert_allclose(rows_of(fit), rows_of(masked), atol=1e-6)


def test_the_first_estimate_may_be_another_result(chain, model):
    mle = bh.fit(chain, model)
    other = dataclasses.replace(mle, _coefficients=np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0.01, 0, 0]]))
    fit = bh.fit(chain, model, penalty=PO(first=other))
    assert np.argwhere(fit.params.weights).tolist() == [[1, 0]]
    assert "first=<Fit>" in repr(fit) and fit.settings["penalty"].first is None


def test_topics_are_dropped_one_by_one():
    model = bh.Hawkes(bh.kernels.Exponential(1.0), marks=bh.marks.Linear())
    params = bh.Params([0.5], [[[0.8, 0.0, 0.5]]])
    events = bh.simulate(model, params, end=1000, marks=lambda rng: rng.dirichlet([0.3] * 3))
    fit = bh.fit(events, model, penalty=PO(0.05))
    edges = fit.edges(by_mark=True)
    assert edges["selected"].tolist() == edges["standard_error"].notna().tolist() == [True, False, True]
    np.testing.assert_allclose(edges["standard_error"], fit.standard_errors["weights"].ravel())
    # Topics are rivals for the same events, so their sum is known better than if they were independent.
    assert 0 < fit.edges()["standard_error"].item() < np.hypot(*edges["standard_error"].dropna())


def test_standard_errors_are_saved(chain, model, tmp_path):
    fit = bh.fit(chain, model, penalty=PO())
    fit.save(tmp_path / "fit.nc")
    loaded = bh.load(tmp_path / "fit.nc")
    assert loaded.edges().equals(fit.edges())
    np.testing.assert_equal(loaded.standard_errors, fit.standard_errors)


def covariance(loss, point):
    steps = 1e-3 * np.diag(point)
    second = [
        [loss(point + a + b) - loss(point + a - b) - loss(point - a + b) + loss(point - a - b) for a in steps]
        for b in steps
    ]
    return np.linalg.inv(second / (4e-6 * np.outer(point, point)))


@pytest.mark.parametrize("share", ["all", "edge"])
def test_standard_errors_invert_the_joint_information(chain, direct, share):
    edges = WEIGHTS != 0
    fit = bh.fit(chain, bh.Hawkes(bh.kernels.Exponential(share=share), mask=edges), penalty=PO())
    decay, errors = fit.model.kernel.decay, fit.standard_errors
    own = (lambda values: values[edges]) if share == "edge" else np.atleast_1d
    cached = {}

    def loss(point):
        weights, decays = np.zeros((3, 3)), np.ones((3, 3))
        weights[edges], decays[edges] = point[3:6], point[6:]
        total = 0.0
        for target, row in enumerate(np.column_stack([point[:3], weights])):
            key = tuple(decays[target])
            rows, totals = cached[key] = cached.get(key) or direct.features(decays[target])
            total += totals @ row - np.log(rows[chain.nodes == target] @ row).sum()
        return total

    point = np.r_[fit.params.baseline, fit.params.weights[edges], own(decay)]
    expected = covariance(loss, point)
    ours = np.r_[errors["baseline"], errors["weights"][edges], own(errors["decay"])]
    np.testing.assert_allclose(ours, np.sqrt(np.diag(expected)), rtol=1e-4)
    slope = np.zeros(point.size)
    slope[[3, 6]] = point[[6, 3]]
    assert errors["amplitudes"][1, 0] == pytest.approx(np.sqrt(slope @ expected @ slope), rel=1e-4)
    assert np.isnan(errors["weights"][~edges]).all()
    if share == "edge":
        assert np.isnan(errors["decay"][~edges]).all()


def test_twin_sources_have_infinite_standard_errors(chain, model):
    first, second = chain.times[chain.nodes == 0], chain.times[chain.nodes == 1]
    twins = bh.Events.from_lists([first, second, first], start=0, end=500)
    with pytest.warns(bh.AccuracyWarning, match="do not determine"):
        fit = bh.fit(twins, model, standard_errors=True)
    assert np.isinf(fit.standard_errors["weights"][1, [0, 2]]).all()


@pytest.mark.slow
def test_from_a_posterior_mean(events, model, posterior):
    fit = bh.fit(events, model, penalty=PO(first=posterior))
    assert fit.edges()["selected"].tolist() == [False, False, True, False]


@pytest.mark.slow
def test_intervals_cover():
    truth, scores = bh.Params([0.4, 0.2, 0.2], WEIGHTS), []
    for seed in range(200):
        events = bh.simulate(bh.Hawkes(bh.kernels.Exponential(1.0)), truth, end=2000, seed=seed)
        fit = bh.fit(events, bh.Hawkes(mask=WEIGHTS != 0), penalty=PO())
        misses = fit.params.weights[1, 1] - 0.3, fit.model.kernel.decay - 1
        scores.append(np.divide(misses, [fit.standard_errors["weights"][1, 1], fit.standard_errors["decay"]]))
    np.testing.assert_allclose((np.abs(scores) < 1.96).mean(axis=0), 0.95, atol=3 * (0.95 * 0.05 / 200) ** 0.5)
