import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import bayes_hawkes as bh


def family_tree(weights, end, rng):
    """A linear process with decay 1 and baselines of 0.3, and each event's true parent."""
    size = len(weights)
    nodes = np.repeat(np.arange(size), rng.poisson(0.3 * end, size))
    times, parents, first = rng.uniform(0, end, nodes.size), np.full(nodes.size, -1), 0
    while first < nodes.size:
        parent, node = np.divmod(
            np.repeat(np.arange(size * (nodes.size - first)), rng.poisson(weights.T[nodes[first:]]).ravel()), size
        )
        born, parent, first = times[first + parent] + rng.exponential(size=parent.size), first + parent, nodes.size
        times, nodes, parents = (
            np.append(old, new[born < end]) for old, new in ((times, born), (nodes, node), (parents, parent))
        )
    order = np.argsort(times)
    return bh.Events(times, nodes, start=0, end=end), np.where(parents < 0, -1, np.argsort(order)[parents])[order]


def test_chances_are_calibrated_against_the_true_parents(model):
    events, parents = family_tree(np.array([[0.2, 0.0], [0.7, 0.3]]), 20_000, np.random.default_rng(0))
    causes = bh.attribute(bh.fit(events, model), events)
    for chance, right in (
        (causes["background"], parents < 0),
        (causes["parent_probability"], causes["parent"] == parents),
    ):
        bins = pd.DataFrame({"off": right - chance, "variance": chance * (1 - chance)}).groupby(chance.round(1)).sum()
        assert (bins["off"].abs() < 4 * np.sqrt(bins["variance"]) + 1).all()
    children = causes.query("parent >= 0")
    assert (causes["cascade"][children["parent"]].to_numpy() == children["cascade"]).all()


def test_a_roots_probability_is_calibrated(model):
    events, parents = family_tree(np.array([[0.2, 0.0], [0.7, 0.3]]), 20_000, np.random.default_rng(1))
    found = bh.incidents(bh.fit(events, model), events)
    chance, right = found["probability"], parents[found.index] < 0
    bins = pd.DataFrame({"off": right - chance, "variance": chance * (1 - chance)}).groupby(chance.round(1)).sum()
    assert (bins["off"].abs() < 4 * np.sqrt(bins["variance"]) + 1).all()
    assert found["size"].sum() == len(events)


def test_incidents_keep_the_trial_and_the_dates(posterior):
    dates = pd.Timestamp("2024-03-01 09:00", tz="Europe/Paris") + pd.to_timedelta([0, 0.1, 0.35, 60, 0.2], "s")
    events = bh.Events(dates, ["cause", "effect", "effect", "effect", "effect"], trials=[*"aaaab"])
    found, causes = bh.incidents(posterior, events), bh.attribute(posterior, events)
    assert (causes["time"].tolist(), causes["trial"].tolist()) == (dates.tolist(), [*"aaaab"])
    assert str(found["time"].dt.tz) == "Europe/Paris"
    assert found.drop(columns="probability").values.tolist() == [
        [dates[0], "cause", "a", 3, pd.Timedelta("350ms"), ("cause", "effect")],
        [dates[3], "effect", "a", 1, pd.Timedelta(0), ("effect",)],
        [dates[4], "effect", "b", 1, pd.Timedelta(0), ("effect",)],
    ]
    drawn = bh.plots.cascade(causes).lines[0].get_xdata()
    np.testing.assert_allclose(drawn, date2num(dates[:3]), rtol=0, atol=1e-9)


def test_the_child_of_an_event_in_the_history_is_an_unlikely_root(posterior):
    history, events = bh.Events([1.0, 1.1], ["cause", "effect"], start=0, end=2).split(at=1.05)
    assert bh.incidents(posterior, events, history)["probability"].item() < 0.5


def test_it_agrees_with_all_pairs_under_a_delayed_kernel_with_marks_and_sites():
    model = bh.Hawkes(bh.kernels.BSpline(3.0, 4), marks=bh.marks.Exponential(1.0, 0.0))
    rng = np.random.default_rng(0)
    truth = bh.Params([0.3, 0.3], rng.uniform(0, 0.2, (2, 2, 2, 4)) * [0, 0, 0.6, 0.1])
    events = bh.simulate(model, truth, end=60, trials=2, neighbours="all", marks=lambda rng: rng.random())
    fit = bh.fit(events, model)
    lags, hop = events.times[:, None] - events.times, 1 * (events.trials[:, None] != events.trials)
    shapes = fit.model.kernel.values(lags.ravel()).reshape(*lags.shape, 4) * (lags > 0)[..., None]
    rates = (shapes * fit.params.weights[events.nodes[:, None], events.nodes, hop]).sum(axis=2) * np.exp(events.marks.T)
    chances = np.column_stack([fit.params.baseline[events.nodes], rates])
    chances /= chances.sum(axis=1, keepdims=True)
    causes = bh.attribute(fit, events)
    np.testing.assert_allclose(
        causes[["background", "parent_probability"]].T, [chances[:, 0], chances.max(axis=1)], atol=1e-9
    )
    assert (causes["parent"] == chances.argmax(axis=1) - 1).all()


def test_rows_follow_the_users_events_whatever_the_order_of_nodes(posterior):
    events = bh.Events(
        [1.0, 1.1, 1.1, 9.0], ["cause", "cause", "effect", "effect"], names=["effect", "cause"], given="first"
    )
    causes = bh.attribute(posterior, events)
    assert causes["node"].tolist() == ["cause", "effect", "cause", "effect"]
    assert causes["parent"].tolist() == [-1, 0, -1, -1]
    assert causes["background"].isna().tolist() == [True, False, False, False]


def test_total_influence_is_the_sum_over_paths(lasso, posterior):
    direct = lasso.params.weights
    total = sum(np.linalg.matrix_power(direct, power) for power in range(1, 60))
    np.testing.assert_allclose(bh.influence(lasso)[["direct", "total"]].T, [direct.ravel(), total.ravel()], atol=1e-9)
    row = bh.influence(posterior).iloc[2]
    assert row["total_lower"] < 0.6 < row["total_upper"]


def test_a_signed_link_is_refused(events, model):
    with pytest.raises(ValueError, match="no one cause"):
        bh.attribute(bh.fit(events, bh.Hawkes(model.kernel, link="relu")), events)
