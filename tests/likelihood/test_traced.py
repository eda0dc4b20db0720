"""The public functions inside a caller's own JAX programs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from tests.likelihood.test_against_double_loop import possible_params
from tests.likelihood.test_observed import partly_watched
from tests.reference import CASES, MARKS, Case, Hump, awkward_events

BASELINE, WEIGHTS = np.array([0.5, 0.2]), np.array([[0.1, 0.05], [0.6, 0.2]])
PARAMS, K = bh.Params(BASELINE, WEIGHTS), bh.kernels
QUICK = [
    Case(),
    Case("per-edge", "softplus"),
    Case("exponential", "relu"),
    Case("window", "exp", "covariates", "topics"),
]


def decaying(decay, **options):
    return bh.Hawkes(K.Exponential(decay), **options)


def slow_but_for_a_few(cases):
    return [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in cases if case not in QUICK)]


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("case", slow_but_for_a_few(CASES), ids=str)
def test_traced_values_are_the_concrete_ones(case, float64):
    """With trials, ties, gaps and given events. The concrete functions are held to the double loop elsewhere."""
    rng = np.random.default_rng(0)
    events, model = partly_watched(rng, MARKS[case.marks][1])[0], case.model
    params, times = possible_params(case, events, rng), [3.333, 2.0, 0.0, 6.0]

    def values(params):
        curves = (each(events, model, params, times, trial=[1, 1, 0, 0]) for each in (bh.intensity, bh.compensator))
        return bh.log_likelihood(events, model, params), *curves

    expected = values(params)
    for found, wanted in zip(jax.jit(values)(params), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-9)
    again = jax.jit(lambda likelihood, model: likelihood(params, model))(bh.Likelihood(events, model), model)
    np.testing.assert_allclose(again, expected[0], rtol=1e-5)


SHAPES = {
    "decay": (lambda x: decaying(x[0]), [1.3]),
    "sum": (lambda x: decaying([x[0], x[1]], link="softplus"), [0.7, 5.0]),
    "relaxation": (lambda x: decaying(x[0], link="relu"), [1.3]),
    "per-target": (lambda x: bh.Hawkes(K.Exponential(x, "target"), link="exp"), [3.0, 1.5, 0.9]),
    "per-edge": (lambda x: bh.Hawkes(K.Exponential(x.reshape(3, 3), "edge")), np.linspace(0.5, 4, 9)),
    "power-law": (lambda x: bh.Hawkes(K.PowerLaw(x[0], x[1])), [1.8, 0.3]),
    "cut-power-law": (lambda x: bh.Hawkes(K.PowerLaw(x[0], x[1], 2.13)), [0.9, 0.2]),
    "power-laws": (lambda x: bh.Hawkes(K.PowerLaw([x[0], x[1]], x[2], 2.13)), [0.9, 2.5, 0.2]),
    "oscillating": (lambda x: bh.Hawkes(K.ExpPolynomial(1, x[0], x[1])), [1.5, 4.0]),
    "multiscale": (lambda x: bh.Hawkes(K.Multiscale(x[:2], x[2], [x[3]])), [0.4, 2.0, 1.1, 0.3]),
    "alpha": (lambda x: bh.Hawkes(K.Alpha(x[0], [0.0, 0.37])), [0.21]),
    "user": (lambda x: bh.Hawkes(Hump(x[0])), [1.41]),
    "marks": (lambda x: decaying(1.3, marks=bh.marks.Exponential(x[0])), [1.2]),
    "nuisance": (lambda x: bh.Hawkes(K.BSpline(1.77, 5), nuisance=K.Exponential(x[0])), [0.4]),
    "knee": (lambda x: decaying(1.3, link="softplus", knee=x[0]), [0.3]),
}


@pytest.mark.parametrize(
    "name", [name if name in ("decay", "user") else pytest.param(name, marks=pytest.mark.slow) for name in SHAPES]
)
def test_derivatives_in_every_smooth_shape_match_differences(name, float64):
    (build, at), rng = SHAPES[name], np.random.default_rng(0)
    at, events = np.array(at), partly_watched(rng, 1)[0]
    model, way = build(at), at * rng.uniform(0.5, 1, at.size)
    slow = model.nuisance and rng.uniform(0, 0.1, (3, 3))
    params = bh.Params(rng.uniform(0.4, 0.8, 3), rng.uniform(0, 0.3, (3, 3, model.kernel.n_basis)), slow)
    below, middle, above = (bh.log_likelihood(events, build(at + step * way), params) for step in (-1e-3, 0, 1e-3))
    slope, bend = (above - below) / 2e-3, (above - 2 * middle + below) / 1e-6

    def along(step, likelihood):
        return likelihood(params, build(at + step * way))

    likelihood = bh.Likelihood(events, build(1.3 * at))  # at other shapes, and with a longer support
    every = jax.jit(jax.vmap(lambda *x: (*jax.value_and_grad(along)(*x), jax.hessian(along)(*x)), (0, None)))
    found = np.array(every(np.zeros(2), likelihood))[:, 0]
    np.testing.assert_allclose(found, [middle, slope, bend], rtol=1e-4, atol=1e-4)
    if name not in ("alpha", "user"):
        direct = jax.jit(jax.grad(lambda step: bh.log_likelihood(events, build(at + step * way), params)))
        assert direct(0.0) == pytest.approx(slope, abs=1e-4, rel=1e-4)


@pytest.mark.parametrize("neighbours", ["all", pytest.param([(0, 1), (1, 2)], marks=pytest.mark.slow)], ids=str)
def test_sites_are_heard(neighbours, float64):
    rng = np.random.default_rng(0)
    times, nodes, sites = rng.uniform(0, 9, 40), rng.integers(0, 2, 40), rng.integers(0, 3, 40)
    events = bh.Events(times, nodes, trials=sites, start=0, end=9, neighbours=neighbours)
    params = bh.Params(BASELINE, rng.uniform(0, 0.3, (2, 2, 2)))
    found = bh.Likelihood(events, decaying(None))(params, decaying(2.0))
    assert found == pytest.approx(bh.log_likelihood(events, decaying(2.0), params), rel=1e-9)


def test_the_log_likelihood_works_under_jit_vmap_and_grad(events, model):
    def value(weights):
        return bh.log_likelihood(events, model, bh.Params(BASELINE, weights))

    both = jax.jit(jax.vmap(value))(jnp.stack([WEIGHTS, WEIGHTS.T]))
    np.testing.assert_allclose(both, [value(WEIGHTS), value(WEIGHTS.T)], rtol=1e-5)
    assert jax.jit(lambda shift: shift + value(WEIGHTS))(1.0) == pytest.approx(value(WEIGHTS) + 1)
    slope = (jax.grad(value)(jnp.asarray(WEIGHTS)) * WEIGHTS).sum()
    assert slope == pytest.approx((value(1.001 * WEIGHTS) - value(0.999 * WEIGHTS)) / 0.002, rel=1e-3)


def test_what_the_model_rules_out_is_impossible(events, model):
    likelihood, slightly = bh.Likelihood(events, model), WEIGHTS - [[0, 0.051], [0, 0]]
    value = jax.jit(lambda weights, decay=1.0: likelihood(bh.Params(BASELINE, weights), decaying(decay)))
    assert np.isfinite(value(WEIGHTS))
    assert value(slightly) == value(WEIGHTS, -0.01) == value(WEIGHTS, 0.0) == -np.inf
    assert np.isfinite(jax.grad(value)(slightly)).all() and jax.grad(value)(slightly).all()
    assert bh.Likelihood(events, decaying(1.0, self_edges=False))(PARAMS) == -np.inf
    assert np.isnan(
        jax.jit(lambda params: bh.intensity(events, model, params, [9.0]))(bh.Params(BASELINE, slightly))
    ).all()


def test_only_smooth_shapes_can_change(events, model):
    likelihood, humped = bh.Likelihood(events, model), bh.Likelihood(events, bh.Hawkes(Hump(2.0)))
    for other in decaying([1.0, 2.0]), decaying(1.0, link="exp"), bh.Hawkes(K.PowerLaw(2.0, 1.0)):
        with pytest.raises(ValueError, match="not the one that the events were prepared with"):
            likelihood(PARAMS, other)
    with pytest.raises(ValueError, match="leaves decay as None"):
        bh.Likelihood(events, decaying(None))(PARAMS)
    with pytest.raises(ValueError, match="longest support"):
        humped(PARAMS, bh.Hawkes(Hump(2.1)))
    assert np.isnan(jax.jit(lambda support: humped(PARAMS, bh.Hawkes(Hump(support))))(2.1))
    with pytest.raises(ValueError, match="support is traced"):
        jax.grad(lambda support: bh.log_likelihood(events, bh.Hawkes(Hump(support)), PARAMS))(2.0)
    with pytest.raises(ValueError, match="width cannot be traced"):
        jax.jit(K.Window)(1.0)
    with pytest.raises(ValueError, match="times cannot be traced"):
        jax.grad(lambda time: bh.intensity(events, model, PARAMS, time).sum())(1.0)


def test_labels_count_on_the_way_through_jit(events, model):
    names = ["effect", "cause"]
    backwards = bh.Params(pd.Series(BASELINE[::-1], names), pd.DataFrame(WEIGHTS[::-1, ::-1], names, names))
    own = bh.Hawkes(K.Exponential([0.5, 2.0], "target"))
    labelled = dataclasses.replace(own, kernel=K.Exponential(pd.Series([2.0, 0.5], names), "target"))
    found = jax.jit(bh.Likelihood(events, own))(backwards, labelled)
    assert found == pytest.approx(bh.log_likelihood(events, own, PARAMS), rel=1e-5)


@pytest.mark.parametrize("share", ["all", "edge"])
def test_the_program_does_not_grow_with_the_nodes(share):
    def lines(n_nodes):
        events = bh.Events(np.arange(240.0), np.arange(240) % n_nodes)
        params, decay = (
            bh.Params(np.ones(n_nodes), np.ones((n_nodes, n_nodes))),
            np.ones((n_nodes,) * 2 * (share != "all")),
        )
        program = jax.jit(
            jax.grad(lambda decay, likelihood: likelihood(params, bh.Hawkes(K.Exponential(decay, share))))
        )
        likelihood = bh.Likelihood(events, bh.Hawkes(K.Exponential(None, share)))
        return program.lower(decay, likelihood).as_text().count("\n")

    assert lines(30) <= lines(3)


def test_the_quadrature_knows_its_error(float64):
    events = awkward_events(np.random.default_rng(0))
    params = bh.Params(np.full(3, -0.5), np.random.default_rng(0).uniform(-0.3, 0.3, (3, 3)) / 100)
    likelihood, rough, told = bh.Likelihood(events, decaying(1.0, link="exp")), [], []
    for model in (decaying(decay, link="exp") for decay in (1.0, 1e3)):
        rough.append(abs(likelihood(params, model) - bh.log_likelihood(events, model, params)))
        told.append(likelihood.quadrature_error(params, model))
    assert rough[0] < 1e-8 and told[0] < 1e-8
    assert rough[1] > 1e-4 and rough[1] / 3 < told[1] < 10 * rough[1]
    assert bh.Likelihood(events, model).quadrature_error(params) < told[1] / 100  # both remedies work
    assert bh.Likelihood(events, decaying(1.0, link="exp"), fineness=3).quadrature_error(params, model) < told[1] / 100
