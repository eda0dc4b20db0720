"""The accelerators' path, on the CPU."""

import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from bayes_hawkes.execution.batching import batched

import bayes_hawkes as bh
from bayes_hawkes.execution import batching
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@pytest.fixture
def batch_sizes(monkeypatch):
    """Pretends to be on an accelerator, and lists each stacked call's program and size."""
    calls, run = [], batching.run_stacked

    def counting(program, static, structure, to_host, size, *leaves):
        calls.append((program.__name__, size))
        return run(program, static, structure, to_host, size, *leaves)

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

    assert Workers("float32").map(task, many_targets(model, 40)) == [target + target % 3 for target in range(40)]
    assert {size for _, size in batch_sizes} == {32, 8, 2}


@pytest.mark.parametrize("where", ["task", "program"])
def test_a_failure_does_not_leave_the_batch_waiting(model, batch_sizes, where):
    def program(value):
        return value / (1 / (where != "program"))

    def task(problem, target):
        return batched(program)(1 / (target != 33 or where != "task"))

    with pytest.raises(ZeroDivisionError):
        Workers("float32").map(task, many_targets(model, 70))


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

    assert Workers("float32").map(task, many_targets(model, 2)) == [-2, -2]
    assert batch_sizes == [("negative", 2)]


def test_what_targets_share_is_built_once_without_their_batch(model, batch_sizes):
    built = []

    def negative(value):
        return -value

    def build():
        built.append(True)
        return batched(negative)(1.0)

    def task(problem, target):
        return float(batched(negative)(problem.shared("value", target, build)))

    assert Workers("float32").map(task, many_targets(model, 2)) == [1, 1]
    assert (built, batch_sizes) == ([True], [("negative", 2)])


def test_float64_that_nobody_asked_for_stays_on_the_host(batch_sizes):
    assert (Workers().precision, Workers().devices) == ("float64", jax.devices("cpu")[:1])
    assert Workers.choose("float64", None, False).devices is None


@pytest.mark.parametrize("accelerated", [False, True])
def test_a_clusters_workers_pick_its_precision(accelerated, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if accelerated else "gpu")
    client = SimpleNamespace(scheduler_info=None, run=lambda task: {"worker": accelerated})
    workers = Workers.choose(None, None, False, client)
    assert (workers.precision, workers.devices) == (
        ("float32", None) if accelerated else ("float64", jax.devices()[:1])
    )


def test_batched_fits_match(events, model, lasso, batch_sizes):
    together = bh.fit(events, model, penalty=bh.penalties.Lasso())
    assert ("solve", 2) in batch_sizes
    assert together.converged
    assert together.settings["precision"] == "float32"
    np.testing.assert_allclose(together.params.weights, lasso.params.weights, rtol=1e-3)


def test_a_branch_that_no_member_needs_is_skipped():
    taken = []

    def costly(value):
        jax.debug.callback(lambda: taken.append(True))
        return -value

    program = jax.jit(jax.vmap(lambda value: batching.if_needed(value > 2, lambda: costly(value), value)))
    assert program(np.array([1, 2])).tolist() == [1, 2] and not taken
    assert program(np.array([1, 3])).tolist() == [1, -3] and taken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "share", "prior"),
    [
        ("linear", "all", bh.priors.Laplace(0.02)),
        ("linear", "all", bh.priors.Horseshoe()),
        ("linear", "target", bh.priors.Normal(0.1)),
        ("exp", "all", bh.priors.Laplace(0.02)),
    ],
    ids=str,
)
def test_a_map_fit_calls_the_device_as_often_for_many_nodes_as_for_few(link, share, prior):
    counting = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "benchmarks" / "device_calls.py"))
    counts = []
    for size in 4, 16:
        truth = bh.Params(np.full(size, 0.3), 0.4 * np.eye(size, k=-1))
        events = bh.simulate(bh.presets.wang(1.0), truth, end=150)
        model = bh.Hawkes(bh.kernels.Exponential(1.0 if share == "all" else np.ones(size), share), link=link)
        fits = []
        seen = counting["events_of"](lambda: fits.append(bh.fit(events, model, prior=prior)))  # noqa: B023
        counts.append([sum(count for name, count in seen.items() if word in name) for word in counting["COUNTED"]])
        # float32 stops within 0.003 standard errors of about 0.1, and a condensed quadrature within 0.25.
        alone = bh.fit(events, model, prior=prior).params.weights
        np.testing.assert_allclose(fits[0].params.weights, alone, atol=3e-3 if link == "linear" else 0.025)
    assert min(counts[0]) > 0
    assert (np.array(counts[1]) <= 1.2 * np.array(counts[0])).all(), counts


@pytest.mark.slow
def test_every_program_for_an_accelerator_lowers_for_one():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-m", "tests.execution.route"], env=environment, check=True, cwd=Path(__file__).parents[2]
    )


@pytest.mark.slow
def test_batched_posteriors_match(events, model, posterior, batch_sizes):
    together = bh.sample(events, model, seed=1)
    assert together.converged
    spread = posterior.to_arviz().posterior["weight"].std(["chain", "draw"]).to_numpy()
    error = spread * np.sqrt(2 / posterior.diagnostics["ess"].min())
    assert (np.abs(together.params.weights - posterior.params.weights) < 4 * error).all()
