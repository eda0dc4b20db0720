"""`Hawkes("auto", ...)` keeps what it is given, and chooses the rest."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes import baselines, kernels
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.selection.choice import choose_model

END = 3000
WEIGHTS = np.zeros((4, 4))
WEIGHTS[1, 0], WEIGHTS[3, 2] = 0.4, 0.3
# Brief flashes at random times. They are as fast as the edges, so no drift or rhythm can stand in for them.
ONSETS = np.cumsum(2 + np.random.default_rng(0).exponential(8, END // 9))
STIMULUS = baselines.Covariates(np.append(0, ONSETS[:, None] + [0, 1]), np.append(0, np.tile([1, 0], ONSETS.size)))


def stimulated(drift=0.0, end=END):
    model = bh.Hawkes(kernels.Exponential(2.0), baselines.Sum([STIMULUS, baselines.BSpline(4)]))
    levels = np.column_stack([np.full(4, 0.15), [2.0, 0.0, 2.5, 1.5], np.tile([0, 0, drift, drift], (4, 1))])
    return bh.simulate(model, bh.Params(levels, WEIGHTS), end=end)


def chosen(events, *parts, **named):
    return choose_model(events, Workers("float32"), bh.Hawkes("auto", *parts, **named)).model


def selected(result):
    return {(row.source, row.target) for row in result.edges().query("selected").itertuples()}


@pytest.mark.parametrize(
    "method", [bh.fit, *(pytest.param(f, marks=pytest.mark.slow) for f in (bh.sample, bh.score_test))]
)
def test_a_stimulus_that_is_given_makes_no_edges(method):
    result = method(stimulated(), bh.Hawkes("auto", STIMULUS))
    assert result.model.baseline == STIMULUS
    assert selected(result) == {(0, 1), (2, 3)}
    assert "As given: baseline." in result.choices
    # Each response rests on 300 flashes, so its standard error is under 0.1.
    np.testing.assert_allclose(result.params.baseline[:, 1], [2.0, 0.0, 2.5, 1.5], atol=0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")
def test_without_the_stimulus_the_same_events_mislead():
    assert selected(bh.fit(stimulated(), "auto")) != {(0, 1), (2, 3)}


@pytest.mark.slow
def test_a_drift_is_added_beside_covariates_but_not_to_another_baseline():
    events = stimulated(drift=1.0)
    first, *added = chosen(events, STIMULUS).baseline.terms
    assert first == STIMULUS
    assert [type(term) for term in added] == [baselines.BSpline]
    assert chosen(events, baselines.Constant()).baseline == baselines.Constant()
    assert chosen(events, baselines.Periodic(24, 4)).baseline == baselines.Periodic(24, 4)


@pytest.mark.slow
def test_a_link_is_kept_even_if_another_would_be_chosen():
    truth = bh.Params([1.0, 1.0], [[0, 0], [-2.0, 0]])
    events = bh.simulate(bh.Hawkes(kernels.Exponential(2.0), link="softplus"), truth, end=END)
    assert chosen(events) == choose_model(events, Workers("float32")).model
    assert chosen(events).link == "softplus"
    assert chosen(events, link="linear").link == "linear"
    assert chosen(events, knee=0.7).knee == 0.7


@pytest.mark.slow
@pytest.mark.parametrize("link", ["relu", "softplus", "exp"])
def test_a_signed_link_that_is_given_finds_inhibition(link):
    truth = bh.Params([0.7, 0.7], [[0, 0], [-0.5, 0]])
    fit = bh.fit(
        bh.simulate(bh.Hawkes(kernels.Exponential(2.0), link=link), truth, end=END), bh.Hawkes("auto", link=link)
    )
    assert (fit.model.link, selected(fit)) == (link, {(0, 1)})
    assert fit.edges().query("selected")["weight"].item() < 0


@pytest.mark.slow
def test_a_negative_covariate_gets_a_signed_link():
    centred = baselines.Covariates(STIMULUS.times, STIMULUS.values - 0.1)
    fit = bh.fit(stimulated(), bh.Hawkes("auto", centred))
    assert (fit.model.baseline, fit.model.link) == (centred, "softplus")
    assert selected(fit) == {(0, 1), (2, 3)}
    assert any("The link is signed" in text for text in fit.choices)
    with pytest.raises(ValueError, match="could make a linear intensity negative"):
        bh.Hawkes("auto", centred, "linear")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")
@pytest.mark.parametrize(
    "parts",
    [
        {"self_edges": False, "min_z": 4.0, "min_scale": 0.01},
        {"mask": np.zeros((2, 2), bool)},
        {"nuisance": kernels.Exponential(0.05)},
        {"nuisance": kernels.Exponential(0.05), "pools": np.ones((1, 2))},
        {"pools": np.ones((1, 2))},
        {"hops": 0},
    ],
    ids=lambda parts: "-".join(parts),
)
def test_other_parts_are_kept(events, parts):
    model = bh.fit(events, bh.Hawkes("auto", **parts)).model
    assert model == dataclasses.replace(model, **parts)


@pytest.mark.slow
def test_a_labelled_mask_and_a_later_start(events):
    mask = pd.DataFrame([[False, True], [False, False]], ["effect", "cause"], ["effect", "cause"])
    model = bh.Hawkes("auto", mask=mask)
    first = bh.fit(events, model)
    for fit in first, bh.fit(events, model, start=first):
        assert fit.edges()[["source", "target", "selected"]].values.tolist() == [["cause", "effect", True]]


@pytest.mark.slow
def test_a_start_does_not_bring_its_old_covariates():
    early = baselines.Covariates(STIMULUS.times[:400], STIMULUS.values[:400])
    first = bh.fit(stimulated(end=1500), bh.Hawkes("auto", early))
    assert bh.fit(stimulated(), bh.Hawkes("auto", STIMULUS), start=first).model.baseline == STIMULUS
    with pytest.raises(ValueError, match="Pass the model that it was made with"):
        bh.fit(stimulated(), "auto", start=first)


@pytest.mark.slow
def test_the_coefficient_of_given_marks_is_learned():
    truth = bh.Hawkes(kernels.Exponential(2.0), marks=bh.marks.Exponential(0.8, reference=0.0))
    params = bh.Params([0.5, 0.2], [[0, 0], [0.4, 0]])
    events = bh.simulate(truth, params, end=END, marks=lambda rng, node: rng.uniform(0, 2))
    model = bh.Hawkes("auto", marks=bh.marks.Exponential())
    fit = bh.fit(events, model)
    assert fit.model.marks.coefficient == pytest.approx(0.8, abs=0.2)  # three standard errors of the true model's fit
    assert selected(fit) == {(0, 1)}
    assert bh.fit(events, model, start=fit).model.marks == fit.model.marks


def test_a_default_that_is_written_out_counts_as_given():
    plain, written = bh.Hawkes("auto"), bh.Hawkes("auto", bh.Hawkes().baseline, bh.Hawkes().link)
    assert repr(written) == "Hawkes(kernel='auto', baseline=Constant(), link='linear')"
    assert repr(pickle.loads(pickle.dumps(dataclasses.replace(plain, hops=1)))) == "Hawkes(kernel='auto', hops=1)"
    assert dataclasses.replace(plain, kernel=kernels.Exponential()) == bh.Hawkes()


def test_what_needs_a_kernel_refuses_auto(events, model):
    auto, params = bh.Hawkes("auto"), bh.Params([0.5, 0.2], np.zeros((2, 2)))
    for call in (
        lambda: bh.simulate(auto, params, end=10),
        lambda: bh.Likelihood(events, auto),
        lambda: bh.log_likelihood(events, auto, params),
        lambda: bh.intensity(events, auto, params),
        lambda: bh.compensator(events, auto, params),
        lambda: bh.numpyro_model(events, auto),
        lambda: bh.baseline_test(events, auto),
        lambda: bh.choose_window(events, auto),
    ):
        with pytest.raises(ValueError, match="pass the `model` of a result"):
            call()
    with pytest.raises(ValueError, match="Give it a slow shape"):
        bh.fit(events, bh.Hawkes("auto", nuisance=kernels.Exponential()))
    with pytest.raises(ValueError, match="one number"):
        bh.Hawkes("auto", min_z=[3, 3])
    with pytest.raises(TypeError, match="kernel"):
        bh.Hawkes("automatic")
