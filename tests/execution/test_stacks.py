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

import bayes_hawkes as bh
from bayes_hawkes.execution import stacks
from bayes_hawkes.execution.stacks import Lane, Stack, for_each
from bayes_hawkes.execution.workers import Workers


@pytest.fixture
def batch_sizes(monkeypatch):
    """Pretends to be on an accelerator, and lists each stacked call's program and size."""
    calls, run = [], stacks.run_stacked

    def counting(program, static, size, arrays):
        calls.append((program.__name__, size))
        return run(program, static, size, arrays)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(stacks, "run_stacked", counting)
    return calls


def test_a_stack_copies_neither_what_is_shared_nor_what_is_stacked_already():
    shared, whole = jax.numpy.ones(2), jax.numpy.arange(12.0).reshape(3, 2, 2)
    trees = [(shared, Lane(whole, k)) for k in range(3)]
    stack = Stack.of(trees)
    assert stack.shared[0] is shared and stack.own[1] is whole

    def program(kept, factor):
        return factor * (kept[0] + kept[1])

    for some in [0, 1, 2], [2, 0], [1]:
        found = for_each(program, (), Stack.of([trees[k] for k in some]), [1.0 + k for k in some])
        np.testing.assert_array_equal(found, [(1 + k) * (1 + whole[k]) for k in some])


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
    assert ("_solve", 2) in batch_sizes
    assert together.converged
    assert together.settings["precision"] == "float32"
    np.testing.assert_allclose(together.params.weights, lasso.params.weights, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "options"),
    [
        ("linear", {"penalty": bh.penalties.Lasso(), "select": "cv"}),
        ("linear", {"penalty": bh.penalties.Ridge()}),
        ("linear", {"penalty": bh.penalties.GroupLasso(), "loss": "least_squares"}),
        ("linear", {"penalty": bh.penalties.AdaptiveLasso()}),
        ("exp", {"prior": bh.priors.Laplace(0.05)}),
    ],
    ids=str,
)
def test_a_batch_gives_each_target_its_own_fit(link, options, monkeypatch):
    truth = bh.Params([0.6, 0.2, 0.3, 0.1], np.diag([0.5, 0.0, 0.2], -1))
    events, model = bh.simulate(bh.presets.wang(1.0), truth, end=600), bh.Hawkes(bh.kernels.Exponential(1.0), link=link)
    alone = bh.fit(events, model, **options)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    together = bh.fit(events, model, precision="float64", **options)
    # A path's steps are solved to a hundredth of a standard error, and its first strength comes from one of them.
    np.testing.assert_allclose(together.params.weights, alone.params.weights, atol=1e-3)


def test_a_branch_that_no_member_needs_is_skipped():
    taken = []

    def costly(value):
        jax.debug.callback(lambda: taken.append(True))
        return -value

    program = jax.jit(jax.vmap(lambda value: stacks.if_needed(value > 2, lambda: costly(value), value)))
    assert program(np.array([1, 2])).tolist() == [1, 2] and not taken
    assert program(np.array([1, 3])).tolist() == [1, -3] and taken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "prior"),
    [
        ("linear", bh.priors.Laplace(0.02)),
        ("linear", bh.priors.Horseshoe()),
        ("relu", bh.priors.Laplace(0.02)),
    ],
    ids=str,
)
def test_a_map_fit_calls_the_device_as_often_for_many_nodes_as_for_few(link, prior):
    counting = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "benchmarks" / "device_calls.py"))
    counts = []
    for size in 4, 16:
        truth = bh.Params(np.full(size, 0.3), 0.4 * np.eye(size, k=-1))
        events = bh.simulate(bh.presets.wang(1.0), truth, end=150)
        model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link)
        fits = []
        seen = counting["events_of"](lambda: fits.append(bh.fit(events, model, prior=prior)))  # noqa: B023
        counts.append([sum(count for name, count in seen.items() if word in name) for word in counting["COUNTED"]])
        # float32 stops within 0.003 standard errors of about 0.1.
        alone = bh.fit(events, model, prior=prior).params.weights
        np.testing.assert_allclose(fits[0].params.weights, alone, atol=3e-3)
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
