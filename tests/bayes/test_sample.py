import _thread
import signal
import threading
import warnings

import jax
import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.results.diagnostics import mixing

TRUE = [False, False, True, False]


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pytest.importorskip("arviz")


def test_the_default_finds_the_edge_and_the_decay(events):
    posterior = bh.sample(events)
    assert posterior.converged
    assert posterior.edges()["selected"].tolist() == TRUE
    assert posterior.shapes == {"decay": "sampled"}
    fixed = bh.sample(events, sample_shapes=False)
    assert (fixed.shapes, fixed.plugged_in, posterior.plugged_in) == ({"decay": "plugged in"}, ("decay",), ())
    assert 0.5 < posterior.model.kernel.decay < 2


@pytest.mark.parametrize(("factor", "origin"), [(1000.0, 0.0), (1.0, 1.7e9), (1e9, 1.7e18)])
def test_the_unit_and_origin_of_time_do_not_matter(events, factor, origin):
    times = events.times * factor + origin
    moved = bh.Events(times.astype(np.int64) if factor == 1e9 else times, events.nodes)
    plain, other = bh.sample(bh.Events(events.times, events.nodes)), bh.sample(moved)
    assert other.edges()["selected"].tolist() == TRUE
    assert other.model.kernel.decay * factor == pytest.approx(plain.model.kernel.decay, rel=0.1)
    np.testing.assert_allclose(other.edges()["probability"], plain.edges()["probability"], atol=4 * 0.5 / np.sqrt(250))


def test_the_seed_decides_the_draws(events, model, posterior):
    assert bh.sample(events, model).edges().equals(posterior.edges())
    assert not bh.sample(events, model, seed=1).edges().equals(posterior.edges())


def test_arviz_reads_the_posterior(posterior, az):
    data = posterior.to_arviz()
    assert data.posterior["weight"].dims == ("chain", "draw", "target", "source")
    assert data.sample_stats["acceptance_rate"].shape == (4, 500)
    edge = {"target": "effect", "source": "cause"}
    assert float(data.posterior["weight"].sel(edge).mean()) == pytest.approx(posterior.params.weights[1, 0], rel=1e-5)
    assert "weight[effect, cause]" in az.summary(data).index
    ours = mixing(data.posterior["weight"].sel(edge).to_numpy()[..., None])
    assert float(az.rhat(data)["weight"].sel(edge)) == pytest.approx(ours.r_hat, abs=1e-3)
    assert float(az.ess(data)["weight"].sel(edge)) == pytest.approx(ours.ess, rel=0.1)
    az.plot_trace(data)


def test_chains_that_did_not_mix_warn_and_name_the_nodes(events, model):
    with pytest.warns(bh.ConvergenceWarning) as caught:
        posterior = bh.sample(events, model, warmup=0, draws=10)
    assert any("'effect'" in str(w.message) and "Raise draws" in str(w.message) for w in caught)
    assert not posterior.converged
    assert "NO" in repr(posterior)


def test_mixing_detects_chains_that_disagree():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    assert mixing(draws).r_hat < 1.01
    assert mixing(draws + np.arange(4)[:, None, None]).r_hat > 1.2
    assert mixing(draws * np.array([1, 1, 5, 5])[:, None, None]).r_hat > 1.1


def test_a_long_run_can_be_interrupted(events, model, posterior, request):
    # A background job starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    before = threading.active_count()
    timer = threading.Timer(1.0, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        bh.sample(events, model, draws=10**5, progress=False)
    timer.join()
    assert threading.active_count() <= before + 1  # tqdm's monitor may have started


def test_no_jax_setting_changes(events, model):
    bh.fit(events, model)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_silent_node_gets_no_edges(events, model):
    wider = bh.Events(events.times, np.array(events.names)[events.nodes], names=["cause", "effect", "silent"])
    for result in bh.sample(wider, model, prior=bh.priors.SpikeSlab(0.9)), bh.fit(wider, model):
        edges = result.edges().query("source == 'silent' or target == 'silent'")
        assert result.converged
        assert len(edges) == 5
        assert not edges["selected"].any()
        assert (edges["weight"] == 0).all()


def test_masked_edges_are_absent(events):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), mask=[[True, True], [False, True]], self_edges=False)
    for result in bh.sample(events, model), bh.fit(events, model):
        assert result.edges()[["source", "target"]].to_numpy().tolist() == [["effect", "cause"]]
        assert not result.params.weights[[0, 1, 1], [0, 0, 1]].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": "hmc"}, "'gibbs', 'nuts', 'svi', got 'hmc'"),
        ({"sampler": "nuts", "prior": bh.priors.SpikeSlab()}, "cannot switch"),
        ({"sampler": "gibbs", "prior": bh.priors.Laplace()}, "use sampler='nuts'"),
        ({"chains": 0}, "chains must be a whole number, 1 or more, got 0"),
        ({"precision": "half"}, "'float32', 'float64'"),
    ],
)
def test_bad_settings_are_refused(events, arguments, message):
    with pytest.raises(ValueError, match=message):
        bh.sample(events, **arguments)


def test_an_edge_that_half_a_chain_never_sees_has_an_effective_size():
    draws = 1.0 * (np.random.default_rng(0).random((4, 200, 1)) < 0.05)
    draws[0, :100] = 0
    assert mixing(draws).ess > 400
