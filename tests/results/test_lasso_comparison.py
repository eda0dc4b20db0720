import dataclasses

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.comparisons.curves import precision_recall
from bayes_hawkes.comparisons.disagreements import disagreements
from tests.predictive.helpers import known

TRUTH = [("cause", "effect")]
COUNTS = ["both", "posterior_only", "lasso_only", "agree"]


@pytest.fixture(scope="module")
def comparison(posterior, events):
    return bh.compare_lasso(posterior, events, truth=TRUTH)


def counted(posterior, lasso):
    ours, theirs = posterior["selected"], lasso["selected"]
    return [(ours & theirs).sum(), (ours & ~theirs).sum(), (~ours & theirs).sum(), (ours == theirs).sum()]


def test_it_is_the_plain_lasso_with_the_same_model(comparison, posterior, lasso):
    assert comparison.lasso.model == posterior.model
    np.testing.assert_allclose(comparison.edges["lasso_weight"], lasso.edges()["weight"], atol=1e-3)
    assert comparison.summary["f1"].tolist() == [1, 1]
    assert comparison.terms == "Both have the same model, and take any weight but zero for an edge."


def test_the_path_is_what_separate_fits_select(comparison, posterior, events, model):
    path = comparison.path.set_index("strength")
    assert path.loc[1.0].tolist() == counted(posterior.edges(), comparison.lasso.edges())
    assert path.iloc[0].tolist() == [0, 1, 0, 3]
    for factor, row in path.drop_duplicates().iterrows():
        strength = factor * comparison.lasso.strength
        alone = bh.fit(events, model, penalty=bh.penalties.Lasso(strength), precision="float32")
        assert row.tolist() == counted(posterior.edges(), alone.edges())
    assert path["lasso_only"].iloc[-1] > 0


def test_each_threshold_is_that_of_the_edge_tables(comparison, posterior):
    for least, row in comparison.thresholds.set_index("min_weight").iterrows():
        assert row.tolist() == counted(*(each.edges(min_weight=least) for each in (posterior, comparison.lasso)))
    assert comparison.thresholds[COUNTS].iloc[-1].tolist() == [0, 0, 0, 4]


def test_a_continuous_priors_least_weight_holds_for_the_lasso_too(posterior, events, model):
    faint = known(events, model, bh.Params([0.5, 0.2], [[0.0, 0.01], [0.6, 0.0]]))
    continuous = dataclasses.replace(posterior, _exact_zeros=False)
    assert bh.compare_lasso(continuous, events, lasso=faint).summary["selected"].tolist() == [1, 1]
    unequal = bh.compare_lasso(posterior, events, lasso=faint)
    assert unequal.disagreements[["source", "target", "selected_by"]].values.tolist() == [["effect", "cause", "lasso"]]
    assert unequal.path is None


def test_min_z_is_the_same_weight_for_both(posterior, lasso, events):
    weight = lasso.params.weights[1, 0]
    assert weight < posterior.params.weights[1, 0]
    model = dataclasses.replace(posterior.model, min_z=3)
    own = dataclasses.replace(lasso, model=model, path=None, _floors=np.full((2, 3), 0.01))
    for floor, count in [(0.99 * weight, 1), (1.01 * weight, 0)]:
        floored = dataclasses.replace(posterior, model=model, _floors=np.full((2, 3), floor))
        found = bh.compare_lasso(floored, events, lasso=own)
        assert found.summary.loc["lasso", "selected"] == found.lasso.edges()["selected"].sum() == count


def test_shrinkage_is_named_with_the_strength_that_undoes_it(posterior, events, model):
    strong = bh.fit(events, model, penalty=bh.penalties.Lasso(), path=[0.5], precision="float32")
    assert 0 < strong.params.weights[1, 0] < 0.4
    found = bh.compare_lasso(posterior, events, lasso=strong, min_weight=0.4)
    (row,) = found.disagreements.itertuples()
    assert (row.source, row.target, row.selected_by, row.reason) == ("cause", "effect", "posterior", "shrinkage")
    weaker = bh.penalties.Lasso(0.89 * row.strength * strong.strength)  # the path is good to half a step
    assert bh.fit(events, model, penalty=weaker, precision="float32").params.weights[1, 0] > 0.4


