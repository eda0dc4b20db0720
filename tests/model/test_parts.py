import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_hawkes as bh
from tests.reference import BASELINES, KERNELS

K = bh.kernels
EXPONENTS = st.floats(0.1, 3.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: K.Exponential(-1.5), "decay must be positive and finite, got -1.5.*leave it as None"),
        (lambda: K.Exponential([1.0, np.nan]), "got nan"),
        (lambda: K.Exponential(1.0, share="edge"), r"\(target, source\) matrix"),
        (lambda: K.PowerLaw(0.9), "infinite integral"),
        (lambda: K.PowerLaw([2.0, 0.9]), "exponent=0.9 has an infinite integral"),
        (lambda: K.PowerLaw([2.0, 3.0], size=3), "size=3"),
        (lambda: K.ExpPolynomial(0, frequency="learn"), "Use 'auto' to learn it"),
        (lambda: K.BSpline(1.0, 3), "4 or more, got 3"),
        (lambda: K.Window(1.0, shape="sqrt"), "'log1p', 'linear'"),
        (lambda: bh.Hawkes(link="probit"), "'linear', 'relu', 'softplus', 'exp'"),
        (lambda: bh.Hawkes(mask=[[1, 2], [0, 1]]), "booleans"),
        (lambda: bh.Hawkes(baseline=bh.baselines.Covariates([0], [-1.0])), "could make a linear intensity"),
        (lambda: bh.Params([1.0], [[0.1, 0.2]]), r"\(n, n\)"),
        (lambda: bh.priors.SpikeSlab(inclusion=1.5), "between 0 and 1"),
    ],
)
def test_bad_parts_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("given", "weights", "message"),
    [
        (bh.Hawkes(), np.zeros((2, 2)), "leaves decay as None"),
        (bh.Hawkes(K.Exponential(1.0)), -np.eye(2), "link='relu'"),
        (bh.Hawkes(K.Exponential([1.0, 2.0])), np.eye(2), r"needs \(2, 2, 2\)"),
        (bh.Hawkes(K.Exponential(1.0), self_edges=False), np.eye(2), r"weights\[0, 0\] is not zero"),
        (bh.Hawkes(K.Exponential(1.0), marks=bh.marks.Linear()), np.eye(2), "needs marks"),
    ],
)
def test_parameters_must_suit_the_model(events, given, weights, message):
    with pytest.raises(ValueError, match=message):
        bh.log_likelihood(events, given, bh.Params([1.0, 1.0], weights))


def test_a_users_kernel_must_integrate_to_one(events):
    class Doubled(K.CompactKernel):
        support: float

        def basis(self, lag):
            return jnp.full((*lag.shape, 1), 2 / self.support)

        def cumulative(self, lag):
            return 2 * lag[..., None] / self.support

    with pytest.raises(ValueError, match="integrate to one"):
        bh.fit(events, bh.Hawkes(Doubled(1.0)))


def test_models_are_immutable_values():
    for kernel, baseline in zip(KERNELS.values(), [*BASELINES.values()] * 3, strict=False):
        model = bh.Hawkes(kernel.part, baseline.part)
        assert pickle.loads(pickle.dumps(model)) == model != bh.Hawkes()
        with pytest.raises(AttributeError):
            model.link = "exp"


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    exponent=EXPONENTS | st.lists(EXPONENTS, min_size=2, max_size=3),
    decades=st.floats(0, 9),
    cutoff=st.floats(1e-6, 1e3),
)
def test_the_power_laws_modes_keep_their_stated_error(exponent, decades, cutoff):
    horizon = cutoff * 10**decades
    kernel, lags = K.PowerLaw(exponent, cutoff, horizon), np.r_[0, np.geomspace(1e-3 * cutoff, horizon, 200)]
    modes = kernel.modes(horizon)
    np.testing.assert_allclose(modes.read(modes.terms(lags)), kernel.basis(lags), rtol=1e-5)


def test_the_automatic_cap_is_a_percentile_of_the_peak_rates():
    # The peak counts in half a unit of time are 3 and 1.
    events = bh.Events([1.0, 1.1, 1.4, 1.7, 2.0, 3.0], [0, 0, 0, 0, 1, 1], start=0, end=5)
    problem = bh.likelihood.problem.Problem(events, bh.presets.gao(width=0.5))
    assert problem.model.kernel.cap == pytest.approx(np.quantile([3, 1], 0.9) / 0.5)
