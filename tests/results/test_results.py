import dataclasses

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.results.posterior import within_fdr


def test_the_edge_table_summarizes_the_draws(posterior):
    draws = posterior.to_arviz().posterior["weight"].sel(source="cause", target="effect").to_numpy()
    edge = posterior.edges(min_weight=0.6, level=0.8).query("source == 'cause' and target == 'effect'").iloc[0]
    expected = [draws.mean(), (draws > 0.6).mean(), (draws > 0.6).mean(), 0, *np.quantile(draws, [0.1, 0.9])]
    np.testing.assert_allclose(
        edge[["weight", "probability", "positive", "negative", "lower", "upper"]].astype(float), expected, rtol=1e-5
    )


def test_selection_at_a_false_discovery_rate():
    probability = np.array([0.8, 1.0, 0.0, 0.97, 0.8, 0.99])
    assert within_fdr(probability, 0.05).tolist() == [False, True, False, True, False, True]
    assert within_fdr(probability, 0.07).sum() == 3  # one of the tied pair would fit, but not both
    assert within_fdr(probability, 0.09).sum() == 5
    assert not within_fdr(np.array([0.6, 0.0]), 0.05).any()


def test_curves_follow_the_parameters(posterior, lasso):
    lags = np.array([0.1, 2.0])
    np.testing.assert_allclose(
        lasso.kernel_curve("cause", "effect", lags)["value"], lasso.params.weights[1, 0] * np.exp(-lags)
    )
    band = posterior.kernel_curve("cause", "effect", lags)
    np.testing.assert_allclose(band["upper"], posterior.edges()["upper"][2] * np.exp(-lags), rtol=1e-5)
    baseline = posterior.baseline_curve("effect", [5.0]).iloc[0]
    assert baseline["lower"] < baseline["value"] < baseline["upper"]
    assert baseline["value"] == pytest.approx(posterior.params.baseline[1], rel=1e-5)


def test_the_spectral_radius_is_that_of_the_weights(posterior):
    assert posterior.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(posterior.params.weights)).max())
    assert posterior.spectral_radii()[0] == pytest.approx(np.abs(np.linalg.eigvals(posterior.draw(0)[1].weights)).max())


def test_names_are_escaped_in_html(lasso):
    renamed = dataclasses.replace(lasso, _layout=dataclasses.replace(lasso._layout, names=("<b>x", "y")))
    assert "&lt;b&gt;x" in renamed._repr_html_()
    assert "<b>x" not in renamed._repr_html_()


def test_export_to_networkx(posterior):
    graph = posterior.to_networkx()
    assert list(graph.edges) == [("cause", "effect")]
    assert graph.edges["cause", "effect"]["probability"] == 1


def table(*selected):
    pairs = [(source, target) for target in "abc" for source in "abc"]
    return pd.DataFrame(pairs, columns=["source", "target"]).assign(selected=[pair in selected for pair in pairs])


@pytest.mark.parametrize(
    "truth",
    [
        [("a", "b"), ("b", "c")],
        pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]}),
        [[0, 0, 0], [0.3, 0, 0], [0, -0.2, 0]],
        bh.Params(np.ones(3), np.eye(3, k=-1)),
    ],
)
def test_comparison_with_the_truth(truth):
    one, two = table(("a", "b"), ("c", "a"), ("a", "a")), table(("a", "b"), ("b", "c"))[::-1]
    comparison = bh.compare_edges(one=one, two=two, truth=truth, self_edges=False)
    np.testing.assert_allclose(comparison.summary, [[2, 1, 0.5, 0.5, 0.5, 0.25], [2, 1, 1, 1, 1, 1]])
    assert comparison.overlap.loc["one", "two"] == 1
    assert comparison.edges["agree"].sum() == 4


def test_comparison_refuses_other_nodes(lasso):
    with pytest.raises(ValueError, match="other nodes"):
        bh.compare_edges(lasso=lasso, other=table())
