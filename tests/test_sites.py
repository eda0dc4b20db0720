"""Trials that are sites on a graph."""

import dataclasses

import networkx
import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh

PATH = [(0, 1), (1, 2), (2, 3)]
APART = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
KERNEL = bh.kernels.Exponential(2.0)


def chain_weights():
    """a drives b at its own site, and b drives c at the neighbours."""
    weights = np.zeros((3, 3, 2))
    weights[1, 0, 0], weights[2, 1, 1] = 0.5, 0.3
    return bh.Params([0.3, 0.1, 0.1], weights)


@pytest.fixture(scope="module")
def sites():
    return bh.simulate(bh.Hawkes(KERNEL), chain_weights(), end=1500, trials=4, neighbours=PATH, names=list("abc"))


@pytest.mark.parametrize(
    ("neighbours", "link", "observed"),
    [(PATH, "linear", None), ("all", "linear", None), ("all", "softplus", None), (PATH, "linear", [(0, 4), (6, 10)])],
)
def test_the_likelihood_is_that_of_one_network_with_a_node_for_each_site(neighbours, link, observed):
    rng, hops = np.random.default_rng(0), 1 if neighbours == "all" else 2
    times, nodes, trials = rng.uniform(0, 10, 80), rng.integers(2, size=80), rng.integers(4, size=80)
    weights, window = rng.uniform(0, 0.2, (2, 2, hops + 1)), {"start": 0, "end": 10, "observed": observed}
    events = bh.Events(times, nodes, trials=trials, neighbours=neighbours, **window)
    model, params = bh.Hawkes(KERNEL, link=link, hops=hops), bh.Params([0.5, 0.7], weights)

    apart = np.minimum(APART, 1) if neighbours == "all" else APART
    whole = sum(np.kron(apart == hop, weights[:, :, hop]) for hop in range(hops + 1))
    flat = (
        bh.Events(times, 2 * trials + nodes, **window),
        bh.Hawkes(KERNEL, link=link),
        bh.Params([0.5, 0.7] * 4, whole),
    )
    assert bh.log_likelihood(events, model, params) == pytest.approx(bh.log_likelihood(*flat), rel=1e-7)
    for function in (bh.intensity, bh.compensator):
        found = function(events, model, params, [9.0, 3.0], trial=[1, 2])
        expected = function(*flat, [9.0, 3.0]).reshape(2, 4, 2)[[0, 1], [1, 2]]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_edges_are_found_at_their_hop_and_the_result_predicts(sites, tmp_path):
    fit = bh.fit(sites, bh.Hawkes(KERNEL))
    # The weight of 0.5 has 900 children of 1,800 causes and the largest error: √900 / 1,800, and a third for noise.
    np.testing.assert_allclose(fit.params.weights, chain_weights().weights, atol=4 * 0.023)
    bh.sample(sites, bh.Hawkes(KERNEL)).save(tmp_path / "posterior.nc")
    posterior = bh.load(tmp_path / "posterior.nc")
    found = posterior.edges(by_mark=True).query("probability > 0.95")[["source", "target", "mark"]]
    assert found.to_numpy().tolist() == [["a", "b", "hop 0"], ["b", "c", "hop 1"]]
    assert not posterior.warnings
    assert not bh.goodness_of_fit(posterior, sites)["rejected"].any()
    counts = bh.forecast(posterior, sites, 150, draws=20).counts(level=0.9)
    # Counts of about 200, clustered, vary by under 15%, and 20 futures take that to 3%.
    np.testing.assert_allclose(counts["expected"], sites.counts / 10, rtol=0.12)
    train, test = sites.split(fraction=0.8)
    alone = bh.fit(train, bh.Hawkes(KERNEL, hops=0))
    assert bh.held_out_log_likelihood(fit, train, test) > bh.held_out_log_likelihood(alone, train, test) + 20


