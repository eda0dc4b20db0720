"""Rhythms and stimuli make no synapses, and hide none."""

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh


def poisson(rng, rate, end):
    return np.sort(rng.uniform(0, end, rng.poisson(rate * end)))


def with_synapse(rng, trains, weight=0.15, end=400):
    """From the first train to the second."""
    causes = trains[0][rng.random(trains[0].size) < weight]
    effects = causes + 0.002 + rng.exponential(0.001, causes.size)
    return [trains[0], np.append(trains[1], effects[effects < end]), *trains[2:]]


def pacemakers(rng):
    return [(each := np.cumsum(rng.gamma(4e3, 0.03 / 4e3, 14_000)))[each < 400] for _ in range(5)]


def fast_rhythm(rng):
    grid = np.arange(0, 400, 0.0005)
    phase = 2 * np.pi * 110 * grid + np.cumsum(rng.normal(0, 0.1, grid.size))
    counts = [rng.poisson(0.006 * (1 + 0.8 * np.cos(phase + rng.uniform(-1, 1)))) for _ in range(6)]
    return [np.repeat(grid, each) + rng.uniform(0, 0.0005, each.sum()) for each in counts]


def pulses(rng):
    light = np.arange(1, 399, 0.05)
    evoked = [light[rng.random(light.size) < 0.2] + latency for latency in (0.009, 0.002, 0.004, 0.007)]
    return [np.append(poisson(rng, 5, 400), each + rng.normal(0, 0.0007, each.size)) for each in evoked]


def selected(result):
    return result.edges(fdr=0.05).query("selected")[["source", "target"]].to_numpy().tolist()


@pytest.mark.parametrize("make", [pacemakers, fast_rhythm, pulses])
def test_among_rhythms_only_the_synapse_is_found(make):
    rng = np.random.default_rng(0)
    found = bh.pairwise(bh.Events.from_lists(with_synapse(rng, make(rng)), start=0, end=400))
    assert selected(found) == [[0, 1]]


def test_precise_responses_to_a_stimulus_are_no_synapses():
    rng = np.random.default_rng(0)

    def trial():
        answers = [0.3 + latency + rng.normal(0, 0.001, rng.poisson(1)) for latency in (0.02, 0.0, 0.005, 0.009)]
        return with_synapse(rng, [np.append(poisson(rng, 8, 1), each) for each in answers], end=1)

    assert selected(bh.pairwise(bh.Events.from_lists([trial() for _ in range(300)], start=0, end=1))) == [[0, 1]]


def test_a_periodic_stimulus_as_a_node_has_edges_only_from_it():
    rng, light = np.random.default_rng(0), np.arange(1, 399, 0.025)
    evoked = [light[rng.random(light.size) < 0.15] + latency for latency in (0.002, 0.005)]
    trains = [np.append(poisson(rng, 5, 400), each + rng.normal(0, 0.0007, each.size)) for each in evoked]
    with pytest.warns(bh.AccuracyWarning, match="strictly periodic"):
        assert selected(bh.pairwise(bh.Events.from_lists([*trains, light]))) == [[2, 0], [2, 1]]


def test_nodes_on_a_coarser_clock_make_no_edges():
    rng = np.random.default_rng(0)
    trains = with_synapse(rng, [poisson(rng, 5, 400) for _ in range(4)])
    found = bh.pairwise(bh.Events.from_lists([*trains[:2], *(np.round(each * 200) / 200 for each in trains[2:])]))
    assert selected(found) == [[0, 1]] and found.findings[0].values == pytest.approx([0, 0, 0.005, 0.005])


@pytest.mark.slow
def test_a_wide_window_sees_a_brief_edge_beside_a_slow_one():
    rng = np.random.default_rng(0)
    trains = with_synapse(rng, [poisson(rng, 5, 400) for _ in range(3)])
    trains[2] = np.append(trains[2], trains[0][::2] + 0.05 + rng.exponential(0.02, trains[0][::2].size))
    found = bh.pairwise(bh.Events.from_lists(trains), window=0.25)
    assert selected(found) == [[0, 1], [0, 2]]
    brief = found.edges().query("source == 0 and target == 1").iloc[0]
    assert brief["lower"] < 0.15 < brief["upper"] and brief["lag"] < 0.005
    assert found.correlogram(0, 1)["count"].sum() > 0 and found.to_model().mask.to_numpy()[1:, 0].all()


def test_the_default_window_follows_a_known_unit(spikes):
    frame = pd.DataFrame({"time": pd.to_timedelta(spikes.times, unit="s"), "node": spikes.nodes})
    found = bh.pairwise(bh.Events.from_frame(frame, unit="ms"))
    assert found.settings["window"] == pytest.approx(25) and selected(found) == [[0, 1]]
