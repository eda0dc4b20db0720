"""Each paper's model: simulate, rescale, and recover the network with its signs, both ways."""

import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from tests.predictive.test_simulation import rescaled_gaps
from tests.reference import Hump

K, P = bh.kernels, bh.presets
CHAIN = np.eye(4, k=-1)  # 0 → 1 → 2 → 3
SIGNED = CHAIN * [1, -1, 1, 0]
DECAYS = 1 + CHAIN * [0, 2, 5, 0]
WAVE = 20 + 8 * np.sin(np.arange(8) + np.arange(4)[:, None])
TOPICS = np.stack([CHAIN * [1, 0, 1, 0], CHAIN * [0, 1, 0, 0]], axis=-1)

# The true model, the model to fit, the parameters, and the length of the window.
STUDIES = {
    "cai": (
        P.cai(0.02),
        P.cai(0.02),
        bh.Params(WAVE, np.where(SIGNED > 0, 0.08, 0.04)[..., None] * SIGNED[..., None] * np.ones(4)),
        150,
    ),
    "wang": (P.wang(1.0), P.wang(), bh.Params(np.full(4, 0.2), 0.3 * CHAIN), 4000),
    "gao": (P.gao(cap=10), P.gao(), bh.Params(np.full(4, -0.8), 0.5 * SIGNED), 3000),
    "goda": (P.goda(DECAYS), P.goda(), bh.Params(np.full(4, 0.3), 0.4 * CHAIN), 3000),
    "goda-topics": (P.goda(DECAYS, topics=True), P.goda(topics=True), bh.Params(np.full(4, 0.3), 0.7 * TOPICS), 3000),
    "guo-exponential": (bh.Hawkes(K.Exponential(4.0)), P.guo(), bh.Params(np.full(4, 0.3), 0.3 * CHAIN), 3000),
    "guo-power-law": (
        bh.Hawkes(K.PowerLaw(1.8, 0.05)),
        P.guo("power_law", cutoff=0.05),
        bh.Params(np.full(4, 0.3), 0.3 * CHAIN),
        3000,
    ),
    "user-kernel": (bh.Hawkes(Hump(2.0), link="softplus"),) * 2 + (bh.Params(np.zeros(4), 0.8 * SIGNED), 2000),
}


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize("name", STUDIES)
def test_the_network_is_recovered(name):
    truth, model, params, end = STUDIES[name]
    marks = (lambda rng: rng.dirichlet([0.5, 0.5])) if truth.marks else None
    events = bh.simulate(truth, params, end=end, marks=marks)
    p_value = stats.kstest(rescaled_gaps(events, truth, params), "expon").pvalue
    assert p_value > 0.01 / len(STUDIES)

    expected = np.sign(params.weights.reshape(4, 4, 2 if marks else 1, -1).sum(axis=-1))[model.candidates(4)].ravel()
    penalty = bh.penalties.GroupLasso() if model.kernel.n_basis > 1 else bh.penalties.AdaptiveLasso()
    for result in bh.sample(events, model), bh.fit(events, model, penalty=penalty):
        edges = result.edges(by_mark=True)
        found = np.sign(edges["weight"] * edges["selected"])
        print(f"{name}: p = {p_value:.2f}, {type(result).__name__} has {(found != expected).sum()} wrong")
        assert result.converged
        np.testing.assert_array_equal(found[expected != 0], expected[expected != 0])
        # An absent edge passes a BIC threshold about 0.3% of the time: one can happen, two should not.
        assert np.count_nonzero(found[expected == 0]) <= 1