def test_a_fit_finds_each_edge_at_its_hop(sites):
    found = bh.fit(sites, bh.Hawkes(KERNEL)).edges(by_mark=True, min_weight=0.15).query("selected")
    assert found[["source", "target", "mark"]].to_numpy().tolist() == [["a", "b", "hop 0"], ["b", "c", "hop 1"]]


def test_coupled_trials_warn_and_independent_ones_do_not(sites):
    plain = bh.Events.from_frame(sites.to_frame(), start=0, end=1500)
    strong = bh.Params([0.1], [[[0.0, 0.45]]])
    coupled = bh.simulate(bh.Hawkes(KERNEL), strong, end=3000, trials=4, neighbours=PATH).to_frame()
    with pytest.warns(bh.AccuracyWarning, match="neighbours="):
        bh.fit(bh.Events.from_frame(coupled), bh.Hawkes(KERNEL))
    shifted = plain.to_frame().eval("time = (time + 300 * trial) % 1500")
    assert not bh.fit(bh.Events.from_frame(shifted), bh.Hawkes(KERNEL)).warnings


@pytest.mark.slow
def test_auto_takes_the_hops_that_it_needs(sites):
    posterior = bh.sample(sites, "auto")
    assert posterior.model.hops == 1
    assert posterior.edges().query("selected")[["source", "target"]].to_numpy().tolist() == [["a", "b"], ["b", "c"]]


def built(neighbours, **arguments):
    return bh.Events([1, 2, 3, 4, 5, 6], trials=list("xyzxyz"), neighbours=neighbours, **arguments)


def test_every_form_gives_the_same_links(tmp_path):
    matrix = pd.DataFrame([[0, 0, 1], [1, 1, 0], [0, 0, 1]], list("zyx"), list("xzy"))
    matrix.to_csv(tmp_path / "matrix.csv")
    (tmp_path / "pairs.csv").write_text("from;to\nx;y\nz;y\n")
    (tmp_path / "bare.csv").write_text("x,y\nz,y\n")
    pairs = [("y", "x"), ("y", "z"), ("x", "y")]
    forms = [pairs, pd.DataFrame(pairs[:2]), matrix, networkx.Graph(pairs), APART[:3, :3] == 1, *tmp_path.iterdir()]
    assert [built(form).neighbours for form in forms] == [[("x", "y"), ("y", "z")]] * len(forms)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: built([("x", "w")]), "names 'w'"),
        (lambda: built(np.eye(3, k=1)), "symmetric"),
        (lambda: built([("x", "x")]), "no two trials"),
        (lambda: built("al"), "no such file"),
        (lambda: built("all", end="last"), "one window"),
        (lambda: bh.Events([1, 2], neighbours="all"), "only one"),
        (lambda: built("all").split(trials=["x"]), "fraction="),
        (lambda: bh.fit(built("all"), bh.Hawkes(KERNEL, hops=2)), "more than 1 links"),
        (lambda: bh.fit(built(None), dataclasses.replace(bh.Hawkes(KERNEL), hops=1)), "neighbours="),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_an_unknown_neighbours_two_effects_make_no_edge_between_them():
    """Node 0 drives 1 and 2 at the next site of a ring, and 3 drives 4 within a site."""
    weights, ring = np.zeros((5, 5, 2)), [(site, (site + 1) % 12) for site in range(12)]
    weights[[1, 2], 0, 1], weights[4, 3, 0] = 0.8, 0.5
    made = bh.simulate(bh.Hawkes(KERNEL), bh.Params(np.full(5, 0.03), weights), end=2500, trials=12, neighbours=ring)
    events = bh.Events(made.times, made.nodes, trials=made.trials, start=0, end=2500, neighbours="all")
    fit = bh.fit(events, bh.Hawkes(KERNEL, min_z=4))
    assert fit.params.weights[1, 2, 0] > 0.1
    assert fit.edges().query("selected and source != target")[["source", "target"]].values.tolist() == [
        [0, 1],
        [0, 2],
        [3, 4],
    ]
