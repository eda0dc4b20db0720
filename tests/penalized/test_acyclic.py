import itertools

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.penalized import acyclic

RING = np.array([[0.2, 0.1, 0.3], [0.5, 0.0, 0.15], [0.2, 0.4, 0.0]])


@pytest.fixture(scope="module")
def ring(model):
    return bh.simulate(model, bh.Params([0.15, 0.15, 0.15], RING), end=400)


def is_acyclic(weights):
    edges = (weights != 0) & ~np.eye(len(weights), dtype=bool)
    return not np.linalg.matrix_power(edges.astype(int), len(edges)).any()


@pytest.mark.parametrize("strength", [0.0, 10.0])
def test_it_is_the_best_of_all_orders(ring, model, strength):
    def objective(fit):
        return strength * fit.params.weights.sum() - fit.log_likelihood

    penalty = bh.penalties.Lasso(strength)
    masks = [np.greater_equal.outer(order, order) for order in itertools.permutations(range(3))]
    best = min(objective(bh.fit(ring, bh.Hawkes(model.kernel, mask=mask), penalty=penalty)) for mask in masks)
    fit = bh.fit(ring, model, penalty=penalty, acyclic=True)
    assert not is_acyclic(bh.fit(ring, model, penalty=penalty).params.weights)
    assert is_acyclic(fit.params.weights) and not fit.warnings
    assert objective(fit) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": bh.penalties.AdaptiveLasso(), "refit": True},
        {"penalty": bh.penalties.Lasso(), "select": "cv"},
        {"penalty": bh.penalties.PO()},
        {"prior": bh.priors.Horseshoe()},
    ],
    ids=str,
)
def test_it_combines_with_other_estimators(ring, model, options):
    assert not is_acyclic(bh.fit(ring, model, **options).params.weights)
    weights = bh.fit(ring, model, acyclic=True, **options).params.weights
    assert is_acyclic(weights) and np.count_nonzero(weights) >= 2


def test_a_search_cut_short_says_so_and_is_still_acyclic(ring, model, monkeypatch):
    monkeypatch.setattr(acyclic, "_BRANCHINGS", 1)
    with pytest.warns(bh.AccuracyWarning, match="too many cycles"):
        assert is_acyclic(bh.fit(ring, model, acyclic=True).params.weights)


def test_cycles_are_found_exactly_when_there_are_any():
    rng = np.random.default_rng(0)
    for _ in range(100):
        sizes = rng.random((6, 6)) * (rng.random((6, 6)) < 0.2)
        cycle = acyclic.find_cycle(sizes)
        assert bool(cycle) != is_acyclic(sizes)
        assert all(sizes[edge] > 0 for edge in cycle)
        assert sorted(target for target, _ in cycle) == sorted({source for _, source in cycle})
