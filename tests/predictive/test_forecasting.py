import pickle

import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known, rebuilt

pytestmark = pytest.mark.filterwarnings("error::bayes_hawkes.AccuracyWarning")
BURST = bh.Events(np.linspace(9, 10, 20), ["cause"] * 20, names=["effect", "cause"], start=0, end=10)


@pytest.mark.parametrize("link", ["linear", "relu"])
def test_expected_counts_match_the_closed_form(events, model, link):
    result = known(events, bh.Hawkes(model.kernel, link=link), PARAMS)
    prediction = bh.forecast(result, BURST, 2.0, draws=400)
    table, ahead = prediction.counts(steps=2), np.array([1.0, 2.0])
    pending, reached = np.exp(BURST.times - 10).sum(), 1 - np.exp(-ahead)
    expected = np.r_[0.5 * ahead, 0.2 * ahead + 0.6 * (pending * reached + 0.5 * (ahead - reached))]
    assert table["node"].tolist() == ["cause", "cause", "effect", "effect"]
    # A count's variance is at most 1.6 times its mean here.
    assert (np.abs(table["expected"] - expected) < 4 * np.sqrt(1.6 * expected / 400)).all()
    assert prediction.counts(total=True)["expected"].item() == pytest.approx(table["expected"][[1, 3]].sum())
    assert "without its parameters' uncertainty" in repr(pickle.loads(pickle.dumps(prediction)))


def test_intervals_carry_the_posterior(events, model):
    rates = stats.gamma(4, scale=1 / 4).ppf((np.arange(600) + 0.5) / 600)
    posterior = known(events, model, *(bh.Params([rate, 0.0], np.zeros((2, 2))) for rate in rates))
    row = bh.forecast(posterior, events, 100.0, draws=600).counts(level=0.8).iloc[0]
    exact = stats.nbinom(4, 4 / 104)  # a Poisson count with a gamma rate
    np.testing.assert_allclose(exact.cdf([row["lower"], row["upper"]]), [0.1, 0.9], atol=4 * np.sqrt(0.09 / 600))


def test_each_future_has_the_decay_of_its_draw(events, model):
    params = bh.Params([0.0, 0.0], [[0.0, 0.0], [5.0, 0.0]])
    posterior = known(events, model, params, params, decays=[1.0, 1e3])
    slow, fast = bh.forecast(posterior, rebuilt(BURST, end=10.1), 5.0, draws=2).futures
    assert len(slow) > 20 and len(fast) == 0


def test_each_trial_continues_from_its_own_end(model):
    events = bh.Events([1.0, 22.0], trials=["a", "b"], start=[0, 20], end=[5, 23])
    future = bh.forecast(known(events, model, bh.Params([9.0], [[0.0]])), events, 2.0, draws=1).futures[0]
    assert (future.trial_names, future.start.tolist(), future.end.tolist()) == (("a", "b"), [5, 23], [7, 25])


@pytest.mark.parametrize("link", ["linear", "relu"])
def test_marks_are_resampled_by_node_unless_given(events, model, link):
    events = rebuilt(events, marks=events.nodes + np.arange(len(events)) % 2 / 4)
    result = known(events, bh.Hawkes(model.kernel, link=link, marks=bh.marks.Linear()), PARAMS)
    future = bh.forecast(result, events, 200.0, draws=1).futures[0]
    assert [set(future.marks[future.nodes == node, 0]) for node in (0, 1)] == [{0, 0.25}, {1, 1.25}]
    assert set(bh.forecast(result, events, 50.0, draws=1, marks=lambda rng: 2).futures[0].marks[:, 0]) == {2}
    with pytest.raises(ValueError, match="returns 2 numbers"):
        bh.forecast(result, events, 5.0, marks=lambda rng: [1, 2])


def test_explosions_widen_the_intervals_and_are_never_dropped(events, model):
    explosive = bh.Params([0.5, 0.2], [[3.0, 0.0], [0.6, 0.0]])
    with pytest.warns(bh.AccuracyWarning) as caught:
        prediction = bh.forecast(known(events, model, explosive, *[PARAMS] * 9), events, 30.0, draws=50)
    assert "in 10% of the draws" in str(caught[0].message) and "5 of 50 futures" in str(caught[1].message)
    table = prediction.counts()
    assert (prediction.exploded, len(prediction.futures)) == (5, 45)
    assert table["expected"].isna().all() and np.isinf(table["upper"]).all()
    assert np.isfinite(prediction.counts(level=0.5)[["median", "upper"]]).all(axis=None)
    with pytest.raises(RuntimeError, match=r"explosive \(spectral radius 3.00\)"):
        bh.forecast(known(events, model, explosive), events, 30.0)


def test_a_baseline_that_ends_with_the_history_warns(events, model):
    params = bh.Params(np.full((2, 4), 0.3), PARAMS.weights)
    with pytest.warns(bh.AccuracyWarning, match="held at its last value"):
        bh.forecast(known(events, bh.Hawkes(model.kernel, bh.baselines.BSpline(4)), params), events, 5, draws=1)
    cycle = known(events, bh.Hawkes(model.kernel, bh.baselines.Periodic(7, 4)), params)
    assert bh.forecast(cycle, events, 5, draws=1).warnings == ()


def test_names_are_escaped_in_html(model):
    events = bh.Events([0.0, 1.0], ["<b>"] * 2)
    page = bh.forecast(known(events, model, bh.Params([1.0], [[0.0]])), events, 1, draws=2)._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page


@pytest.mark.parametrize("horizon", [0, -1, np.nan, np.inf, None, [1, 2], "soon"])
def test_a_bad_horizon_is_refused(events, model, horizon):
    with pytest.raises(ValueError, match="horizon"):
        bh.forecast(known(events, model, PARAMS), events, horizon)
