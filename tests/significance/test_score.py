import dataclasses

import numpy as np
import pytest
import scipy.stats

import bayes_hawkes as bh

pytestmark = pytest.mark.filterwarnings("error::bayes_hawkes.ConvergenceWarning")

CHAIN = 0.3 * np.eye(12, k=-1)


@pytest.fixture(scope="module")
def tests(events, model):
    return bh.score_test(events, model)


def within_error(hits, chance):
    """Whether independent trials with that chance give a count this far out once in a thousand runs."""
    return scipy.stats.binomtest(int(np.sum(hits)), np.size(hits), chance).pvalue > 1e-3


def replicate(model, params, seeds, **window):
    return [bh.score_test(bh.simulate(model, params, seed=s, **window), model).edges() for s in range(seeds)]


def column(tables, name):
    return np.array([table[name] for table in tables])


def test_finds_the_edge_in_its_direction(tests):
    table = tests.edges(fdr=0.01).set_index(["source", "target"])
    assert table.index[table["selected"]].tolist() == [("cause", "effect")]
    edge = table.loc["cause", "effect"]
    assert abs(edge["weight"] - 0.6) < 3.3 * edge["standard_error"]
    assert tests.converged and not tests.warnings and tests.joint is None
    assert "1 selected of 4" in repr(tests)


def test_matches_a_score_test_on_a_fine_grid(events, model):
    """With one candidate edge, the fit without it is a constant rate and all is in closed form."""
    only = dataclasses.replace(model, mask=[[False, True], [False, False]])
    edge = bh.score_test(events, only).edges().iloc[0]
    cause, effect = (events.times[events.nodes == node] for node in (0, 1))

    def feature(times):
        lags = times[:, None] - effect
        return np.where(lags > 0, np.exp(-np.abs(lags)), 0.0).sum(axis=1)

    grid, rate = feature(np.arange(0.005, 400, 0.01)), cause.size / 400
    score, information = (feature(cause) - grid.mean()).sum() / rate, 400 * grid.var() / rate
    assert edge["standard_error"] == pytest.approx(information**-0.5, rel=1e-3)
    assert edge["weight"] == pytest.approx(score / information, abs=0.02 * information**-0.5)
    # The skewness is about 0.1, which moves the statistic by a thirtieth of z³.
    assert edge["statistic"] == pytest.approx(score**2 / information, rel=0.1, abs=0.01)


@pytest.mark.slow
def test_size_power_and_coverage(model):
    tables = replicate(model, bh.Params(np.full(12, 0.2), CHAIN), 8, end=1000)
    truth, p_values = CHAIN.ravel(), column(tables, "p_value")
    covered = (column(tables, "lower") <= truth) & (truth <= column(tables, "upper"))
    assert within_error(p_values[:, truth == 0] < 0.05, 0.05)
    assert scipy.stats.kstest(p_values[:, truth == 0].ravel(), "uniform").pvalue > 1e-3
    assert within_error(covered[:, truth == 0], 0.95) and within_error(covered[:, truth > 0], 0.95)
    assert (p_values[:, truth > 0] < 0.05).all()
    # Estimates are not piled up at the linear link's bound.
    assert (column(tables, "weight")[:, truth == 0] < 0).mean() > 0.4


@pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")
@pytest.mark.slow
def test_selects_next_to_nothing_without_edges(model):
    tables = replicate(model, bh.Params(np.full(12, 0.2), 0 * CHAIN), 10, end=200)
    assert column(tables, "selected").any(axis=1).sum() <= scipy.stats.binom.isf(1e-3, 10, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "baseline", "weights"),
    [
        (bh.Hawkes(bh.kernels.BSpline(4.0, 4)), 0.2, CHAIN[:, :, None] * [0.3, 0.5, 0.2, 0.0]),
        (bh.Hawkes(bh.kernels.Exponential(1.0), link="exp"), -1.6, -2 * CHAIN),
        (bh.Hawkes(bh.kernels.Exponential(1.0), link="softplus"), -1.0, 2 * CHAIN),
        (bh.Hawkes(bh.kernels.Exponential(1.0), link="relu"), 0.4, -0.5 * CHAIN),
    ],
)
def test_size_of_other_models(model, baseline, weights):
    p_values = column(replicate(model, bh.Params(np.full(12, baseline), weights), 8, end=2000), "p_value")
    assert within_error(p_values[:, CHAIN.ravel() == 0] < 0.05, 0.05)
    found = p_values[:, CHAIN.ravel() > 0] < 0.05  # the least power, under the exp link, is 0.9
    assert found.mean() > 0.9 - 3 * np.sqrt(0.9 * 0.1 / found.size)


@pytest.mark.slow
def test_exp_link_agrees_with_maximum_likelihood(events, model):
    """With every edge in the fit, the one-step estimate is the MLE and the information is its curvature."""
    signed = dataclasses.replace(model, link="exp", mask=[[False, False], [True, False]])
    edge, best = bh.score_test(events, signed).edges().iloc[0], bh.fit(events, signed).params
    assert edge["weight"] == pytest.approx(best.weights[1, 0], abs=0.02 * edge["standard_error"])

    def height(baseline, weight):
        moved = bh.Params(best.baseline + np.array([0, baseline]), best.weights + np.array([[0, 0], [weight, 0]]))
        return bh.log_likelihood(events, signed, moved)

    steps = 0.01 * np.eye(2)
    bends = [[height(*a - b) + height(*b - a) - height(*a + b) - height(*-a - b) for a in steps] for b in steps]
    assert edge["standard_error"] == pytest.approx(np.linalg.inv(np.array(bends) / 4e-4)[1, 1] ** 0.5, rel=0.02)


def test_a_set_of_edges(events, model, tests):
    pairs = [("effect", "effect"), ("effect", "cause"), ("cause", "effect")]
    chosen = bh.score_test(events, model, edges=pairs)
    table, whole = (each.edges().set_index(["source", "target"]) for each in (chosen, tests))
    assert sorted(table.index) == sorted(pairs)
    np.testing.assert_allclose(table["p_value"], whole.loc[table.index, "p_value"])
    joint, errors = chosen.joint, table.loc[pairs, "standard_error"]
    assert joint.df == 3 and joint.p_value < 1e-6
    assert (np.abs(joint.weights - table.loc[pairs, "weight"]) < errors).all()
    assert joint.covariance[0, 1] == 0 and joint.covariance[0, 2] < 0
    assert joint.contains([0, 0, 0.6], level=0.999) and not joint.contains([0.6, 0, 0], level=0.999)
    with pytest.raises(ValueError, match="3 finite numbers"):
        joint.contains([0.0])

    single = bh.score_test(events, model, edges=pairs[-1:])
    assert single.joint.statistic == pytest.approx(single.edges()["statistic"].item())
    upper = single.edges()["upper"].item()
    assert single.joint.contains(upper - 1e-6) and not single.joint.contains(upper + 1e-6)


def test_unit_origin_and_order_do_not_matter(events, tests):
    moved = bh.Events(1000 * events.times + 5e4, 1 - events.nodes, start=5e4, end=45e4, names=[0, 1])
    other = bh.score_test(moved, bh.Hawkes(bh.kernels.Exponential(1e-3))).edges()[::-1]
    for name in ("statistic", "weight", "standard_error"):
        np.testing.assert_allclose(other[name], tests.edges()[name], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"precision": "float32"}, {"select": "cv"}])
def test_options_agree(events, model, tests, options):
    other, table = bh.score_test(events, model, **options).edges(), tests.edges()
    assert (np.abs(other["weight"] - table["weight"]) < 0.5 * table["standard_error"]).all()
    assert other["selected"].equals(table["selected"])


