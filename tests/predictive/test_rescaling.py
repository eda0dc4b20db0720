import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known, rebuilt

pytestmark = pytest.mark.filterwarnings("error::bayes_hawkes.AccuracyWarning")
STRICT = 1e-3  # the level at which a correct model must pass


def poisson(events, model):
    """The maximum likelihood fit with no edges."""
    size = events.n_nodes
    return known(events, model, bh.Params(events.counts / events.durations.sum(), np.zeros((size, size))))


def test_the_true_model_passes_whatever_the_order_of_nodes(events, model):
    result = known(events, model, PARAMS)
    table = bh.goodness_of_fit(result, events, alpha=STRICT)
    np.testing.assert_allclose(table["expected"], bh.compensator(events, model, PARAMS, [400])[0])
    assert table["events"].tolist() == events.counts.tolist() and not table["rejected"].any()
    assert table.equals(bh.goodness_of_fit(result, rebuilt(events, names=events.names[::-1]), alpha=STRICT))


def test_p_values_are_uniform_when_the_rates_were_fitted(model):
    nodes = np.arange(200).repeat(10)
    events = bh.Events(np.random.default_rng(0).uniform(0, 1, nodes.size), nodes, start=0, end=1)
    table = bh.goodness_of_fit(poisson(events, model), events, alpha=STRICT)
    for test in ("p_gaps", "p_drift"):
        assert stats.kstest(table[test], "uniform").pvalue > STRICT


def test_many_short_trials_do_not_censor_the_gaps(model):
    events = bh.simulate(model, PARAMS, end=1.5, trials=600)
    assert not bh.goodness_of_fit(known(events, model, PARAMS), events, alpha=STRICT)["rejected"].any()


@pytest.mark.parametrize("rounding", [np.floor, np.round, np.ceil])
def test_a_rounded_clock_with_ties_is_not_a_misfit(model, rounding):
    params = bh.Params([3.0, 1.0], PARAMS.weights)
    exact = bh.simulate(model, params, end=1.0, trials=170)
    events = rebuilt(exact, times=rounding(exact.times * 10) / 10)
    assert (np.diff(events.times[events.nodes == 0]) == 0).mean() > 0.08
    table = bh.goodness_of_fit(known(events, model, params), events, alpha=STRICT)
    assert table.attrs["tick"] == pytest.approx(0.1) and not table["rejected"].any()


@pytest.mark.parametrize(
    ("problem", "remedy", "times"),
    [
        ("clustered", "time scales", lambda rng: rng.random(100).repeat(3) + 1e-4 * rng.random(300)),
        ("regular", "inhibition", lambda rng: (np.arange(300) + rng.random(300)) / 300),
        ("drift", "baselines.BSpline", lambda rng: rng.random(300) ** 0.6),
    ],
)
def test_a_misfit_is_named_with_its_remedy(model, problem, remedy, times):
    rng = np.random.default_rng(0)
    events = bh.Events.from_lists({"fine": rng.random(300), "odd": times(rng)}, start=0, end=1.001)
    with pytest.warns(bh.AccuracyWarning, match=f"1 of 2 nodes \\('odd'\\).*{remedy}"):
        table = bh.goodness_of_fit(poisson(events, model), events, alpha=STRICT)
    assert table["problem"].tolist() == ["", problem]


def test_a_wrong_rate_and_a_missing_node_are_noticed(events, model):
    alone = bh.Events(events.times[events.nodes == 0], ["cause"] * events.counts[0], start=0, end=400)
    with pytest.warns(bh.AccuracyWarning) as caught:
        table = bh.goodness_of_fit(known(events, model, PARAMS), alone, alpha=STRICT)
    assert "lack the nodes 'effect'" in str(caught[0].message)
    assert table["problem"].tolist() == ["", "count"] and np.isnan(table["p_gaps"][1])


def test_a_signed_link_rescales_as_its_compensator_does(events, model):
    model, params = bh.Hawkes(model.kernel, link="relu"), bh.Params([0.5, 0.2], [[-0.01, 0.0], [0.6, 0.0]])
    table = bh.goodness_of_fit(known(events, model, params), events, alpha=STRICT)
    clock = bh.compensator(events, model, params)[events.nodes == 1, 1]
    assert table["p_drift"][1] == pytest.approx(stats.kstest(clock / table["expected"][1], "uniform").pvalue)


def test_bad_input_is_refused(events, model):
    with pytest.raises(ValueError, match="nodes 'other'"):
        bh.goodness_of_fit(known(events, model, PARAMS), bh.Events([1.0, 2.0], ["other", "cause"]))
    with pytest.raises(TypeError, match="fit or sample"):
        bh.goodness_of_fit(model, events)
