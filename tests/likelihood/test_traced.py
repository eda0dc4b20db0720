"""The public functions inside a caller's own JAX programs."""

import jax
import jax.numpy as jnp
import numpy as np

import bayes_hawkes as bh

BASELINE, WEIGHTS = np.array([0.5, 0.2]), np.array([[0.1, 0.05], [0.6, 0.2]])


def test_the_log_likelihood_works_under_jit(events, model):
    def value(weights):
        return bh.log_likelihood(events, model, bh.Params(BASELINE, weights))

    np.testing.assert_allclose(jax.jit(value)(jnp.asarray(WEIGHTS)), value(WEIGHTS), rtol=1e-5)
