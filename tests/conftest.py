import os

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from jax.experimental.compilation_cache import compilation_cache

import bayes_hawkes as bh

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation(tmp_path_factory):
    """Most of the tests' time is compilation, so parallel workers share theirs."""
    if not jax.config.jax_compilation_cache_dir:
        base = tmp_path_factory.getbasetemp()
        folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        compilation_cache.reset_cache()


@pytest.fixture(scope="module", autouse=True)
def released_programs(pytestconfig):
    """Each compiled program holds memory maps, and the slow tests would together exceed Linux's limit on those."""
    yield
    if pytestconfig.option.markexpr.startswith("slow"):
        jax.clear_caches()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def model():
    return bh.Hawkes(bh.kernels.Exponential(1.0))


@pytest.fixture(scope="session")
def events(model):
    """Two nodes and one edge, from "cause" to "effect"."""
    params = bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]])
    return bh.simulate(model, params, end=400, names=["cause", "effect"])


@pytest.fixture(scope="session")
def spikes():
    """The same edge as a synapse, with times in seconds."""
    synapse = bh.Hawkes(bh.kernels.Alpha(0.001, delays=[0.002]))
    return bh.simulate(synapse, bh.Params([5.0, 5.0], [[0.0, 0.0], [0.2, 0.0]]), end=100, names=["cause", "effect"])


@pytest.fixture(scope="session")
def posterior(events, model):
    return bh.sample(events, model)


@pytest.fixture(scope="session")
def study(events, model):
    return bh.sample_across(events.windows(2), model, ordered=True, warmup=40, draws=200)


@pytest.fixture(scope="session")
def lasso(events, model):
    return bh.fit(events, model, penalty=bh.penalties.Lasso())
