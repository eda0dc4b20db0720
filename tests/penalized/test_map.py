import numpy as np
import pytest
import scipy.integrate

import bayes_hawkes as bh
from tests.penalized.conftest import WEIGHTS, rows_of, selected


@pytest.mark.parametrize(
    ("prior", "penalty"),
    [
        (bh.priors.Laplace(1 / 25), bh.penalties.Lasso(25.0)),
        (bh.priors.Laplace(), bh.penalties.Lasso()),
        (bh.priors.Normal(0.1), bh.penalties.Ridge(100.0)),
    ],
    ids=str,
)
def test_the_map_equals_the_matching_penalty(chain, model, prior, penalty):
    mode, fit = bh.fit(chain, model, prior=prior), bh.fit(chain, model, penalty=penalty)
    assert selected(mode) == selected(fit) and mode.settings["prior"] == prior
    np.testing.assert_allclose(rows_of(mode), rows_of(fit), atol=1e-6)
    assert np.abs(rows_of(mode) - rows_of(bh.fit(chain, model))).max() > 0.01


def test_the_laplace_prior_acts_on_whole_edges(chain):
    model = bh.Hawkes(bh.kernels.Exponential([0.5, 2.0]))
    mode = bh.fit(chain, model, prior=bh.priors.Laplace(0.02))
    grouped = bh.fit(chain, model, penalty=bh.penalties.GroupLasso(50.0, standardize=False))
    np.testing.assert_allclose(rows_of(mode), rows_of(grouped), atol=1e-6)


def test_the_horseshoe_mode_is_stationary_and_sparse(chain, model, direct):
    scale, slab = 0.02, 0.4

    def log_density(weight):
        def joint(local):
            spread = slab * scale * local / np.hypot(slab, scale * local)
            return np.exp(-((weight / spread) ** 2) / 2) / spread / (1 + local**2)

        return np.log(scipy.integrate.quad(joint, 0, np.inf, epsabs=0, epsrel=1e-11)[0])

    fit = bh.fit(chain, model, prior=bh.priors.Horseshoe(scale, slab))
    assert fit.converged and fit.strength is None and selected(fit) == (WEIGHTS != 0).ravel().tolist()
    for target, source in np.argwhere(WEIGHTS):
        weight, gradient = fit.params.weights[target, source], direct.loss(target, rows_of(fit)[target])[1]
        pull = (log_density(weight + 1e-4) - log_density(weight - 1e-4)) / 2e-4
        assert pull < -3
        np.testing.assert_allclose(gradient[[0, 1 + source]], [0, pull], atol=1e-3)


@pytest.mark.slow
def test_the_horseshoes_mode_has_the_same_edges_in_float32(model):
    weights = [[0, 0, 0, 0], [0.5, 0, 0, 0], [0, 0.3, 0.2, 0], [0.15, 0, 0.4, 0]]
    for seed in range(5):
        events = bh.simulate(model, bh.Params(np.full(4, 0.3), weights), end=600, seed=seed)
        single, double = (
            bh.fit(events, model, prior=bh.priors.Horseshoe(), precision=each) for each in ("float32", "float64")
        )
        assert single.edges()["selected"].equals(double.edges()["selected"])
