import numpy as np
import pytest
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.predictive.checks import prior_draws
from bayes_hawkes.predictive.statistics import DEFAULTS
from tests.predictive.helpers import PARAMS, known


def test_the_default_statistics_match_their_definitions(model):
    events = bh.simulate(model, PARAMS, end=50, trials=3)
    clock = events.times + 50 * events.trials
    coarse, fine = (
        np.array([np.histogram(clock[events.nodes == node], bins, (0, 150))[0] for node in (0, 1)])
        for bins in (20, len(events) // 2)
    )
    gaps = np.concatenate([np.diff(events.times[(events.nodes == 1) & (events.trials == k)]) for k in range(3)])
    expected = [
        events.counts[1],
        stats.variation(gaps),
        coarse[1].var(ddof=1) / coarse[1].mean(),
        np.corrcoef(fine)[0, 1],
    ]
    np.testing.assert_allclose([function(events)[1] for function in DEFAULTS.values()], expected)


def test_a_missing_edge_shows_in_the_coupling(events, model):
    empty = bh.Params(events.counts / 400, np.zeros((2, 2)))
    right, wrong = (
        bh.posterior_predictive_check(known(events, model, params), events).set_index("statistic")["p_value"]
        for params in (PARAMS, empty)
    )
    least = 2 / 201
    assert (wrong["coupling"] == least).all() and (wrong["count"] > 0.5).all() and (right > least).all()


def test_statistics_of_ones_own(events, model):
    result = known(events, model, PARAMS)
    table = bh.posterior_predictive_check(result, events, statistics={"total": len}, draws=5)
    assert table[["statistic", "node", "observed"]].to_numpy().tolist() == [["total", None, len(events)]]
    with pytest.raises(ValueError, match="'times' has shape"):
        bh.posterior_predictive_check(result, events, statistics={"times": lambda events: events.times})
    with pytest.raises(TypeError, match="named functions"):
        bh.posterior_predictive_check(result, events, statistics=len)


@pytest.mark.parametrize(("link", "slab"), [("linear", stats.halfnorm), ("relu", stats.norm)])
def test_prior_draws_have_the_stated_distribution(events, model, link, slab):
    problem = Problem(events, bh.Hawkes(model.kernel, link=link, mask=[[True, False], [True, True]]))
    prior = bh.priors.SpikeSlab(0.3, 0.2, baseline_scale=2.0)
    draws = np.array([each for _, each in prior_draws(problem, prior, 1000, np.random.default_rng(0))])
    edge = draws[:, 1, 1]
    assert not draws[:, 0, 2].any() and stats.binomtest(np.count_nonzero(edge), 1000, 0.3).pvalue > 1e-3
    assert stats.kstest(edge[edge != 0], slab(scale=0.2).cdf).pvalue > 1e-3
    assert stats.kstest(draws[:, 0, 0], slab(scale=2.0).cdf).pvalue > 1e-3


def test_an_explosive_prior_is_reported(events, model):
    with pytest.warns(bh.AccuracyWarning, match="exploded"):
        table = bh.prior_predictive_check(events, model, prior=bh.priors.Normal(2.0), draws=20)
    assert table["exploded"].min() > 0.5 and table["exploded"].equals(table["unstable"])


def test_thinning_gives_up_on_an_explosion_as_soon_as_it_shows(events, model):
    marks, signed = [], bh.Hawkes(model.kernel, link="relu", mask=[[True, False], [False, False]])
    prior = bh.priors.SpikeSlab(0.999, 3.0, concentration=20)  # about half of the draws are 3, and the rest -3
    with pytest.warns(bh.AccuracyWarning, match="exploded"):
        table = bh.prior_predictive_check(
            events, signed, prior=prior, draws=6, fraction=0.1, marks=lambda rng: marks.append(0) or 0
        )
    assert table["observed"][:2].tolist() == events.split(at=40)[0].counts.tolist()
    assert table["exploded"][0] <= table["unstable"][0] and len(marks) < 10_000


def test_a_long_recording_is_checked_on_a_stretch(events, model, monkeypatch):
    monkeypatch.setattr("bayes_hawkes.predictive.checks._MOST_BRANCHED", len(events))
    options = {"prior": bh.priors.Normal(1e-6, baseline_scale=1.0), "statistics": {"length": lambda own: own.end}}
    with pytest.warns(bh.AccuracyWarning, match="first 25% of the time"):
        row = bh.prior_predictive_check(events, model, draws=4, **options).iloc[0]
    assert (row["fraction"], row["observed"], row["lower"], row["upper"]) == (0.25, 100, 100, 100)
    with pytest.raises(ValueError, match="fraction"):
        bh.prior_predictive_check(events, model, fraction=2)


@pytest.mark.parametrize("own", [None, bh.presets.goda(), pytest.param("auto", marks=pytest.mark.slow)], ids=repr)
def test_the_prior_check_takes_a_model_that_is_still_open(events, own):
    table = bh.prior_predictive_check(events, own, prior=bh.priors.Normal(0.02), draws=10, statistics={"all": len})
    assert table["exploded"].item() == 0 < table["lower"].item() < table["upper"].item()
