import matplotlib
import pytest

import bayes_hawkes as bh

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def model():
    return bh.Hawkes(bh.kernels.Exponential(1.0))


@pytest.fixture(scope="session")
def events(model):
    """Two nodes and one edge, from "cause" to "effect"."""
    params = bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]])
    return bh.simulate(model, params, end=400, names=["cause", "effect"])


@pytest.fixture(scope="session")
def posterior(events, model):
    return bh.sample(events, model)


@pytest.fixture(scope="session")
def lasso(events, model):
    return bh.fit(events, model, penalty=bh.penalties.Lasso())
