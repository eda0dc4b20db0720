"""A kind of term that the package lacks, added here alone."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.model.kernels import Exponential
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.terms.base import Term


class WithShocks(bh.Hawkes):
    """Every event of the `origins` stirs all nodes in proportion to its mark, and that is no edge."""

    shocks: Kernel = Exponential()
    origins: np.ndarray = None

    @property
    def terms(self):
        return Term(self.shocks, bh.marks.Linear(), pools=self.origins, always_on=True), *super().terms


MODEL = WithShocks(
    Exponential(4.0), nuisance=Exponential(0.05), shocks=Exponential(0.5), origins=np.array([[1.0, 0, 1]])
)
WEIGHTS = np.array([[0, 0, 0], [0.4, 0, 0], [0, 0, 0]])
SLOW = np.array([[0.1, 0, 0.05, 0], [0.15, 0, 0, 0], [0.05, 0.1, 0, 0]])  # the shocks, and then each node's past
PARAMS = bh.Params([0.3, 0.2, 0.3], WEIGHTS, SLOW)


def simulated(end):
    return bh.simulate(MODEL, PARAMS, end=end, marks=lambda rng: rng.exponential(2.0))


def test_the_likelihood_is_the_obvious_sum():
    events = simulated(60)

    def effects(shape):
        """Of each event on each node: (target, event)."""
        shocks = SLOW[:, :1] * events.marks[:, 0] * (events.nodes != 1)
        return WEIGHTS[:, events.nodes] * shape(4.0) + SLOW[:, 1 + events.nodes] * shape(0.05) + shocks * shape(0.5)

    expected = -60 * PARAMS.baseline.sum() - effects(lambda decay: -np.expm1(-decay * (60 - events.times))).sum()
    for time, node in zip(events.times, events.nodes, strict=True):
        lags = np.where(events.times < time, time - events.times, np.inf)
        expected += np.log(PARAMS.baseline[node] + effects(lambda k, lags=lags: k * np.exp(-k * lags))[node].sum())
    assert bh.log_likelihood(events, MODEL, PARAMS) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="equally many"):
        bh.log_likelihood(events, replace(MODEL, shocks=Exponential([1.0, 2.0])), PARAMS)


def radius(weights, slow, mark):
    return np.abs(np.linalg.eigvals(weights + slow[:, 1:] + slow[:, :1] * MODEL.origins * mark)).max()


@pytest.mark.slow
def test_a_fit_recovers_the_term_and_its_shape():
    events = simulated(6000)
    fit = bh.fit(events, replace(MODEL, shocks=Exponential()), standard_errors=True)
    assert abs(fit.model.shocks.decay - 0.5) < 4 * fit.standard_errors["shocks_decay"] < 0.5
    assert (np.abs(fit.params.nuisance - SLOW)[:, 0] < 4 * fit.standard_errors["nuisance"][:, 0]).all()
    marks = np.bincount(events.nodes, events.marks[:, 0]) / events.counts
    assert fit.spectral_radius == pytest.approx(radius(fit.params.weights, fit.params.nuisance, marks))
    assert not bh.goodness_of_fit(fit, events)["rejected"].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", [bh.sample, bh.score_test])
def test_other_methods_take_it_as_it_is(method, tmp_path):
    events = simulated(2000)
    method(events, MODEL).save(tmp_path / "result.nc")
    result = bh.load(tmp_path / "result.nc")
    assert result.model == MODEL
    assert result.edges().query("selected")[["source", "target"]].values.tolist() == [[0, 1]]
    if method is bh.sample:
        assert result.to_arviz().posterior["nuisance"].shape[2:] == SLOW.shape
        assert len(bh.forecast(result, events, horizon=10, draws=20).counts()) == 3


def test_it_is_simulated_within_each_site():
    model = replace(MODEL, hops=1)
    params = bh.Params(PARAMS.baseline, np.dstack([WEIGHTS, 0 * WEIGHTS]), SLOW)
    events = bh.simulate(
        model, params, end=20_000, trials=2, neighbours=[(0, 1)], marks=lambda rng: rng.exponential(2.0)
    )
    rates = np.linalg.solve(np.eye(3) - WEIGHTS - SLOW[:, 1:] - 2.0 * SLOW[:, :1] * MODEL.origins, PARAMS.baseline)
    # Each count is over 20,000, with a variance under four times that. So 6% is four standard errors.
    np.testing.assert_allclose(events.counts / 40_000, rates, rtol=0.06)
