import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.data.findings import Finding
from bayes_hawkes.monitoring import monitor as module
from bayes_hawkes.monitoring.evidence import Ladder, raised
from bayes_hawkes.monitoring.following import _within
from tests.predictive.helpers import PARAMS, known

K, B = bh.kernels, bh.baselines


@pytest.fixture(scope="module")
def fit(events, model):
    return known(events, model, PARAMS)


def pieces(frame, cuts, **options):
    """Batches as a user builds them, which list only the nodes and trials that have events."""
    for start, end in itertools.pairwise(cuts):
        rows = frame[frame["time"].between(start, end, "left")]
        yield {"events": bh.Events.from_frame(rows, start=start, end=end, **options)} if len(rows) else {"until": end}


def fed(monitor, frame, cuts, **options):
    return pd.concat([monitor.update(**batch) for batch in pieces(frame, cuts, **options)], ignore_index=True)


def troubled(model, seed=1):
    """From 400 on, "cause" has a storm at 450 with its usual followers, and is silent from 600 to 700."""
    steps = B.Covariates([0, 450, 452, 600, 700], [0, 40, 0, -1, 0])
    params = bh.Params([[0.5, 1.0], [0.2, 0.0]], PARAMS.weights)
    events = bh.simulate(bh.Hawkes(model.kernel, steps, "relu"), params, end=800, names=["cause", "effect"], seed=seed)
    return events.to_frame().query("time >= 400")


def test_each_episode_has_one_alert_and_its_followers_have_none(fit, events, model):
    frame = troubled(model)
    storm, silence = fed(bh.Monitor(fit, events, false_alerts=0.01), frame, [400, 800]).itertuples()
    assert [storm[2:4], silence[2:4]] == [("cause", "excess"), ("cause", "deficit")]
    own = frame.query("node == 'cause'")["time"]
    assert storm.observed == own.between(storm.since, storm.time).sum() < 15 and 450 < storm.time < 452
    assert silence.observed == own.between(silence.since, silence.time, "neither").sum()
    assert 600 < silence.time < 600 + 20 / 0.5
    for alert in storm, silence:
        assert alert.expected == pytest.approx(0.5 * (alert.time - alert.since))


def test_a_storm_on_top_of_a_long_excess_has_an_alert_of_its_own(fit, events):
    times = np.append(np.arange(400, 700, 0.5), np.linspace(600.01, 600.1, 40))
    alerts = bh.Monitor(fit, events, false_alerts=0.01).update(
        bh.Events(times, ["cause"] * times.size, start=400, end=700)
    )
    early, storm = alerts.query("node == 'cause' and time < 600.2")["time"]
    assert early < 430 and storm > 600


