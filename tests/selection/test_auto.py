"""The model that "auto" chooses, on short versions of the conditions in examples/validation."""

import dataclasses
import warnings

import jax
import numpy as np
import numpyro
import pytest

import bayes_hawkes as bh
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.optimize import subset
from bayes_hawkes.results import misfit
from bayes_hawkes.selection.choice import choose_model
from examples.validation.conditions import CONDITIONS

OTHERS = ~np.eye(12, dtype=bool)


def recording(name, end=4000):
    return CONDITIONS[name](np.random.default_rng(0), end)


def chosen(events):
    return choose_model(events, Workers("float32")).model


def matrix(result, column="selected"):
    return result.edges()[column].to_numpy().reshape(len(result.names), -1)


def errors(result, weights):
    """False and missed edges between nodes."""
    found = matrix(result)
    return (found & (weights == 0) & OTHERS).sum(), (~found & (weights != 0) & OTHERS).sum()


@pytest.fixture(scope="module")
def driven():
    events, weights = recording("hidden_drive")
    return events, weights, bh.sample(events, "auto")


@pytest.mark.slow
@pytest.mark.sampler
def test_a_hidden_drive_makes_no_edges(driven):
    events, weights, posterior = driven
    assert posterior.converged
    assert not posterior.warnings
    false, missed = errors(posterior, weights)
    assert false <= 2
    assert missed <= 3
    assert "shared drive" in repr(posterior)
    assert 0.7 < np.median(matrix(posterior, "lag")[weights != 0]) < 1.4
    with pytest.warns(bh.AccuracyWarning, match='share a drive.*"auto"'):
        assert errors(bh.fit(events, bh.presets.wang(1.0), penalty=bh.penalties.Lasso()), weights)[0] > 5


@pytest.mark.slow
def test_a_drive_that_edges_absorb_whole_still_names_the_remedy():
    with pytest.warns(bh.AccuracyWarning, match='implausibly dense.*"auto"'):
        bh.sample(recording("hidden_drive_alone")[0])


@pytest.mark.slow
@pytest.mark.sampler
def test_the_result_is_an_ordinary_one(driven, tmp_path):
    events, _, posterior = driven
    posterior.save(tmp_path / "auto.nc")
    loaded = bh.load(tmp_path / "auto.nc")
    assert (loaded.model, loaded.choices, loaded.prior) == (posterior.model, posterior.choices, posterior.prior)
    assert loaded.edges().equals(posterior.edges())
    assert dataclasses.replace(loaded.model) == posterior.model  # it passes the checks that a user's model does
    assert posterior.to_arviz().posterior["nuisance"].dims[:4] == ("chain", "draw", "target", "pool")
    # Counts are overdispersed by 1 / (1 - radius)², which the simulation's own radius bounds.
    again = bh.simulate(*posterior.draw(0), end=4000)
    assert abs(len(again) - len(events)) < 6 * np.sqrt(len(events)) / (1 - posterior.spectral_radii().max())
    assert not bh.forecast(posterior, events, 10.0, draws=5).exploded
    table = bh.goodness_of_fit(posterior, events)
    np.testing.assert_allclose(table["expected"], table["events"], atol=3 * np.sqrt(events.counts.max()))
    assert bh.plots.kernels(posterior).lines


@pytest.mark.slow
def test_numpyro_and_the_prior_check_take_the_model(driven):
    events, _, posterior = driven
    for prior in None, posterior.prior:
        hawkes = numpyro.handlers.seed(bh.numpyro_model(events, posterior.model, prior=prior), jax.random.key(0))
        assert np.isfinite(numpyro.handlers.trace(hawkes).get_trace()["events"]["fn"].log_factor)
    assert len(bh.prior_predictive_check(events, posterior.model, prior=posterior.prior, draws=3)) == 48


@pytest.mark.slow
def test_fits_and_tests_choose_the_same_model(driven):
    events, weights, posterior = driven
    for result in bh.fit(events, "auto", penalty=bh.penalties.Lasso()), bh.score_test(events, "auto"):
        assert result.choices
        assert result.model.kernel.n_basis == posterior.model.kernel.n_basis
        false, missed = errors(result, weights)
        assert false <= 2
        assert missed <= 12


