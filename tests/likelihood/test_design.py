import jax
import numpy as np
import pytest
from scipy.special import expit

import bayes_hawkes as bh
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.kernels import scans
from bayes_hawkes.optimize.settling import settle
from tests.reference import Case


@pytest.mark.parametrize("link", ["linear", "relu", "softplus", "exp"])
def test_the_expansion_and_the_gain_follow_from_the_log_likelihood(events, link):
    with jax.enable_x64(True):
        design = Problem(events, Case(link=link).model).design(0)
        point, step = np.array([0.5, 0.1, 0.1 if link == "linear" else -0.6]), np.array([0.01, 0.02, 0.03])
        # Events at which the intensity would be zero are left out, so that the ReLU's corner is reached.
        design = design._with(counts=design.counts * (point @ design.rows.events > 0.05))
        value, gradient, hessian = (
            jax.jit(f(design_log_likelihood, 1)) for f in (lambda f, _: f, jax.grad, jax.hessian)
        )
        slope, information = jax.jit(lambda design: design.expand(design.predict(point)))(design)
        np.testing.assert_allclose(slope, gradient(design, point), rtol=1e-9)
        np.testing.assert_allclose(information, -hessian(design, point), rtol=1e-7)
        gain = jax.jit(lambda design: design.gain(design.predict(point), design.predict(step)))(design)
        np.testing.assert_allclose(gain, value(design, point + step) - value(design, point), rtol=1e-9)


@pytest.mark.slow
def test_a_condensed_quadrature_errs_by_less_than_it_reports():
    """Millisecond kernels on a long recording, against the adaptive integral."""
    model = bh.Hawkes(bh.kernels.BSpline(0.01, 3, degree=2), link="exp")
    rng = np.random.default_rng(0)
    causes = rng.uniform(0, 2000, 6000)
    effects = np.r_[rng.uniform(0, 2000, 3000), causes[:300] + rng.uniform(0.001, 0.005, 300)]
    events = bh.Events(np.r_[causes, effects], np.repeat([0, 1], [6000, 3300]))
    with jax.enable_x64(True):
        problem = Problem(events, model)
        target, level, pilot, error = settle(problem, 1)
        design, covariance = problem.design(1, level), target.covariance(pilot.hessian)
        assert design.widths.size < problem.panels.width.size  # fewer nodes than smooth pieces
        assert 0 < error < 0.25

        # One standard error along an edge weight. An error of e standard errors changes the difference by 2e.
        step = covariance[1] / np.sqrt(covariance[1, 1])
        points = [pilot.coefficients + step, pilot.coefficients - step]
        quick = [float(design_log_likelihood(design, point)) for point in points]
    full = [bh.log_likelihood(events, model, problem.columns.unpack(np.array([0 * point, point]))) for point in points]
    assert abs(np.diff(quick) - np.diff(full)).item() / 2 < 3 * error


@pytest.mark.slow
def test_the_quadrature_resolves_a_source_of_three_events():
    """They cause a burst each, in a ten-millionth of the record."""
    model, rng = bh.Hawkes(bh.kernels.Exponential(1000.0), link="softplus", knee=1.0), np.random.default_rng(0)
    rare, busy = rng.uniform(0, 30_000, 3), rng.uniform(0, 30_000, 100_000)
    effects = np.r_[rng.uniform(0, 30_000, 300), rare.repeat(5) + rng.exponential(0.001, 15)]
    events = bh.Events(np.r_[rare, busy, effects], np.repeat([0, 1, 2], [3, 100_000, 315]), start=0, end=30_000)
    with jax.enable_x64(True):
        problem = Problem(events, model._with(self_edges=False))
        _, level, pilot, error = settle(problem, 2)
        design = problem.design(2, level)
        slope = jax.grad(lambda point: design.compensator(design.predict(point)))(pilot.coefficients)[1]
    # The intensity is the weight times the kernel until that has fallen to about the knee, and next to nothing after.
    lags = np.linspace(0, 0.03, 30_001)
    kernel = 1000 * np.exp(-1000 * lags)
    exact = 3 * np.trapezoid(kernel * expit(pilot.coefficients[0] + pilot.coefficients[1] * kernel), lags)
    # The slope's standard error is 3 / √15, and the quadrature aims at a quarter of one.
    assert error < 0.25 and slope == pytest.approx(exact, abs=0.25 * 3 / np.sqrt(15))


def test_features_do_not_depend_on_the_chunking_or_the_scan(events, monkeypatch):
    model = bh.Hawkes(bh.kernels.ExpPolynomial(1, 1.0), nuisance=bh.kernels.BSpline(2.0, 4))
    problem = Problem(events, model)
    whole = problem.features(0, problem.timeline.instants, 512)
    monkeypatch.setattr(Problem, "chunk_size", 128)
    np.testing.assert_allclose(problem.features(0, problem.timeline.instants, 512), whole, atol=1e-5)


@pytest.mark.parametrize("powers", [1, 3])
def test_the_recursion_of_accelerators_is_that_of_a_cpu(powers):
    rng = np.random.default_rng(0)
    carry, inflow = rng.uniform(size=(1100, 1, powers)) * [1, 0.1, 0.01][:powers], rng.uniform(size=(1100, 2, powers))
    np.testing.assert_allclose(scans.in_parallel(carry, inflow), scans.one_by_one(carry, inflow), rtol=1e-5)
    for platform, loops in ("cpu", True), ("cuda", False):  # it goes by the device, whatever the default one is
        program = jax.export.export(jax.jit(scans.carried_forward), platforms=[platform])(carry, inflow)
        assert ("stablehlo.while" in program.mlir_module()) == loops


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_softplus_is_exact_to_rounding_far_into_both_tails(dtype):
    link, new = bh.Hawkes(link="softplus", knee=0.5).link_function, np.linspace(-30, 30, 2001).astype(dtype)
    exact, rounding = 0.5 * np.logaddexp(new.astype(float) / 0.5, 0.0), 8 * np.finfo(dtype).eps
    with jax.enable_x64(dtype is np.float64):
        at = jax.numpy.asarray(new)
        found = link.intensity(at), link.log_intensity(at), link.log_ratio(at, at[::-1])
    np.testing.assert_allclose(found[0], exact, rtol=rounding)
    np.testing.assert_allclose(found[1], np.log(exact), rtol=rounding, atol=rounding)
    np.testing.assert_allclose(found[2], np.log(exact / exact[::-1]), rtol=rounding, atol=rounding)
