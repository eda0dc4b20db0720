"""Going on from an earlier result, and what is too large."""

from types import SimpleNamespace

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes import _memory as memory
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.preparation import entry
from bayes_hawkes.shapes import search


def forbidden(*_, **__):
    raise AssertionError("This was to be skipped.")


def test_a_fit_from_an_earlier_one_skips_the_scan_and_ends_at_the_same_place(events, monkeypatch):
    fresh, first = bh.fit(events), events.split(fraction=0.9)[0].to_frame()
    start = bh.fit(bh.Events.from_frame(first, names=["effect", "cause"], start=0))
    monkeypatch.setattr(search, "scan_shapes", forbidden)
    again = bh.fit(events, start=start)
    assert again.converged
    np.testing.assert_allclose(again.params.weights, fresh.params.weights, atol=1e-4)


def test_a_posterior_from_an_earlier_one_agrees_with_a_fresh_one(events, model, posterior):
    start = bh.sample(events.split(fraction=0.9)[0], model)
    again, ess = bh.sample(events, model, start=start), posterior.diagnostics["ess"].min()
    assert again.converged
    np.testing.assert_allclose(
        again.edges()["probability"], posterior.edges()["probability"], atol=4 * np.sqrt(0.5 / ess)
    )
    with pytest.raises(ValueError, match="another model"):
        bh.sample(events, bh.Hawkes(bh.kernels.Exponential([1.0, 2.0])), start=start)


@pytest.mark.slow
def test_auto_keeps_its_earlier_choice(events, monkeypatch):
    start = bh.sample(events.split(fraction=0.9)[0], "auto")
    monkeypatch.setattr(entry, "choose_model", forbidden)
    again = bh.sample(events, "auto", start=start)
    assert again.model.kernel == start.model.kernel
    assert again.edges()["selected"].tolist() == [False, False, True, False]


def test_chosen_edges_are_exported_and_all_are_refused_if_they_cannot_fit(events, model, posterior, monkeypatch):
    whole = posterior.to_arviz().posterior
    monkeypatch.setattr(memory, "machine_bytes", lambda: 5000)
    few = posterior.to_arviz(edges=posterior.edges().query("selected")).posterior
    np.testing.assert_array_equal(few["weight"].sel(edge="cause → effect"), whole["weight"][:, :, 1, 0])
    np.testing.assert_array_equal(few["baseline"], whole["baseline"])
    with pytest.raises(MemoryError, match="edges="):
        posterior.to_arviz()
    with pytest.raises(MemoryError, match="fewer nodes"):
        bh.fit(events, model)


def test_a_quadrature_that_cannot_fit_is_refused_where_the_events_would_fit(events, model, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e6)
    assert bh.fit(events, model).converged
    with pytest.raises(MemoryError, match="of the quadrature"):
        bh.fit(events, bh.Hawkes(model.kernel, link="exp"))


def test_memory_is_foreseen_while_each_targets_decay_is_unknown(events, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1)
    with pytest.raises(MemoryError, match="fewer nodes"):
        bh.fit(events, bh.Hawkes(bh.kernels.Exponential(share="target"), link="relu"))


def test_many_nodes_with_few_events_warn_before_any_work(model, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1)
    with pytest.warns(bh.AccuracyWarning, match="column of nodes"), pytest.raises(MemoryError):
        bh.fit(bh.Events(np.arange(1500.0), np.arange(1500) % 300), model)


@pytest.mark.parametrize(
    ("membership", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:cpu:/\n3:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_parent_control_group_counts(membership, limit, tmp_path, monkeypatch):
    (tmp_path / limit).parent.mkdir(parents=True)
    for name, text in {"membership": membership, "memory.max": "max", limit: "5000"}.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.machine_bytes() == 5000
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "none")  # as on Windows
    assert 1e8 < memory.machine_bytes() < np.inf


def test_a_devices_own_memory_counts():
    small = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1e6})
    memory.require_memory(2e6, "It", "")
    with pytest.raises(MemoryError, match="the device"):
        memory.require_memory(2e6, "It", "", small)
    problem = SimpleNamespace(size_of=lambda target: 10_000 if target else 20_000)
    assert Workers("float32", [small]).batches(problem, range(6)) == [[0], [1, 2, 3], [4, 5]]
