import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known, rebuilt
from tests.reference import Case, awkward_events

pytestmark = pytest.mark.filterwarnings("ignore:The held-out log-likelihood rests")
EVENTS = awkward_events(np.random.default_rng(0))


def by_double_loop(case, params, trial, start, end):
    """Each node's log-likelihood over [start, end) of a trial."""
    inside = (EVENTS.trials == trial) & (EVENTS.elapsed >= start) & (EVENTS.elapsed < end)
    total = case.compensator(EVENTS, params, trial, start) - case.compensator(EVENTS, params, trial, end)
    for time, node in zip(EVENTS.elapsed[inside], EVENTS.nodes[inside], strict=True):
        total[node] += np.log(case.intensity(EVENTS, params, trial, time)[node])
    return total


def draws_of(case, count=2):
    return [case.params(np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("case", [Case(baseline="periodic"), Case(link="softplus"), Case("steps", "exp")], ids=str)
def test_blocks_match_the_double_loop(case):
    draws = draws_of(case)
    data = known(EVENTS, case.model, *draws).to_arviz(EVENTS, blocks=3)
    values = data["log_likelihood"]["events"]
    assert values.dims == ("chain", "draw", "block", "target")
    # The middle block spans both trials, and tied events open the last.
    pieces = [[(0, 0, 4)], [(0, 4, 6), (1, 0, 2)], [(1, 2, 6)]]
    expected = [sum(by_double_loop(case, draws[1], *piece) for piece in block) for block in pieces]
    np.testing.assert_allclose(values[0, 1], expected, atol=1e-4 if case.link == "softplus" else 1e-9)
    assert data["observed_data"]["events"].sum("block").values.tolist() == EVENTS.counts.tolist()


def test_trials_as_blocks_with_a_sampled_decay():
    draws, decays = draws_of(Case()), [0.4, 1.3]
    posterior = known(EVENTS, Case().model, *draws, decays=decays)
    values = posterior.to_arviz(EVENTS, blocks="trials")["log_likelihood"]["events"][0].to_numpy()
    np.testing.assert_allclose(values[1, 1], by_double_loop(Case(), draws[1], 1, 0, 6))
    totals = [bh.log_likelihood(EVENTS, *posterior.draw(k)) for k in range(2)]
    np.testing.assert_allclose(values.sum(axis=(1, 2)), totals)
    # The decay ties the targets together, so their product is averaged.
    assert bh.held_out_log_likelihood(posterior, None, EVENTS) == pytest.approx(logsumexp(totals, b=0.5))


def test_held_out_events_keep_their_history_and_their_clock():
    case, (train, test) = Case(baseline="periodic"), EVENTS.split(at=2.0)
    draws = draws_of(case, 3)
    each = np.array([sum(by_double_loop(case, params, trial, 2, 6) for trial in (0, 1)) for params in draws])
    fit, posterior = known(train, case.model, draws[0]), known(train, case.model, *draws)
    assert bh.held_out_log_likelihood(fit, train, test) == pytest.approx(each[0].sum())
    with pytest.warns(bh.AccuracyWarning, match="of 3 draws"):
        score = bh.held_out_log_likelihood(posterior, train, rebuilt(test, names=[2, 0, 1]))
    assert score == pytest.approx(logsumexp(each, axis=0, b=1 / 3).sum())


def test_held_out_trials_start_afresh():
    (train, test), (params,) = EVENTS.split(trials=[1]), draws_of(Case(), 1)
    score = bh.held_out_log_likelihood(known(train, Case().model, params), train, test)
    assert score == pytest.approx(by_double_loop(Case(), params, 1, 0, 6).sum())


def test_an_event_that_ends_the_history_is_not_scored(model):
    train, test = bh.Events([0.0, 1.0]), bh.Events([2.0], start=1, end=3)
    params = bh.Params([0.5], [[0.4]])
    whole = bh.log_likelihood(bh.Events([0.0, 1.0, 2.0], end=3), model, params)
    score = bh.held_out_log_likelihood(known(train, model, params), train, test)
    assert score == pytest.approx(whole - bh.log_likelihood(train, model, params))


def test_topics_are_matched_by_name():
    case = Case(marks="topics")
    named = rebuilt(EVENTS, marks={"a": EVENTS.marks[:, 0], "b": EVENTS.marks[:, 1]})
    swapped = rebuilt(EVENTS, marks={"b": EVENTS.marks[:, 1], "a": EVENTS.marks[:, 0]})
    fit = known(named, case.model, *draws_of(case, 1))
    assert bh.held_out_log_likelihood(fit, None, swapped) == pytest.approx(case.log_likelihood(named, fit.params))
    with pytest.raises(ValueError, match="same mark columns"):
        bh.held_out_log_likelihood(fit, None, EVENTS)


def test_impossible_events_and_bad_arguments_are_explained(events, model):
    train, test = events.split(fraction=0.5)
    with pytest.warns(bh.AccuracyWarning, match="'cause' have test events where"):
        deaf = known(train, model, bh.Params([0.0, 0.2], PARAMS.weights))
        assert bh.held_out_log_likelihood(deaf, train, test) == -np.inf
    with pytest.raises(ValueError, match="history ends at 400"):
        bh.held_out_log_likelihood(deaf, events, test)
    posterior = known(events, model, PARAMS, PARAMS)
    for arguments, message in [
        ((test, 5), "not the events"),
        ((events, "trials"), "several trials"),
        ((None, 5), "Pass them"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior.to_arviz(arguments[0], blocks=arguments[1])


@pytest.mark.parametrize("decays", [None, [0.4, 1.3]])
def test_fitted_intensity_averages_the_draws(decays):
    posterior, times = known(EVENTS, Case().model, *draws_of(Case()), decays=decays), [5.0, 2.0, 3.3]
    rates = np.array([bh.intensity(EVENTS, *posterior.draw(k), times, trial=1).ravel() for k in range(2)])
    table = bh.fitted_intensity(posterior, rebuilt(EVENTS, names=[2, 0, 1]), times, trial=1, level=0.5)
    assert table["node"].tolist() == [0, 1, 2] * 3 and table["time"].tolist()[2:4] == [5.0, 2.0]
    np.testing.assert_allclose(table["value"], rates.mean(axis=0))
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(rates, [0.25, 0.75], axis=0))


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
def test_arviz_prefers_the_model_with_the_edge(events, model, posterior):
    import arviz as az

    rates = np.random.default_rng(0).gamma(events.counts, 1 / 400, (400, 2))  # the Poisson model's posterior
    empty = known(events, model, *(bh.Params(rate, np.zeros((2, 2))) for rate in rates))
    data = {"empty": empty.to_arviz(events), "full": posterior.to_arviz(events)}
    assert az.compare(data).index.tolist() == ["full", "empty"]
    loo = az.loo(data["empty"], pointwise=True)
    assert float(loo.pareto_k.max()) < 0.7

    # Without a block, the Poisson model's posterior is again a gamma, so leaving it out has a closed form.
    counts, width = data["empty"]["observed_data"]["events"].to_numpy(), 400 / 50
    rest = events.counts - counts
    exact = gammaln(events.counts) - gammaln(rest) + rest * np.log(400 - width) - events.counts * np.log(400)
    # The estimate moves with the draws' mean log-likelihood, whose variance is parameters / 2 / draws.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact.sum(), abs=4 / np.sqrt(400))
