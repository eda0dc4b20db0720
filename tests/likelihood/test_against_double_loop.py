import jax
import numpy as np
import pytest

import bayes_hawkes as bh
from tests.reference import CASES, MARKS, Case, awkward_events


def possible_params(case, events, rng):
    """Parameters under which every event has a positive intensity."""
    while True:
        params = case.params(rng)
        rows = zip(events.trials, events.elapsed, events.nodes, strict=True)
        if min(case.intensity(events, params, trial, t)[node] for trial, t, node in rows) > 0.01:
            return params


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_model_matches_the_double_loop(case):
    rng = np.random.default_rng(0)
    events = awkward_events(rng, MARKS[case.marks][1])
    params, model = possible_params(case, events, rng), case.model
    # The power law's modes and the adaptive quadrature are approximations; the rest is exact.
    exact = case.link == "linear" or "window" in case.kernel or case.kernel == "steps"
    exact |= case.link == "relu" and case.kernel in ("exponential", "per-target") and case.baseline == "constant"
    tolerance = 1e-9 if exact and "power" not in case.kernel else 1e-6

    assert bh.log_likelihood(events, model, params) == pytest.approx(case.log_likelihood(events, params), rel=tolerance)
    times = [3.333, 2.0, 0.0]
    expected = [case.intensity(events, params, 1, t) for t in times]
    np.testing.assert_allclose(bh.intensity(events, model, params, times, trial=1), expected, tolerance, tolerance)
    expected = [case.compensator(events, params, 1, 2.0), case.compensator(events, params, 0, 1.234)]
    np.testing.assert_allclose(bh.compensator(events, model, params, [2.0, 1.234], trial=[1, 0]), expected, tolerance)


def test_gradient_matches_the_double_loop():
    rng = np.random.default_rng(1)
    events, decay = awkward_events(rng), 1.3
    params = bh.Params(rng.uniform(0.2, 1, 3), rng.uniform(0, 0.4, (3, 3)))
    by_baseline, by_weight = np.full(3, -events.durations.sum()), np.zeros((3, 3))
    rows = list(zip(events.trials, events.elapsed, events.nodes, strict=True))
    for trial, t, i in rows:
        rate = Case().intensity(events, params, trial, t)[i]
        by_baseline[i] += 1 / rate
        by_weight[:, i] -= 1 - np.exp(-decay * (6 - t))
        for other_trial, s, j in rows:
            if other_trial == trial and s < t:
                by_weight[i, j] += decay * np.exp(-decay * (t - s)) / rate

    with jax.enable_x64(True):
        gradient = jax.grad(lambda params: bh.log_likelihood(events, Case().model, params))(params)
    np.testing.assert_allclose(gradient.baseline, by_baseline, rtol=1e-9)
    np.testing.assert_allclose(gradient.weights, by_weight, rtol=1e-9)
