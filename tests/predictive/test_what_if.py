"""Forecasts under a change, against closed forms. Under the ReLU the same linear model is simulated by thinning."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import bayes_hawkes as bh
from tests.predictive.helpers import PARAMS, known

pytestmark = pytest.mark.filterwarnings("error::bayes_hawkes.AccuracyWarning")
LEVELS, WEIGHTS = np.array([1.0, 0.5, 0.5]), np.array([[0.2, 0.0, 0.1], [0.6, 0.0, 0.0], [0.1, 0.7, 0.2]])
SLOW = np.array([[0.1, 0.2, 0.0], [0.3, 0.1, 0.1], [0.4, 0.0, 0.1]])
HISTORY = bh.Events(np.linspace(9, 10, 10), ["a", "b"] * 5, names=list("abc"), start=0, end=10)
PULSES = bh.Events([10.0] * 4 + [11.0] * 6, ["b"] * 4 + ["a"] * 6)
CHANGES = {
    "node": {"without_nodes": "b"},
    "edge": {"without_edges": [("a", "b")]},
    "events": {"with_events": PULSES},
    "clamped": {"without_nodes": ["a"], "with_events": PULSES},
}


def expected_counts(slow, horizon, without_nodes=(), without_edges=(), with_events=None):
    """The mean filtered pasts obey linear equations: unchanged and fast, unchanged and slow, changed and fast."""
    fires, kept = np.array([[name not in without_nodes] for name in "abc"]), WEIGHTS.copy()
    for source, target in without_edges:
        kept["abc".index(target), "abc".index(source)] = 0
    none, decays = np.zeros((3, 3)), np.repeat([1.0, 0.5, 1.0], 3)
    unchanged, changed = (np.column_stack([a, slow, b, none, LEVELS]) for a, b in [(WEIGHTS, none), (none, kept)])
    slopes = decays[:, None] * (np.vstack([unchanged, unchanged, fires * changed]) - np.eye(9, 13))
    slopes = np.vstack([slopes, fires * changed, np.zeros(13)])
    past = [np.bincount(HISTORY.nodes, decay * np.exp(decay * (HISTORY.times - 10)), 3) for decay in decays[::3]]
    state = linalg.expm(slopes * horizon) @ np.concatenate([*past, [0, 0, 0, 1]])
    for time, name in [] if with_events is None else with_events.to_frame().to_numpy():
        state += linalg.expm(slopes * (10 + horizon - time))[:, 6 + "abc".index(name)]
    return state[9:12]


def assert_mean(futures, expected):
    counts = np.array([future.counts for future in futures])
    assert (np.abs(counts.mean(axis=0) - expected) <= 4 * counts.std(axis=0) / np.sqrt(len(counts)) + 1e-9).all()


def chain(link, hidden):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), link=link, nuisance=bh.kernels.Exponential(0.5) if hidden else None)
    return known(HISTORY, model, bh.Params(LEVELS, WEIGHTS, SLOW if hidden else None))


@pytest.mark.parametrize("link", ["linear", "relu"])
@pytest.mark.parametrize(
    ("change", "hidden"),
    [
        pytest.param(change, hidden, marks=[pytest.mark.slow] * (hidden != (change in ("edge", "clamped"))))
        for change in CHANGES
        for hidden in (False, True)
    ],
)
def test_expected_counts_match_the_closed_form(link, change, hidden):
    prediction = bh.forecast(chain(link, hidden), HISTORY, 2.5, draws=120, **CHANGES[change])
    assert_mean(prediction.futures, expected_counts(SLOW * hidden, 2.5, **CHANGES[change]))


@pytest.mark.parametrize("link", ["linear", "relu", "softplus"])
def test_a_change_of_nothing_changes_no_event_beside_a_hidden_drive(link):
    plain, cut = (
        bh.forecast(chain(link, True), HISTORY, 2, draws=3, without_edges=own) for own in (None, [("b", "a")])
    )
    assert cut.what_if and all(map(len, plain.futures)) and plain.futures == cut.futures


def test_added_events_multiply_the_rate_under_the_exp_link(events, model):
    result = known(events, bh.Hawkes(model.kernel, link="exp"), bh.Params([0.0, 1.0], [[0.0, 0.0], [0.5, 0.0]]))
    quiet, pulse = bh.Events([0.0], ["effect"], names=events.names, end=1), {"time": [2.0] * 4, "node": "cause"}
    prediction = bh.forecast(result, quiet, 3.0, draws=100, without_nodes="cause", with_events=pulse)
    assert_mean(prediction.futures, [0, np.e * (1 + integrate.quad(lambda lag: np.exp(2 * np.exp(-lag)), 0, 2)[0])])


def test_each_future_answers_with_the_weight_of_its_draw(events, model):
    posterior = known(events, model, *(bh.Params([0.0, 0.0], [[0.0, 0.0], [weight, 0.0]]) for weight in (0.0, 0.9)))
    pulse = {"time": [401.0] * 400, "node": "cause"}
    none, many = bh.forecast(posterior, events, 30.0, draws=2, with_events=pulse).futures
    assert len(none) == 0 and abs(many.counts[1] - 360) < 4 * 360**0.5


def test_added_events_keep_their_trial_and_their_marks(model):
    history = bh.Events([1.0, 1.0], ["cause", "effect"], trials=["x", "y"], marks={"size": [1, 1]}, start=0, end=50)
    marked = bh.Hawkes(model.kernel, marks=bh.marks.Linear())
    result = known(history, marked, bh.Params([0.0, 0.0], PARAMS.weights))
    pulse = {"time": 51, "node": "cause", "trial": "y", "other": 1, "size": 500}
    future = bh.forecast(result, history, 30.0, draws=1, with_events=pulse).futures[0]
    assert set(future.trials) == {1} and abs(len(future) - 300) < 4 * 300**0.5
    with pytest.raises(ValueError, match="columns 'time', 'node', 'trial', 'size'"):
        bh.forecast(result, history, 30.0, with_events={"time": 51, "node": "cause"})
    with pytest.raises(ValueError, match="a trial that the history lacks"):
        bh.forecast(result, history, 30.0, with_events=pulse | {"trial": "z"})


def test_a_cut_loop_no_longer_explodes_and_the_change_is_kept(events, model, tmp_path):
    explosive = known(events, model, bh.Params([0.5, 0.2], [[3.0, 0.0], [0.6, 0.0]]))
    loop = pd.DataFrame({"source": ["cause"], "target": ["cause"]})
    bh.forecast(explosive, events, 30.0, draws=2, without_edges=loop).save(tmp_path / "cut.nc")
    assert "What if: without the edges 'cause → cause'." in repr(bh.load(tmp_path / "cut.nc"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"without_nodes": ["z"]}, "no node 'z'"),
        ({"without_edges": ("a", "b")}, "pairs"),
        ({"with_events": {"time": 1, "node": "a"}}, "runs from 10 to 12"),
        ({"with_events": {"time": 11, "node": "z"}}, "no node 'z'"),
        ({"with_events": [11.0]}, "Events"),
    ],
)
def test_a_bad_change_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        bh.forecast(chain("linear", False), HISTORY, 2.0, **change)
