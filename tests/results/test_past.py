import numpy as np

import bayes_hawkes as bh
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.results.past import Past


def test_the_sums_match_a_double_loop():
    rng, scales = np.random.default_rng(0), np.array([1e-3, 0.3, 5.0, 1e3])
    events = bh.Events(rng.uniform(0, 50, 700), trials=rng.integers(0, 2, 700), start=0, end=50)
    timeline = Timeline(events)
    past, at = Past.of(timeline, timeline.instants, scales), timeline.in_every_trial(np.linspace(0, 50, 40))
    lags = at.elapsed[:, None] - events.elapsed
    lags = np.where((lags > 0) & (at.trial[:, None] == events.trials), lags, np.inf)
    np.testing.assert_allclose(past.filtered(at, scales), np.exp(-lags / scales[:, None, None]).sum(axis=2), atol=1e-10)
    masses = -np.expm1((events.elapsed - 50) / scales[:, None]).sum(axis=1)
    np.testing.assert_allclose(past.totals(timeline.edges(0), scales), scales * masses)