def test_silent_rare_and_duplicate_sources_are_flagged(events, model):
    cause, effect = (events.times[events.nodes == node] for node in (0, 1))
    lists = {"cause": cause, "twin": cause, "effect": effect, "rare": [100.0], "silent": []}
    with pytest.warns(bh.AccuracyWarning, match="too few events"):
        result = bh.score_test(bh.Events.from_lists(lists, start=0, end=400), model)
    table = result.edges().query("target == 'effect'").set_index("source")
    assert table["few_events"].tolist() == [True, True, False, True, True]
    unknown = table.loc[["cause", "twin", "silent"]]
    assert (unknown["p_value"] == 1).all() and (unknown["df"] == 0).all() and np.isinf(unknown["upper"]).all()
    assert not result.edges().isna().any().any()


def test_inhibition_under_the_linear_link_warns(model):
    params = bh.Params([0.5, 0.6], [[0, 0], [-0.8, 0]])
    events = bh.simulate(dataclasses.replace(model, link="relu"), params, end=400)
    with pytest.warns(bh.AccuracyWarning, match="clearly negative"):
        result = bh.score_test(events, model)
    assert result.edges()["upper"][2] < 0 <= result.params.weights.min()


def test_a_kernel_that_is_slow_for_the_record_warns(events):
    with pytest.warns(bh.AccuracyWarning, match="only 10 times as long"):
        bh.score_test(events, bh.Hawkes(bh.kernels.Exponential(0.05)))


def test_a_checkpoint_resumes(events, model, tests, tmp_path):
    bh.score_test(events, model, checkpoint=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.pickle")}
    assert bh.score_test(events, model, checkpoint=tmp_path).edges().equals(tests.edges())
    assert written and all(path.stat().st_mtime_ns == time for path, time in written.items())


@pytest.mark.slow
def test_marks_bases_trials_and_nuisance():
    model = bh.Hawkes(
        bh.kernels.BSpline(1.0, 2, degree=0), nuisance=bh.kernels.BSpline(8.0, 1, 0), marks=bh.marks.Linear()
    )
    weights = np.zeros((2, 2, 2, 2))
    weights[1, 0, 1] = 0.4
    params = bh.Params([0.5, 0.3], weights, [[0.0, 0.3], [0.0, 0.0]])
    events = bh.simulate(model, params, end=100, trials=10, marks=lambda rng: np.eye(2)[rng.integers(2)])
    result = bh.score_test(events, model)
    edges, marks = result.edges(fdr=0.001), result.edges(fdr=0.001, by_mark=True)
    assert (edges["df"] == 4).all() and (marks["df"] == 2).all()
    assert np.flatnonzero(edges["selected"]).tolist() == [2]
    assert np.flatnonzero(marks["selected"]).tolist() == [5]
    assert abs(marks["weight"][5] - 0.8) < 3.3 * marks["standard_error"][5]


def test_smallest_weight_is_tested_not_thresholded(tests):
    edge = tests.edges().iloc[2]
    near = tests.edges(min_weight=edge["weight"] - edge["standard_error"]).iloc[2]
    assert near["p_value"] == pytest.approx(scipy.stats.norm.sf(1)) and not near["selected"]
    assert tests.edges(min_weight=0.1)["selected"][2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": ("cause", "effect")}, "list of"),
        ({"edges": []}, "list of"),
        ({"edges": [("cause", "nobody")]}, "'nobody'"),
        ({"edges": [("cause", "cause")]}, "rules out"),
        ({"edges": [("cause", "effect")] * 2}, "twice"),
        ({"select": "aic"}, "select must be"),
    ],
)
def test_bad_arguments(events, options, message):
    with pytest.raises(ValueError, match=message):
        bh.score_test(events, bh.Hawkes(self_edges=False), **options)


@pytest.mark.parametrize("options", [{"fdr": 5}, {"level": 95}, {"correction": "x"}, {"min_weight": -1}])
def test_bad_table_options(tests, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tests.edges(**options)
