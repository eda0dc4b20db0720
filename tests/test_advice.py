"""Each remedy is followed, and its warning goes. None names what the model has, or where it came from."""

import dataclasses
import re
import warnings

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.results import advice
from examples.validation.conditions import CONDITIONS

LIKE_AUTO = bh.Hawkes(bh.kernels.Multiscale([1.0]))
SLOW_INPUT = {"nuisance": bh.kernels.Exponential(0.1)}


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bh.AccuracyWarning)
        value = function(*arguments, **options)
    return value, " ".join(str(each.message) for each in caught if each.category is bh.AccuracyWarning)


def complaint(events, model):
    return said(bh.goodness_of_fit, said(bh.fit, events, model)[0], events)[1]


def test_no_remedy_names_what_the_model_has(model):
    for each in LIKE_AUTO, dataclasses.replace(LIKE_AUTO, **SLOW_INPUT):
        assert not re.search("auto|preset", advice.for_a_dense_network(each) + advice.for_clustering(each))
    for each in bh.presets.spike_trains(), dataclasses.replace(LIKE_AUTO, **SLOW_INPUT):
        assert not re.search("nuisance|preset", advice.for_a_dense_network(each) + advice.for_clustering(each))
    assert "link" not in advice.for_regularity(bh.presets.spike_trains())
    assert "BSpline(16)" in advice.for_drift(dataclasses.replace(model, baseline=bh.baselines.BSpline(8)), 1)
    assert "PerTrial" not in advice.for_drift(dataclasses.replace(model, baseline=bh.baselines.PerTrial()), 3)


def test_a_path_that_ends_too_soon_among_bursts_says_so():
    brief = bh.Hawkes(bh.kernels.Exponential(1e5))
    bursts = bh.simulate(brief, bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]]), end=400)
    shrunken, text = said(bh.fit, bursts, brief, penalty=bh.penalties.Lasso())
    path = eval(re.search(r"path=(np\.geomspace\(.*?\))", text)[1])
    mended, text = said(bh.fit, bursts, brief, penalty=bh.penalties.Lasso(), path=path)
    error = np.sqrt(0.6 / bursts.counts[0])
    assert not text and abs(mended.params.weights[1, 0] - 0.6) < 4 * error < 0.6 - shrunken.params.weights[1, 0]


@pytest.mark.slow
def test_the_remedies_for_drift(model):
    rng = np.random.default_rng(0)
    fixed = dataclasses.replace(model, self_edges=False)
    growing = bh.Events(400 * rng.random(600) ** 0.5, start=0, end=400)
    assert "baseline=baselines.BSpline(8)" in complaint(growing, fixed)
    assert not complaint(growing, dataclasses.replace(fixed, baseline=bh.baselines.BSpline(8)))
    uneven = bh.Events.from_lists([[rng.uniform(0, 200, count)] for count in (200, 400)], start=0, end=200)
    assert "PerTrial()" in complaint(uneven, fixed)
    assert not complaint(uneven, dataclasses.replace(fixed, baseline=bh.baselines.PerTrial()))


@pytest.mark.slow
def test_the_remedies_for_regular_and_for_clustered_events(model):
    regular = bh.Events(np.cumsum(0.5 + np.random.default_rng(0).exponential(1, 600)), start=0)
    assert "link='softplus'" in complaint(regular, model)
    assert not complaint(regular, bh.Hawkes(bh.kernels.BSpline(0.5, 2, degree=0), link="softplus"))
    bursts = bh.simulate(bh.Hawkes(bh.kernels.Exponential(100.0)), bh.Params([0.5], [[0.5]]), end=1000)
    assert '"auto"' in complaint(bursts, model)
    assert not complaint(bursts, "auto")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hidden_drive", "bursts"])
def test_a_model_like_autos_is_told_what_to_add(name):
    events = CONDITIONS[name](np.random.default_rng(0), 4000)[0]
    result, text = said(bh.fit, events, LIKE_AUTO, penalty=bh.penalties.Lasso())
    assert "may be false" in text and '"auto"' not in text
    names = {"dataclasses": dataclasses, "kernels": bh.kernels, "np": np, "result": result}
    mended = eval(re.search(r"dataclasses\.replace\(.*?min_z=[\d.]+\)", text)[0], names)
    assert not said(bh.fit, events, mended, penalty=bh.penalties.Lasso())[1]


@pytest.mark.slow
def test_a_model_that_is_carried_over_checks_itself():
    (calm, _), (rhythmic, _) = (CONDITIONS[name](np.random.default_rng(0), 4000) for name in ("clean", "rhythm"))
    earlier = bh.fit(calm, "auto")
    assert "Leave out start=" in said(bh.fit, rhythmic, "auto", start=earlier)[1]
    assert not said(bh.fit, rhythmic, "auto")[1]