@pytest.mark.parametrize("copied", [True, False])
def test_a_rival_is_named_only_if_it_is_a_near_copy(events, model, copied):
    cause, effect = (events.times[events.nodes == node] for node in (0, 1))
    other = (cause + (0.01 if copied else 100)) % 400
    three = bh.Events.from_lists({"cause": cause, "effect": effect, "other": other}, start=0, end=400)
    ours, theirs = (bh.Params([0.5, 0.2, 0.5], np.outer([0, 0.6, 0], source)) for source in ([1, 0, 0], [0, 0, 1]))
    posterior = known(three, model, ours, ours)
    edges = bh.compare_edges(posterior=posterior, lasso=known(three, model, theirs)).edges
    table = disagreements(posterior, three, edges, None).set_index("source")
    assert table["reason"].tolist() == ["near-copy" if copied else "unexplained"] * 2
    assert table["rival"].to_dict() == ({"cause": "other", "other": "cause"} if copied else dict.fromkeys(table.index))


def test_precision_and_recall_by_hand():
    edges = pd.DataFrame({"posterior_probability": [0.9, 0.4, 0.9, 0.0], "truth": [True, True, False, False]})
    steps = pd.DataFrame({2.0: [False] * 4, 1.0: [False, True, False, False], 0.5: [False, True, False, True]})
    curves = precision_recall(edges, steps)
    assert curves["method"].tolist() == ["posterior"] * 3 + ["lasso"] * 2
    expected = [[0.9, 1 / 2, 1 / 2], [0.4, 2 / 3, 1], [0, 1 / 2, 1], [1, 1, 1 / 2], [0.5, 1 / 2, 1 / 2]]
    np.testing.assert_allclose(curves[["cut", "precision", "recall"]], expected)


def test_held_out_scores_follow_the_names(posterior, events, model, tmp_path):
    later = bh.simulate(model, posterior.params, end=400, names=events.names, seed=1)
    test = bh.Events.from_frame(later.to_frame().assign(time=later.times + 400), start=400, end=800)
    turned = bh.Events.from_frame(events.to_frame(), names=events.names[::-1], start=0, end=400)
    lasso = bh.fit(turned, bh.Hawkes(bh.kernels.Exponential(2.0)), penalty=bh.penalties.Lasso(), precision="float32")
    found = bh.compare_lasso(posterior, events, lasso=lasso, test=test)
    for name, result in {"posterior": posterior, "lasso": lasso}.items():
        by_node = bh.held_out_log_likelihood(result, events, test, by="node")
        assert found.held_out[name].to_dict() == pytest.approx(by_node.to_dict())
        assert found.summary.loc[name, "held_out"] == pytest.approx(by_node.sum())
    assert found.path.set_index("strength").loc[1.0, "both"] == 1
    assert "another model" in found.terms
    bh.report(posterior, events, tmp_path / "page.html", lasso=found)
    assert "held-out events" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_mask_does_not_reorder_the_truth(events, model):
    params = bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]])
    masked = bh.Hawkes(model.kernel, mask=params.weights > 0)
    found = bh.compare_lasso(known(events, masked, params, params), events, truth=params.weights)
    assert found.summary["f1"].tolist() == [1, 1]


def test_the_figure_draws_the_tables(comparison):
    path, _, accuracy = bh.plots.agreement(comparison).axes
    both = next(line for line in path.lines if line.get_label() == "both")
    np.testing.assert_array_equal(both.get_xydata(), comparison.path[["strength", "both"]])
    own = comparison.precision_recall.query("method == 'posterior'")
    np.testing.assert_array_equal(accuracy.lines[0].get_xydata(), own[["recall", "precision"]])


def test_what_cannot_be_compared_is_refused(posterior, lasso, events):
    with pytest.raises(ValueError, match="not the events"):
        bh.compare_lasso(posterior, events.split(fraction=0.5)[0])
    with pytest.raises(ValueError, match="history ends"):
        bh.compare_lasso(posterior, events, test=events.split(fraction=0.5)[1])
    with pytest.raises(TypeError, match="sample"):
        bh.compare_lasso(lasso, events)


@pytest.mark.slow
def test_the_lasso_sees_the_times_that_auto_saw(model):
    exact = bh.simulate(model, bh.Params([0.5, 0.2], [[0, 0], [0.6, 0]]), end=1500)
    rounded = bh.Events(np.floor(5 * exact.times) / 5, exact.nodes, start=0, end=1500)
    posterior = bh.sample(rounded, "auto")
    assert [each.kind for each in posterior.findings] == ["clock"]
    direct = bh.fit(rounded, "auto", penalty=bh.penalties.Lasso(), precision="float32")
    np.testing.assert_allclose(bh.compare_lasso(posterior, rounded).lasso.params.weights, direct.params.weights, 1e-4)
