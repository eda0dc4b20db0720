"""Backgrounds that "auto" must hold: several drives, a covariate that lowers the rate, and a short rhythm."""

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.likelihood import quadrature
from examples.validation import conditions


def between(result):
    return {*map(tuple, result.edges().query("selected and source != target")[["source", "target"]].to_numpy())}


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 290.0])
def test_a_covariate_may_lower_the_rate(offset):
    grid, dark = np.arange(0, 800, 10.0), 1.0 * (np.random.default_rng(0).random(80) < 0.3)
    truth = bh.Hawkes(bh.kernels.Exponential(1.0), bh.baselines.Covariates(grid, dark))
    params = bh.Params([[0.5, 0], [0.5, 2], [0.5, 2]], [[0, 0, 0], [0.5, 0, 0], [0, 0, 0]])
    model = bh.Hawkes("auto", bh.baselines.Covariates(grid, offset + 1 - dark))
    events = bh.simulate(truth, params, end=800)
    fit = bh.fit(events, model)
    assert between(fit) == {(0, 1)} and any("mirrored" in text for text in fit.choices)
    assert bh.fit(events, model, start=fit).model.baseline == fit.model.baseline


@pytest.mark.slow
def test_two_slow_drives_keep_their_pools():
    rng, grid, size = np.random.default_rng(0), np.arange(0, 6000.0), 16
    paths = np.array(
        [np.convolve(rng.normal(size=grid.size), np.exp(-grid / memory))[: grid.size] for memory in (25, 100)]
    )
    paths = np.exp(0.55 * paths / paths.std(axis=1, keepdims=True)).T
    weights = 0.25 * np.roll(np.eye(size), 3, axis=0) + 0.2 * np.roll(np.eye(size), 6, axis=0)
    baseline = np.column_stack([np.zeros(size), 0.17 * np.eye(2)[np.arange(size) % 2]])
    truth = bh.Hawkes(bh.kernels.Exponential(1.0), bh.baselines.Covariates(grid, paths))
    posterior = bh.sample(bh.simulate(truth, bh.Params(baseline, weights), end=6000), "auto")
    real, found = {(source, target) for target, source in np.argwhere(weights)}, between(posterior)
    assert posterior.model.pools is not None and len(found - real) <= 2 and len(real - found) <= 2


@pytest.mark.slow
def test_a_dense_network_gets_no_pool():
    assert bh.fit(conditions.dense(np.random.default_rng(0))[0], "auto").model.pools is None


def test_a_rhythm_is_integrated_from_one_cycle():
    events = bh.Events([1.7e9 + 1.0], start=1.7e9 + 0.3, end=1.7e9 + 50)
    timeline, at = Timeline(events), Instants(np.zeros(4, int), np.array([0.0, 0.4, 7.0, 49.7]))
    baseline = bh.baselines.Sum([bh.baselines.BSpline(4), bh.baselines.Periodic(7.0, 5)]).on_clock(timeline)
    found = quadrature.baseline_integrals(timeline, baseline, at)
    for row, end in zip(found, at.elapsed, strict=True):
        middles = Instants(np.zeros(20_000, int), (np.arange(20_000) + 0.5) * end / 20_000)
        np.testing.assert_allclose(row, end * baseline.at(timeline, middles).mean(axis=0), atol=1e-5)

    polled = bh.Events(np.arange(1.0, 200), trials=np.arange(199), start=0, end=1e9)
    model = bh.Hawkes(bh.kernels.Exponential(1.0), bh.baselines.Periodic(1.0, 4))
    assert bh.log_likelihood(polled, model, bh.Params(np.full((1, 4), 1e-9), [[0.0]])) == pytest.approx(
        199 * (np.log(1e-9) - 1)
    )
    with pytest.raises(MemoryError, match="cycles"):
        bh.fit(polled, bh.Hawkes(model.kernel, model.baseline, "exp"))
