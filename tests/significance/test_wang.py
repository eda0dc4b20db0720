"""The paper's cross-validation, and its check on permuted events."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import LeastSquares
from bayes_hawkes.optimize.newton import Objective
from bayes_hawkes.optimize.proximal import Separable
from bayes_hawkes.significance.folds import STRENGTHS, Folds

pytestmark = pytest.mark.slow


def slow_lasso(x, y, strength):
    """With a free first column, and the others split into their positive and negative parts."""
    both = np.hstack([x, -x])
    price = strength * np.tile(np.arange(x.shape[1]) > 0, 2)

    def objective(z):
        miss = both @ z - y
        return miss @ miss / 2 + price @ z, both.T @ miss + price

    z = scipy.optimize.minimize(objective, 0 * price, jac=True, bounds=[(0, None)] * price.size, tol=1e-14).x
    return np.subtract(*np.split(z, 2))


def test_the_chosen_strength_predicts_the_future_best():
    rng = np.random.default_rng(0)
    rows = np.vstack([np.ones(200), rng.normal(size=(8, 200))])
    rows[2] += 0.8 * rows[1]
    rows[5] += 0.3 * rows[3] - 0.3 * rows[4]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    widths = rng.uniform(0.5, 1.5, 200)
    time, ends, ones, chosen = np.cumsum(widths) / widths.sum(), [0.4, 0.55, 0.7, 0.85, 2], np.ones(9), set()
    columns = Columns(n_nodes=8, n_baseline=1, n_nuisance=0, n_channels=1, n_basis=1)
    for column in (2, 5, 8):
        others = np.arange(9) != column
        x, y, errors = rows[others].T, rows[column], np.zeros(STRENGTHS.size)
        for end, later in itertools.pairwise(ends):
            past, future = time < end, (end <= time) & (time < later)
            fits = [slow_lasso(x[past], y[past], strength * end**0.5) for strength in STRENGTHS]
            errors += [np.sum((x[future] @ each - y[future]) ** 2) for each in fits]
        loss, term = LeastSquares(np.eye(9), 0 * ones, 1.0), Separable(np.ones((8, 1)), np.zeros((8, 1)))
        objective = Objective(loss, term, 0.0, 0 * ones, 0 * ones, others, ones, np.True_)
        with jax.enable_x64(True):
            best = float(Folds.of(rows, widths).best_strength(columns, objective, column))
        assert errors[best == STRENGTHS] == pytest.approx(errors.min(), rel=1e-3)
        chosen.add(best)
    assert len(chosen) > 1


@pytest.fixture(scope="module")
def chain(model):
    return bh.simulate(model, bh.Params(np.full(8, 0.2), 0.5 * np.eye(8, k=-1)), end=1000)


def test_cross_validating_both_lassos_finds_the_chain(chain, model):
    both, first = (bh.score_test(chain, model, select=select).edges() for select in ("wang", "cv"))
    true = np.eye(8, k=-1, dtype=bool).ravel()
    assert both["selected"][true].all() and (both["p_value"][~true] < 0.05).sum() <= stats.binom.isf(1e-3, 57, 0.05)
    assert not np.allclose(both["weight"], first["weight"])


def test_shuffled_events_have_no_edges(chain, model):
    p_values = np.concatenate([bh.score_test(chain.shuffled(seed=k), model).edges()["p_value"] for k in range(5)])
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
