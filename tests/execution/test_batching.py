"""The accelerators' path, on the CPU."""

import jax
import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.execution import batching
from bayes_hawkes.execution.batching import batched
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@pytest.fixture
def batch_sizes(monkeypatch):
    """Pretends to be on an accelerator, and lists each stacked call's program and size."""
    calls, run = [], batching.run_stacked

    def counting(program, static, structure, size, leaves):
        calls.append((program.__name__, size))
        return run(program, static, structure, size, leaves)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batching, "run_stacked", counting)
    return calls


def many_targets(model, count):
    return Problem(bh.Events(np.arange(count), np.arange(count)), model)


def test_tasks_of_unequal_length_and_shape_get_their_own_answers(model, batch_sizes):
    shared = np.ones(2**17)

    def task(problem, target):
        value = np.full(1 + target % 2, float(target))
        for _ in range(target % 3):
            value = batched(add)(value, shared)
        return float(value[0])

    def add(value, shared):
        return value + shared[0]

    assert Workers().map(task, many_targets(model, 40)) == [target + target % 3 for target in range(40)]
    assert max(size for _, size in batch_sizes) == 16


@pytest.mark.parametrize("where", ["task", "program"])
def test_a_failure_does_not_leave_the_batch_waiting(model, batch_sizes, where):
    def program(value):
        return value / (1 / (where != "program"))

    def task(problem, target):
        return batched(program)(1 / (target != 33 or where != "task"))

    with pytest.raises(ZeroDivisionError):
        Workers().map(task, many_targets(model, 70))


def test_a_lazy_value_may_wait_for_its_batch(model, batch_sizes):
    def negative(value):
        return -value

    class Own:
        @batching.lazy
        def value(self):
            return batched(negative)(1.0)

    def task(problem, target):
        own = Own()
        return float(own.value + own.value)

    assert Workers().map(task, many_targets(model, 2)) == [-2, -2]
    assert batch_sizes == [("negative", 2)]


def test_batched_fits_match(events, model, lasso, batch_sizes):
    together = bh.fit(events, model, penalty=bh.penalties.Lasso())
    assert {("solve", 2), ("feature_columns", 2)} <= set(batch_sizes)
    assert together.converged
    assert together.settings["precision"] == "float32"
    np.testing.assert_allclose(together.params.weights, lasso.params.weights, rtol=1e-3)


@pytest.mark.slow
def test_batched_posteriors_match(events, model, posterior, batch_sizes):
    together = bh.sample(events, model)
    assert {("arrange", 2), ("run_chains", 2)} <= set(batch_sizes)
    assert together.converged
    spread = posterior.to_arviz().posterior["weight"].std(["chain", "draw"]).to_numpy()
    error = spread * np.sqrt(2 / posterior.diagnostics["ess"].min())
    assert (np.abs(together.params.weights - posterior.params.weights) < 4 * error).all()
