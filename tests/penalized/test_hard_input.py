import warnings

import numpy as np
import pytest

import bayes_hawkes as bh
from tests.penalized.conftest import rows_of

P = bh.penalties
ESTIMATORS = [
    {},
    {"loss": "least_squares"},
    {"penalty": P.AdaptiveLasso(), "refit": True, "standard_errors": True},
    {"penalty": P.GroupLasso(), "loss": "least_squares", "select": "cv"},
    {"penalty": P.ElasticNet(), "select": "cv"},
    {"penalty": P.Ridge()},
    {"penalty": P.Nuclear()},
    {"penalty": P.Nuclear(0.1), "loss": "least_squares"},
    {"penalty": P.PO()},
    {"penalty": P.Lasso(1.0), "solver": "ipalm", "loss": "least_squares"},
    {"prior": bh.priors.Horseshoe(), "acyclic": True},
]


def hard_events(chain):
    first, second = chain.times[chain.nodes == 0], chain.times[chain.nodes == 1]
    return {
        "silent": bh.Events.from_lists([first, second, []], start=0, end=500),
        "collinear": bh.Events.from_lists([first, second, first], start=0, end=500),
        "few": bh.Events([0.0, 0.1, 0.3, 7.0, 7.05], [0, 1, 1, 0, 2]),
    }


def assert_finite_and_honest(events, model, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bh.fit(events, model, **options)
    assert {each.category for each in caught} <= {bh.AccuracyWarning, bh.ConvergenceWarning}
    assert np.isfinite(rows_of(fit)).all() and not np.isnan(fit.log_likelihood)
    assert fit.converged != any(each.category is bh.ConvergenceWarning for each in caught)
    silent = events.counts == 0
    assert not fit.params.weights[silent].any() and not fit.params.weights[:, silent].any()
    return fit


@pytest.mark.parametrize("name", ["silent", "collinear", "few"])
@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_hard_events_converge_to_finite_answers(chain, model, name, options):
    assert assert_finite_and_honest(hard_events(chain)[name], model, options).converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["silent", "collinear", "few"])
@pytest.mark.parametrize(
    "model",
    [bh.presets.goda(), bh.presets.gao(), bh.presets.cai(2.0, 4, 4), bh.Hawkes(link="relu")],
    ids=["goda", "gao", "cai", "relu"],
)
def test_hard_events_under_other_models(chain, model, name):
    for options in [*ESTIMATORS, {"solver": bh.PALM(iterations=200)}]:
        if model.link != "exp" or "loss" not in options:
            assert_finite_and_honest(hard_events(chain)[name], model, options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": bh.priors.SpikeSlab()}, "point mass"),
        ({"prior": P.Lasso()}, "penalty="),
        ({"penalty": bh.priors.Laplace()}, "prior="),
        ({"prior": bh.priors.Laplace(), "penalty": P.Lasso()}, "prior alone"),
        ({"prior": bh.priors.Normal(baseline_scale=1.0)}, "flat prior"),
        ({"penalty": P.Lasso(), "standard_errors": True}, "refit=True"),
        ({"penalty": P.Nuclear(), "acyclic": True}, "Use Lasso"),
        ({"penalty": P.Nuclear(), "solver": "palm"}, "solver='auto'"),
        ({"penalty": P.Lasso([1.0, 2.0])}, "one per target"),
        ({"penalty": P.PO(), "path": [0.5]}, "path needs"),
        ({"solver": "bfgs"}, "'aa-ipalm'"),
        ({"select": "aic"}, "'ebic'"),
        ({"solver": bh.PALM(bounds={"exponent": (1, 2)})}, "learns decay"),
        ({"solver": bh.PALM(bounds={"decay": (1e7, 1e8)})}, "unit of time"),
        ({"solver": bh.PALM(bounds={"decay": (1, 2)}, start={"decay": 3})}, "between 1 and 2"),
        ({"model": bh.presets.gao(), "loss": "least_squares"}, "link='exp'"),
    ],
)
def test_impossible_fits_are_refused(chain, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        bh.fit(chain, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda chain, fit: P.PO(q=1.5), "at most 1"),
        (lambda chain, fit: P.PO(gamma=0), "above q - 1"),
        (lambda chain, fit: P.PO(a=1), "between 0 and"),
        (lambda chain, fit: P.Nuclear([1.0, 2.0]), "share"),
        (lambda chain, fit: bh.PALM(momentum=1), "momentum"),
        (lambda chain, fit: bh.PALM(bounds={"decay": (2, 1)}), "increasing"),
        (lambda chain, fit: bh.fit(chain, penalty=P.PO(first=fit)), "other nodes"),
        (lambda chain, fit: bh.choose_window(chain, fit.model), "must be a Window"),
        (lambda chain, fit: bh.choose_basis_sizes(chain, fit.model, kernel=[4]), "no size"),
        (lambda chain, fit: bh.choose_basis_sizes(chain, bh.presets.cai(1.0), kernel=4), "must list"),
    ],
)
def test_bad_settings_are_refused(chain, lasso, make, words):
    with pytest.raises(ValueError, match=words):
        make(chain, lasso)