@pytest.mark.slow
@pytest.mark.sampler
def test_the_choice_ignores_the_unit_the_origin_and_the_order_of_nodes(driven):
    events, _, posterior = driven
    model = chosen(bh.Events(events.times * 1000 + 5e6, 11 - events.nodes, start=5e6, end=9e6))
    np.testing.assert_allclose(model.kernel.typical_lags(1), 1000 * posterior.model.kernel.typical_lags(1), rtol=0.01)
    np.testing.assert_allclose(1000 * model.nuisance.decay, posterior.model.nuisance.decay, rtol=0.01)


@pytest.mark.slow
def test_a_rhythm_gets_its_period():
    model = chosen(recording("rhythm")[0])
    (cycle,) = [term for term in model.baseline.terms if isinstance(term, bh.baselines.Periodic)]
    assert cycle.period == pytest.approx(200, abs=0.05 * 200 / 20)  # a twentieth of a cycle over all twenty


@pytest.mark.parametrize("name", ["clean", pytest.param("dense", marks=pytest.mark.slow)])
def test_the_plain_truth_gets_no_background(name):
    model = chosen(recording(name)[0])
    assert (model.baseline, model.nuisance, model.link) == (bh.baselines.Constant(), None, "linear")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["closed_at_night", "uneven_trials", "mixed_scales", "delays", "two_drives", "inhibition"]
)
def test_conditions(name):
    events, weights = recording(name, 8000)
    posterior = bh.sample(events, "auto")
    assert posterior.converged
    assert sum(errors(posterior, weights)) <= 3  # an F1 of 0.93
    found = matrix(posterior) & (weights != 0)
    assert (np.sign(matrix(posterior, "weight")) == np.sign(weights))[found].all()


@pytest.mark.slow
@pytest.mark.parametrize("coefficient", [0.0, 0.8])
def test_marks_are_used_only_when_they_help(coefficient):
    truth = bh.Hawkes(bh.kernels.Exponential(1.0), marks=bh.marks.Exponential(coefficient, 0.0))
    events = bh.simulate(truth, bh.Params([0.5], [[0.3]]), end=4000, marks=lambda rng: rng.exponential(0.4))
    found = chosen(events).marks
    assert found is None if not coefficient else found.coefficient == pytest.approx(coefficient, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_very_few_events(size):
    rng = np.random.default_rng(size)
    events = bh.Events(rng.uniform(0, 10, size), rng.integers(3, size=size), start=0, end=10, names=range(4))
    # The prior is near a third, so one chance coincidence can rightly pass a half. It must not make an edge sure.
    assert bh.sample(events, "auto").edges()["probability"].max() < 0.95


def test_the_self_check_is_quiet_where_the_model_is_true_and_finds_a_missed_scale():
    with warnings.catch_warnings(action="error"):
        bh.fit(recording("clean")[0], bh.presets.wang(1.0), penalty=bh.penalties.Lasso())
    with pytest.warns(bh.AccuracyWarning, match='time scale that the model lacks.*"auto"'):
        bh.fit(recording("mixed_scales")[0], bh.presets.wang(1.0), penalty=bh.penalties.Lasso())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda events: bh.fit(events, "Auto"), "Give 'auto'"),
        (lambda _: bh.Hawkes(knee=1.0), "has no knee"),
        (lambda _: bh.Hawkes(pools=np.ones((1, 2))), "needs a nuisance kernel"),
        (lambda _: bh.Hawkes(min_z=[3, 3]), "min_z has shape"),
        (lambda _: bh.kernels.Multiscale(), "needs lags or delays"),
        (lambda _: bh.baselines.Sum([bh.baselines.LatestMark()]), "cannot be part of a Sum"),
        (lambda e: bh.fit(e, bh.Hawkes(nuisance=bh.kernels.Exponential(1.0), pools=np.ones((1, 3)))), "2 nodes"),
    ],
)
def test_bad_parts_are_refused(build, message, events):
    with pytest.raises(ValueError, match=message):
        build(events)


def test_the_search_survives_columns_that_rounding_has_made_indefinite():
    almost = np.full((3, 3), 1 + 1e-5) - 1e-5 * np.eye(3)
    root = subset._root(almost)
    np.testing.assert_allclose(root @ root.T, almost, atol=1e-4)


def test_the_self_check_is_not_fooled_by_a_source_that_no_event_has_met():
    """Its feature is all but zero at every event, while its integral is not. The other scores are exactly zero."""
    rng = np.random.default_rng(0)
    rows = np.vstack([np.ones(500), 1e-15 * rng.exponential(size=500), rng.exponential(size=(4, 500))])
    assert np.abs(misfit._efficient(np.array([0, -20.0, 0, 0, 0, 0]), rows @ rows.T, 2)).max() < 1
