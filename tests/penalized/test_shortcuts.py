"""What large problems skip must not change their answers."""

import jax
import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.likelihood import exponential_sums, features, gram, memo, regressors
from bayes_hawkes.likelihood import problem as problems
from bayes_hawkes.model.kernels import recursive
from bayes_hawkes.optimize import working_set
from bayes_hawkes.penalized import task
from bayes_hawkes.shapes import search as shapes

CHAIN = np.eye(12, k=-1)


@pytest.mark.parametrize(
    "penalty", [bh.penalties.Lasso(2.0), bh.penalties.GroupLasso(), bh.penalties.Ridge(5.0)], ids=repr
)
@pytest.mark.slow
def test_a_working_set_gives_the_whole_problems_answer(model, penalty, monkeypatch):
    events = bh.simulate(model, bh.Params(np.full(12, 0.3), 0.5 * CHAIN), end=300)
    whole = bh.fit(events, model, penalty=penalty, loss="least_squares")
    monkeypatch.setattr(working_set, "_SMALLEST", 2)
    parts = bh.fit(events, model, penalty=penalty, loss="least_squares")
    assert parts.converged
    np.testing.assert_allclose(parts.params.weights, whole.params.weights, atol=1e-6)


@pytest.fixture(scope="module")
def stepwise():
    """So many steps that the exact rule is far larger than a condensed one."""
    model = bh.presets.gao(width=1.0, cap=10)
    return bh.simulate(model, bh.Params(np.full(12, 0.0), 0.3 * CHAIN), end=1400), model


@pytest.mark.slow
def test_a_search_on_a_condensed_rule_ends_at_the_exact_optimum(stepwise, monkeypatch):
    exact = bh.fit(*stepwise, penalty=bh.penalties.Lasso(30.0))
    monkeypatch.setattr(task, "_COSTLY_RULE", 0)
    problem = problems.Problem(*stepwise)
    assert problem.condenses(0)
    guided = bh.fit(*stepwise, penalty=bh.penalties.Lasso(30.0))
    assert guided.converged
    assert guided.quadrature_error == 0
    np.testing.assert_allclose(guided.params.weights, exact.params.weights, atol=1e-6)


@pytest.mark.slow
def test_steps_that_do_not_fit_in_memory_are_sampled_and_say_so(stepwise, monkeypatch):
    exact = bh.fit(*stepwise, standard_errors=True)
    monkeypatch.setattr(problems, "RULE_BYTES", 0)
    sampled = bh.fit(*stepwise)
    assert sampled.quadrature_error > 0
    shifts = (sampled.params.weights - exact.params.weights) / exact.standard_errors["weights"]
    assert np.nanmax(np.abs(shifts)) < 3 * sampled.quadrature_error
    assert bh.log_likelihood(*stepwise, exact.params) == pytest.approx(exact.log_likelihood, rel=1e-9)


def test_features_that_are_not_kept_are_built_again(events, model, lasso, monkeypatch):
    monkeypatch.setattr(memo, "BUDGET", 0)
    assert bh.fit(events, model, penalty=bh.penalties.Lasso()).params == lasso.params


def test_a_shape_is_found_when_the_sampled_targets_have_no_edges(model, monkeypatch):
    events = bh.simulate(model, bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]]), end=400)
    whole = bh.fit(events, penalty=bh.penalties.Lasso())
    monkeypatch.setattr(shapes, "_enough_targets", lambda problem: [0])
    assert bh.fit(events, penalty=bh.penalties.Lasso()).model == whole.model


def test_a_narrowed_problem_has_the_same_likelihood(model, monkeypatch):
    events = bh.simulate(model, bh.Params(np.full(12, 0.3), 0.5 * CHAIN), end=300)
    monkeypatch.setattr(problems, "_NARROWING", 1)
    fit = bh.fit(events, model, penalty=bh.penalties.Lasso(), loss="least_squares")
    assert problems.Problem(events, model).narrowed(5, fit._coefficients[5])[0].events.n_nodes == 8
    assert fit.log_likelihood == pytest.approx(bh.log_likelihood(events, model, fit.params), rel=1e-12)


@pytest.mark.parametrize("marks", [None, bh.marks.Linear()], ids=["plain", "marked"])
def test_moments_in_one_pass_are_those_of_each_node(marks, monkeypatch):
    """With ties longer than a run, trials, given events, and several chunks."""
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 30, 560).round(1), np.full(40, 7.0))
    options = {"marks": rng.dirichlet([1, 1], 600), "given": rng.random(600) < 0.1} if marks else {}
    events = bh.Events(times, rng.integers(5, size=600), trials=rng.integers(2, size=600), **options)
    model = bh.Hawkes(bh.kernels.Exponential([0.2, 3.0]), marks=marks)
    with jax.enable_x64(True):
        slow = problems.Problem(events, model)
        expected = [gram.moment(slow, node) for node in range(5)], gram.gram_matrix(slow, 0)
        monkeypatch.setattr(gram, "_MANY_NODES", 0)
        monkeypatch.setattr(exponential_sums, "_STATES", 70)
        quick = problems.Problem(events, model)
        np.testing.assert_allclose([gram.moment(quick, node) for node in range(5)], expected[0], rtol=1e-11)
        np.testing.assert_allclose(gram.gram_matrix(quick, 0), expected[1], rtol=1e-11)


def test_modes_that_take_turns_give_the_same_likelihood(events, monkeypatch):
    model, params = bh.Hawkes(bh.kernels.PowerLaw(1.5, 0.1, 20.0)), bh.Params([0.5, 0.2], [[0.1, 0.0], [0.6, 0.0]])
    together = bh.log_likelihood(events, model, params)
    monkeypatch.setattr(recursive, "_MOST_STATE", 2**14)
    assert len(model.kernel.modes(20.0).in_groups(2**11).rates) == 56
    # Traced anew, as the compiled program holds the old groups.
    monkeypatch.setattr(
        regressors, "feature_columns", jax.jit(lambda *parts: features.feature_columns.__wrapped__(*parts))
    )
    assert bh.log_likelihood(events, model, params) == pytest.approx(together, rel=1e-12)
