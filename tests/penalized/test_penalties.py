import jax
import numpy as np
import pytest
import scipy.optimize

import bayes_hawkes as bh
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize import descent
from tests.penalized.conftest import WEIGHTS, rows_of, selected

P = bh.penalties
TRUTH = (WEIGHTS != 0).ravel().tolist()


def by_scipy(objective, size=4):
    bounds = [(1e-9, None)] + [(0, None)] * (size - 1)
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxfun": 10**5}
    return scipy.optimize.minimize(objective, np.full(size, 0.2), method="L-BFGS-B", bounds=bounds, options=options)


def assert_as_good_as_scipy(objective, ours):
    outside = by_scipy(objective, ours.size).fun
    assert objective(ours) <= outside + 1e-6 * abs(outside)
    assert outside <= objective(ours) + 1e-4 * abs(outside)  # or the comparison would be empty


@pytest.mark.parametrize(
    ("penalty", "value"),
    [
        (P.Ridge(40.0), lambda w: 20 * w @ w),
        (P.ElasticNet(30.0, mix=0.3), lambda w: 9 * w.sum() + 10.5 * w @ w),
        (P.GroupLasso(15.0, standardize=False), lambda w: 15 * w.sum()),
    ],
    ids=["ridge", "elastic-net", "group"],
)
def test_likelihood_objective_matches_scipy(chain, model, direct, penalty, value):
    fit = bh.fit(chain, model, penalty=penalty)
    for target, ours in enumerate(rows_of(fit)):
        assert_as_good_as_scipy(lambda x, i=target: direct.loss(i, x)[0] + value(x[1:]), ours)


def test_adaptive_lasso_is_a_lasso_weighted_by_the_first_fit(chain, model, direct):
    first, ours = rows_of(bh.fit(chain, model))[1], rows_of(bh.fit(chain, model, penalty=P.AdaptiveLasso(2.0)))[1]
    weights = 2 / np.maximum(first[1:], 1e-2) ** 2
    outside = by_scipy(lambda x: direct.loss(1, x)[0] + weights @ x[1:]).x
    np.testing.assert_allclose(ours, outside, atol=1e-3)  # the first fit's faint ridge
    assert ours[1] < first[1] - 0.01


def test_standardized_group_lasso_under_least_squares_matches_scipy(chain):
    model = bh.Hawkes(bh.kernels.BSpline(3.0, 3, degree=0), link="relu")
    ours = rows_of(bh.fit(chain, model, penalty=P.GroupLasso(60.0), loss="least_squares"))[2]
    with jax.enable_x64(True):
        problem = Problem(chain, model)
        gram, moments, rate = gram_matrix(problem, 2), moment(problem, 2), problem.rates[2]

    def objective(x, rounding=0.0):
        norms = [x[k : k + 3] @ gram[k : k + 3, k : k + 3] @ x[k : k + 3] / 500 for k in (1, 4, 7)]
        return x @ (gram @ x / 2 - moments) / rate + 60 * np.sqrt(np.add(norms, rounding**2)).sum()

    point = np.zeros(10)
    for rounding in (1e-2, 1e-4, 1e-6):
        point = scipy.optimize.minimize(objective, point, (rounding,), jac="3-point", tol=1e-9).x
    assert objective(ours) <= objective(point) + 1e-6 * abs(objective(point))
    np.testing.assert_allclose(ours, point, atol=1e-3)
    assert (ours[1:].reshape(3, 3) != 0).sum(axis=1).tolist() == [0, 3, 0]


@pytest.mark.parametrize("mix", [0.0, 0.5])
def test_nuclear_norm_matches_scipy(chain, model, direct, mix):
    fit = bh.fit(chain, model, penalty=P.Nuclear(60.0, mix=mix))

    def objective(x, rounding=0.0):
        rows = x.reshape(3, 4)
        nuclear = np.hypot(np.linalg.svd(rows[:, 1:], compute_uv=False), rounding).sum()
        losses = sum(direct.loss(target, row)[0] for target, row in enumerate(rows))
        return losses + 60 * (mix * rows[:, 1:].sum() + (1 - mix) * nuclear)

    point = np.full(12, 0.2)
    for rounding in (1e-2, 1e-4, 1e-6):
        bounds = ([(1e-6, None)] + [(0, None)] * 3) * 3
        point = scipy.optimize.minimize(objective, point, (rounding,), "SLSQP", bounds=bounds, tol=1e-12).x
    assert fit.converged
    assert objective(rows_of(fit).ravel()) <= objective(point) * (1 + 1e-6)
    np.testing.assert_allclose(rows_of(fit).ravel(), point, atol=2e-3)
    assert np.linalg.matrix_rank(fit.params.weights, tol=1e-4) < 3


@pytest.mark.parametrize("select", ["ebic", "cv"])
def test_nuclear_path_starts_empty_and_shares_its_strength(chain, model, select):
    fit = bh.fit(chain, model, penalty=P.Nuclear(), select=select)
    assert fit.converged and np.ptp(fit.strength) == 0
    assert not fit.path["weight"].isel(step=0).any()
    assert fit.path["score"].sum("target").argmin("step") == fit.path["chosen"][0]
    assert (fit.params.weights[WEIGHTS > 0] > 0.15).all()


@pytest.mark.parametrize("penalty", [P.Lasso(), P.AdaptiveLasso()], ids=repr)
def test_carrying_the_hessian_changes_no_answer(chain, model, penalty, monkeypatch):
    plain = bh.fit(chain, model, penalty=penalty)
    monkeypatch.setattr(descent, "_has_costly_hessian", lambda loss: hasattr(loss, "design"))
    calls, original = [], descent._value_and_gradient
    monkeypatch.setattr(descent, "_value_and_gradient", lambda *args: calls.append(1) or original(*args))
    carried = bh.fit(chain, model, penalty=penalty)
    assert calls and carried.converged and selected(carried) == selected(plain)
    np.testing.assert_allclose(rows_of(carried), rows_of(plain), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": P.AdaptiveLasso(), "select": "bic"},
        {"penalty": P.GroupLasso(), "select": "gic", "loss": "least_squares"},
        {"penalty": P.ElasticNet(), "select": "cv"},
        {"penalty": P.Lasso(), "select": "cv", "loss": "least_squares"},
        {"penalty": P.Ridge()},
        {"penalty": P.Nuclear()},
        {"prior": bh.priors.Horseshoe()},
    ],
    ids=str,
)
def test_the_clock_and_the_order_of_nodes_do_not_matter(chain, model, options):
    moved = bh.Events(1e3 * chain.times + 7e6, 2 - chain.nodes, start=7e6, end=7.5e6)
    first = bh.fit(chain, model, **options)
    second = bh.fit(moved, bh.Hawkes(bh.kernels.Exponential(1e-3)), **options)
    assert first.converged and (first.params.weights[WEIGHTS > 0] > 0.1).all()
    assert selected(first) == selected(second)[::-1]
    np.testing.assert_allclose(first.params.weights, second.params.weights[::-1, ::-1], atol=1e-4)


def test_refit_is_the_mle_on_the_selected_edges(chain):
    refitted = bh.fit(chain, penalty=P.AdaptiveLasso(), refit=True)
    masked = bh.fit(chain, bh.Hawkes(mask=WEIGHTS != 0))
    assert selected(refitted) == TRUTH and refitted.path is not None
    np.testing.assert_allclose(rows_of(refitted), rows_of(masked), atol=1e-4)
    assert refitted.model.kernel.decay == pytest.approx(masked.model.kernel.decay, rel=1e-4)
