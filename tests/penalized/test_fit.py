import numpy as np
import pytest
from scipy import optimize

import bayes_hawkes as bh
from bayes_hawkes.optimize import target as targets


def exponential_terms(events, node, decay):
    """Features at a node's events, and their integrals, by a double loop."""
    lags = events.times[events.nodes == node, None] - events.times
    filtered = np.where(lags > 0, decay * np.exp(-decay * np.abs(lags)), 0)
    sources = np.eye(events.n_nodes)[events.nodes]
    totals = (1 - np.exp(-decay * (events.end - events.times))) @ sources
    return np.column_stack([np.ones(len(lags)), filtered @ sources]), np.r_[events.end - events.start, totals]


@pytest.mark.parametrize("strength", [None, 25.0])
def test_the_optimality_conditions_hold(events, model, strength):
    fit = bh.fit(events, model, penalty=strength and bh.penalties.Lasso(strength))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(bh.log_likelihood(events, model, fit.params), rel=1e-12)
    for node in range(2):
        features, totals = exponential_terms(events, node, 1.0)
        point = np.r_[fit.params.baseline[node], fit.params.weights[node]]
        slope = (features / (features @ point)[:, None]).sum(axis=0) - totals - np.array([0, 1, 1]) * (strength or 0)
        np.testing.assert_allclose(slope[point > 0], 0, atol=1e-4)
        assert (slope[point == 0] < 0).all()
    assert strength is None or np.count_nonzero(fit.params.weights) == 1


def test_the_learned_decay_is_the_maximum_likelihood_one(events):
    def loss(log_values):
        decay, points = np.exp(log_values[0]), np.exp(log_values[1:]).reshape(2, 3)
        terms = [exponential_terms(events, node, decay) for node in range(2)]
        return sum(totals @ z - np.log(features @ z).sum() for (features, totals), z in zip(terms, points, strict=True))

    outside = optimize.minimize(loss, np.full(7, -1.0), method="BFGS")
    fit = bh.fit(events)
    assert fit.converged
    assert fit.log_likelihood >= -outside.fun - 1e-6
    assert fit.model.kernel.decay == pytest.approx(np.exp(outside.x[0]), rel=2e-3)


def test_the_lasso_path_starts_empty_and_picks_its_best_score(lasso):
    path = lasso.path.sel(target="effect")
    assert not path["weight"][0].any()
    assert path["weight"][1].any()
    assert path["chosen"] == path["score"].argmin("step")
    assert lasso.strength[1] == path["strength"][path["chosen"]]
    assert lasso.edges()["selected"].tolist() == [False, False, True, False]


def test_the_default_lasso_ignores_the_unit_and_the_order_of_nodes(events):
    plain = bh.fit(bh.Events(events.times, events.nodes), penalty=bh.penalties.Lasso())
    other = bh.fit(bh.Events(events.times * 1000 + 1.7e12, 1 - events.nodes), penalty=bh.penalties.Lasso())
    np.testing.assert_allclose(other.params.weights[::-1, ::-1], plain.params.weights, atol=1e-4)


def test_a_fit_that_does_not_converge_says_so(events, model, monkeypatch):
    solve = targets.Batch.solve
    monkeypatch.setattr(targets.Batch, "solve", lambda *given: [x._replace(converged=False) for x in solve(*given)])
    with pytest.warns(bh.ConvergenceWarning, match="'cause', 'effect'"):
        assert not bh.fit(events, model).converged
