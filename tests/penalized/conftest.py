import numpy as np
import pytest

import bayes_hawkes as bh

WEIGHTS = np.array([[0.0, 0.0, 0.0], [0.5, 0.3, 0.0], [0.0, 0.4, 0.0]])


@pytest.fixture(scope="session")
def chain():
    """0 → 1 → 2, and node 1 excites itself."""
    return bh.simulate(bh.Hawkes(bh.kernels.Exponential(1.0)), bh.Params([0.4, 0.2, 0.2], WEIGHTS), end=500)


@pytest.fixture(scope="session")
def direct(chain):
    return Direct(chain)


class Direct:
    """The linear model with one exponential, from the matrix of all lags and with no code of the package."""

    def __init__(self, events):
        self.events, self.sources = events, np.eye(events.n_nodes)[events.nodes]
        self.lags = events.times[:, None] - events.times
        self.rows, self.totals = self.features(1.0)

    def features(self, decay):
        """At every event (event, 1 + source), and integrated. `decay` is a number or one per source."""
        decay = np.broadcast_to(decay, self.events.n_nodes)[self.events.nodes]
        effects = np.where(self.lags > 0, decay * np.exp(-decay * np.abs(self.lags)), 0.0) @ self.sources
        masses = -np.expm1(-decay * (self.events.end - self.events.times)) @ self.sources
        duration = self.events.end - self.events.start
        return np.column_stack([np.ones(len(effects)), effects]), np.append(duration, masses)

    def loss(self, target, point, decay=None):
        """Minus the log-likelihood and its gradient."""
        rows, totals = (self.rows, self.totals) if decay is None else self.features(decay)
        rows = rows[self.events.nodes == target]
        return totals @ point - np.log(rows @ point).sum(), totals - rows.T @ (1 / (rows @ point))


def rows_of(fit):
    """(target, column)"""
    size = len(fit.names)
    return np.hstack([fit.params.baseline.reshape(size, -1), fit.params.weights.reshape(size, -1)])


def selected(fit):
    return fit.edges()["selected"].tolist()
