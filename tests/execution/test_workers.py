"""Clusters, checkpoints, several devices and accelerators."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs import review
from bayes_hawkes.bayes.gibbs.groups import Group
from bayes_hawkes.execution import workers
from bayes_hawkes.likelihood.problem import Problem
from tests.results import kinds


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, threads_per_worker=1, **options)


def test_a_cluster_gives_the_same_results(events, model, posterior, lasso):
    with local_cluster(n_workers=2, processes=False, protocol="tcp://") as cluster, cluster.get_client() as client:
        pd.testing.assert_frame_equal(bh.sample(events, model, client=client).edges(), posterior.edges())
        pd.testing.assert_frame_equal(
            bh.fit(events, model, penalty=bh.penalties.Lasso(), client=client).edges(), lasso.edges()
        )
        pd.testing.assert_frame_equal(
            bh.score_test(events, model, client=client).edges(), bh.score_test(events, model).edges()
        )


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(events):
    killed = []

    def kill_a_busy_worker(client, pids):
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            time.sleep(0.5)
            for address, tasks in client.processing().items():
                if not killed and any("remotely" in str(task) for task in tasks):
                    os.kill(pids[address], 9)
                    killed.append(address)

    with local_cluster(n_workers=2) as cluster, cluster.get_client() as client:
        killer = threading.Thread(target=kill_a_busy_worker, args=(client, client.run(os.getpid)))
        killer.start()
        remote = bh.sample(events, client=client)
        killer.join()
    assert killed
    pd.testing.assert_frame_equal(remote.edges(), bh.sample(events).edges())


def test_a_checkpoint_resumes_without_redoing_iterations(events, model, posterior, tmp_path, monkeypatch):
    advance, calls, most = Group.advance, [], [np.inf]

    def counting(*arguments, **keywords):
        if len(calls) >= most[0]:
            raise KeyboardInterrupt
        calls.append(0)
        return advance(*arguments, **keywords)

    monkeypatch.setattr(Group, "advance", counting)
    bh.sample(events, model)
    total, most[0], calls[:] = len(calls), 0.8 * len(calls), []
    with pytest.raises(KeyboardInterrupt):
        bh.sample(events, model, checkpoint=tmp_path)
    most[0], calls[:] = np.inf, []
    monkeypatch.delattr(review, "first_draws")  # the start is not redone either
    pd.testing.assert_frame_equal(bh.sample(events, model, checkpoint=tmp_path).edges(), posterior.edges())
    assert 0 < len(calls) < total / 2

    for other in ({"seed": 1}, {"events": events.split(fraction=0.5)[0]}, {"model": bh.presets.wang(1.00001)}):
        with pytest.raises(ValueError, match="belongs to a run with other data"):
            bh.sample(**{"events": events, "model": model} | other, checkpoint=tmp_path)


def test_a_checkpoint_of_an_older_release_is_refused_and_left_whole(tmp_path):
    folder = shutil.copytree(Path(kinds.__file__).parent / "saved" / "v1" / "checkpoint", tmp_path / "old")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=r"another release.*Finish that run"):
        bh.fit(kinds.events(), bh.Hawkes(kinds.UNIT), checkpoint=folder)
    assert len(before) == 3
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_checkpoint_leaves_a_foreign_folder_alone(events, model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        bh.fit(events, model, checkpoint=tmp_path)


@pytest.mark.slow
def test_targets_spread_over_devices():
    program = """
import jax, bayes_hawkes as bh
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.execution.workers import Workers
model = bh.presets.wang(1.0)
events = bh.simulate(model, bh.Params([0.5, 0.2], [[0, 0], [0.6, 0]]), end=400)
used = Workers(devices=jax.devices()).map(lambda p, t: p.design(t).rows.events.device, Problem(events, model))
assert used == jax.devices() and len(used) == 2
for method in bh.fit, bh.sample:
    assert method(events, model, devices=jax.devices()).edges().equals(method(events, model).edges())
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


def test_float32_selects_the_same_edges_on_unix_times(events, model, lasso):
    moved = bh.Events(events.times + 1.7e9, events.nodes, start=1.7e9, end=1.7e9 + 400)
    single = bh.fit(moved, model, penalty=bh.penalties.Lasso(), precision="float32")
    assert single.converged
    np.testing.assert_allclose(single.params.weights, lasso.params.weights, rtol=1e-3)


@pytest.mark.slow
def test_float32_selects_the_same_edges_on_a_million_events(model):
    weights = 0.3 * np.eye(10, k=-1) + 0.05 * np.eye(10, k=3)
    events = bh.simulate(model, bh.Params(np.full(10, 0.5), weights), start=1.7e9, end=1.7e9 + 140_000)
    assert len(events) > 1e6
    for method, options in (bh.sample, {}), (bh.fit, {"penalty": bh.penalties.Lasso()}):
        single, double = (method(events, model, precision=precision, **options) for precision in ("float32", "float64"))
        assert single.converged
        assert single.edges()["selected"].equals(double.edges()["selected"])


def test_data_of_a_similar_size_compiles_nothing(model, posterior, lasso, caplog):
    params = bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]])
    similar = bh.simulate(model, params, end=390, seed=5)
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text  # the log does show a compilation
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # the context manager would not reach the worker threads
    try:
        bh.sample(similar, model)
        bh.fit(similar, model, penalty=bh.penalties.Lasso())
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_an_interruption_stops_the_tasks_that_a_cluster_is_running(events, model, tmp_path, monkeypatch):
    def endless(problem, target):
        (tmp_path / f"began-{target}").touch()
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            workers.stop_if_interrupted()
            time.sleep(0.01)
        (tmp_path / f"finished-{target}").touch()

    def press_ctrl_c(*_, **__):
        deadline = time.monotonic() + 30
        while not list(tmp_path.glob("began-*")) and time.monotonic() < deadline:
            time.sleep(0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "wait", press_ctrl_c)
    with local_cluster(n_workers=1, processes=False, protocol="tcp://") as cluster, cluster.get_client() as client:
        with pytest.raises(KeyboardInterrupt):
            workers.Workers(client=client).map(endless, Problem(events, model))
        assert client.submit(abs, -1).result(timeout=15) == 1
    assert [path.name.split("-")[0] for path in tmp_path.iterdir()] == ["began"]


def test_the_default_device_of_the_user_is_honoured():
    program = """
import jax, jax.numpy as jnp
from bayes_hawkes.execution.workers import Workers
first, second = jax.devices()
def used(workers):
    seen = workers.run([lambda: jnp.zeros(1).device])
    with workers.context():
        seen.append(jnp.zeros(1).device)
    return set(seen)
with jax.default_device(second):
    assert used(Workers.choose(None, None, False)) == {second}
    assert used(Workers.choose(None, [first], False)) == {first}
assert used(Workers()) == {first}
jax.config.update("jax_default_device", second)
assert used(Workers()) == {second}
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0


def test_the_bar_of_a_posterior_runs_through_warm_up_and_ends_full(events, model, monkeypatch):
    shares, real = [], workers.tqdm

    class Watched(real):
        def update(self, steps=1):
            super().update(steps)
            if not self.disable and self.desc == "Sampling":
                shares.append(self.n / self.total)

    monkeypatch.setattr(workers, "tqdm", Watched)
    bh.sample(events, model)
    assert len(shares) > 10 and 0 < shares[0] < 0.2 and max(shares) <= 1
    assert shares[-1] == pytest.approx(1)