@pytest.mark.parametrize("tick", [pytest.param(None, marks=pytest.mark.slow), 0.25])
def test_cuts_and_a_restart_change_nothing(fit, events, model, tick, tmp_path):
    frame, history = troubled(model), events.to_frame()
    if tick:
        frame, history = (each.assign(time=each["time"] // tick * tick) for each in (frame, history))
    history = bh.Events.from_frame(history, start=0, end=400, resolution=tick)
    whole, monitor = (bh.Monitor(fit, history, false_alerts=30) for _ in range(2))
    cuts = np.sort([400, 800, *np.random.default_rng(0).uniform(400, 800, 20), *np.arange(450.05, 451, 0.1)])
    first = fed(monitor, frame, cuts[:8])
    monitor.save(tmp_path / "monitor.nc")
    parts = pd.concat([first, fed(bh.load(tmp_path / "monitor.nc"), frame, cuts[7:])], ignore_index=True)
    pd.testing.assert_frame_equal(parts, fed(whole, frame, [400, 800]), rtol=1e-9)
    assert len(parts) > 2


def test_tied_events_may_come_one_at_a_time(fit, events):
    history = bh.Events.from_frame(
        events.to_frame().round({"time": 0}).query("time < 400"), start=0, end=400, resolution=1
    )
    times, nodes = np.repeat([400, 401, 402], 12), ["effect", "cause"] * 18
    single, whole = bh.Monitor(fit, history), bh.Monitor(fit, history)
    for time, node in zip(times, nodes, strict=True):
        single.update(_within(bh.Events([time], [node], start=0), [0], single.time, time))
    single.update(until=404)
    whole.update(bh.Events(times, nodes, start=400, end=404))
    np.testing.assert_allclose(single._evidence[0].peak, whole._evidence[0].peak)


def test_bad_batches_are_refused_and_leave_the_state(fit, events):
    monitor = bh.Monitor(fit, events, false_alerts=0.01)
    before = pickle.dumps(monitor)
    for batch in (
        {"events": bh.Events([399.0, 401.0], ["cause"] * 2)},
        {"events": bh.Events([402.0, 403.0], ["cause"] * 2)},
        {"events": bh.Events([401.0], ["cause"], trials=["a"], start=400)},
        {"until": 399},
        {"until": 4e8},
        {},
    ):
        with pytest.raises(ValueError, match=r"in order|trials=|cannot go back|either"):
            monitor.update(**batch)
    assert pickle.dumps(monitor) == before


def test_a_new_node_is_one_alert(fit, events):
    frame = pd.DataFrame({"time": [401.0, 401.5, 403.0], "node": "stranger"})
    alerts = fed(bh.Monitor(fit, events, false_alerts=0.01), frame, [400, 402, 404])
    assert alerts.values.tolist() == [[401.0, "stranger", "excess", 401.0, 1, 0.0]]


def test_time_that_was_not_watched_is_no_deficit(fit, events):
    monitor = bh.Monitor(fit, events, false_alerts=0.01)
    assert monitor.update(bh.Events([901.0], ["cause"], start=400, end=902, observed=[(900, 902)])).empty
    assert monitor.update(until=1000)["node"].tolist() == ["cause", "effect"]


@pytest.mark.slow
def test_a_device_is_not_missed_before_its_own_start(model):
    frame = bh.simulate(model, PARAMS, end=400, trials=2).to_frame().query("trial == 0 or time > 300")
    history = bh.Events.from_frame(frame, start=[0, 300], end=400)
    monitor = bh.Monitor(known(history, model, PARAMS), history)
    np.testing.assert_allclose([each.expected[0] for each in monitor._devices], [200, 50], atol=1)
    with pytest.raises(ValueError, match="one end="):
        bh.Monitor(known(history, model, PARAMS), history.split(fraction=0.5)[0])


@pytest.mark.slow
def test_a_placeholder_for_a_missing_mark_is_replaced_as_in_the_fit(events, model):
    history = bh.Events.from_frame(events.to_frame().assign(size=1.0), marks="size", start=0, end=400)
    fit = known(history, bh.Hawkes(model.kernel, marks=bh.marks.Exponential(1.0, 1.0)), PARAMS)
    mended = bh.Fit(**vars(fit) | {"findings": (Finding("placeholder", "", ("size",), (99.0,)),)})
    batch = bh.Events([400.5], ["cause"], marks={"size": [99.0]}, start=400, end=403)
    assert [bh.Monitor(each, history).update(batch)["kind"].tolist() for each in (fit, mended)] == [["deficit"], []]


def test_repeats_that_the_fit_left_out_are_no_excess(fit, events):
    frame = pd.DataFrame({"time": np.repeat([401.0, 403.0], 9), "node": "cause"})
    mended = bh.Fit(**vars(fit) | {"findings": (Finding("repeats", "", ("cause",), (0.0,)),)})
    assert [len(fed(bh.Monitor(each, events), frame, [400, 402, 404])) > 0 for each in (fit, mended)] == [True, False]


@pytest.mark.slow
def test_devices_and_dates(model):
    def dated(frame):
        return frame.assign(time=origin + pd.to_timedelta(frame["time"], "s").dt.round("us"))

    origin, names = pd.Timestamp("2024-03-01", tz="Europe/Paris"), ["cause", "effect"]
    frame = bh.simulate(model, PARAMS, end=700, trials=3, names=names).to_frame()
    storm = pd.DataFrame({"time": np.linspace(450, 451, 40), "node": "effect", "trial": 1})
    frame = dated(pd.concat([frame.query("not (time > 600 and node == 'effect')"), storm]))
    cuts = origin + pd.to_timedelta([0, 400, 450.5, 450.6, 700], "s")
    history = next(pieces(frame, cuts))["events"]
    alerts = fed(bh.Monitor(known(history, model, PARAMS), history, false_alerts=0.01), frame, cuts[1:])
    assert alerts[["node", "kind", "trial"]].values.tolist() == [["effect", "excess", 1], ["effect", "deficit", None]]
    assert cuts[1] < alerts["since"][0] < alerts["time"][0] < cuts[2]


def test_the_history_raises_the_thresholds_of_the_rungs_that_need_it():
    ladder, peaks = Ladder(np.ones(2), None, 10.0, None), [np.array([[40.0, 5.0], [30.0, 2.0], [20.0, 3.0]])]
    thresholds = [raised((ladder,), peaks, asked)[0].threshold for asked in (0.1, 1, 2, 9)]
    np.testing.assert_allclose(thresholds, [[40 + np.log(10), 10], [40, 10], [30, 10], [10, 10]])


def test_false_alerts_are_within_those_asked_and_the_state_does_not_grow(fit, events, model):
    frame = bh.simulate(model, PARAMS, end=20_400, names=events.names, seed=2).to_frame()
    monitor = bh.Monitor(fit, events, false_alerts=4)
    size = len(pickle.dumps(monitor))
    count = len(fed(monitor, frame, [400, 20_400]))
    assert 0 < count < 200 + 4 * np.sqrt(200)
    assert len(pickle.dumps(monitor)) < size + 200


DECAYS = np.array([[1.0, 3.0], [0.5, 2.0]])
MODELS = {
    "truncated": bh.Hawkes(K.PowerLaw(0.9, 0.05, support=4.0), marks=bh.marks.Exponential(1.0, 0.0)),
    "power law": bh.Hawkes(K.PowerLaw(1.3, 0.1), B.Periodic(7.0, 4)),
    "by edge": bh.Hawkes(K.Exponential(DECAYS, "edge"), link="relu"),
    "by target": bh.Hawkes(K.ExpPolynomial(1, DECAYS[0], frequency=2.0, share="target")),
    "multiscale": bh.Hawkes(K.Multiscale([0.2], [1.0], [2.0]), link="softplus"),
    "pools": bh.Hawkes(K.BSpline(2.0, 4), link="exp", nuisance=K.Exponential(0.2), pools=np.ones((1, 2))),
    "window": bh.Hawkes(K.Window(1.5, cap=2.0), B.Covariates([0, 11, 11.2, 40], [0, 9, 1, 2])),
    "marks": bh.Hawkes(K.Alpha(0.1, [0.0, 1.0]), B.LatestMark([0.5]), marks=bh.marks.Quadratic()),
    "sites": bh.Hawkes(K.Exponential(1.0), B.PerTrial(), nuisance=K.Exponential(0.2), hops=1),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "truncated")) for name in MODELS]
)
def test_intensities_and_their_integrals_are_the_likelihoods(name, monkeypatch, tmp_path):
    rng, options, seen = np.random.default_rng(0), {"marks": "mark"}, []
    frame = pd.DataFrame(
        {"time": rng.uniform(0, 90, 120), "node": rng.choice(["a", "b"], 120), "mark": rng.random(120)}
    )
    frame.loc[:9, "time"] = frame["time"][10:20].to_numpy()  # ties
    if name == "sites":
        frame["trial"] = rng.integers(3, size=120)
    events = bh.Events.from_frame(
        frame, start=0, end=90, **options, neighbours=[(0, 1), (1, 2)] if "trial" in frame else None
    )
    problem = bh.likelihood.problem.Problem(events, MODELS[name])
    coefficients = rng.uniform(-0.1 * problem.link.signed, 0.3, (2, problem.columns.size))
    coefficients[:, : problem.columns.n_baseline] += 0.3
    model, params = problem.model, problem.columns.unpack(coefficients)
    records = module.Monitor._records
    monkeypatch.setattr(module.Monitor, "_records", lambda *given: seen.append(records(*given)) or seen[-1])
    history = events.split(at=30)[0]
    bh.Monitor(known(history, model, params), history).save(tmp_path / "monitor.nc")
    fed(bh.load(tmp_path / "monitor.nc"), frame, np.linspace(30, 90, 23), **options)

    found = type(seen[0])(*map(np.concatenate, zip(*seen, strict=True)))
    node, device, time, _, rate, total, _ = (each[found.device >= 0] for each in found)
    rows, where = np.arange(120), {"times": time, "trial": device}
    np.testing.assert_allclose(rate, bh.intensity(events, model, params, **where)[rows, node], rtol=1e-5)
    exact = bh.compensator(events, model, params, **where)[rows, node]
    np.testing.assert_allclose(total[rows, device], exact, atol=0.01 * exact.max())
