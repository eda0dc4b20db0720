"""Going on from an earlier result, and what is too large."""

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.execution import memory
from bayes_hawkes.shapes import preparation, search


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
    monkeypatch.setattr(preparation, "choose_model", forbidden)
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
