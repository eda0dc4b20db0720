"""Whatever `Events` can say, crossed with every function that takes a result."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")

FEATURES = ("trials", "gaps", "given", "resolution", "sites", "marks", "silent", "dates")
END, TICK = 60.0, 1 / 1024
CHAIN = bh.Hawkes(bh.kernels.Exponential(1.0)), bh.Params([0.6, 0.3, 0.3], 0.5 * np.eye(3, k=-1))


def described(features, minutes=1, origin=0.0, names="abc"):
    """One recording with these features, and its model. A unit of the first is so many `minutes` of this one."""
    rng, trials = np.random.default_rng(0), 3 if {"trials", "sites"} & features else None
    drawn = bh.simulate(*CHAIN, end=END, trials=trials, names=list("abc")).to_frame()

    def at(times):
        if "dates" in features:
            return pd.Timestamp("2024-05-01") + pd.to_timedelta(np.add(times, origin), unit="h")
        return minutes * np.add(times, origin)

    options = {"start": at(0.0), "end": at(END), "names": [*names, *["quiet"] * ("silent" in features)]}
    if "dates" in features:
        options["unit"] = {1: "h", 60: "min"}[minutes]
    if "gaps" in features:  # nobody is watched for a while, and "a" is lost before the end
        spans = [(0, 20, None), (25, 52, None), *((52, END, name) for name in options["names"] if name != "a")]
        starts, ends, nodes = zip(*spans, strict=True)
        options["observed"] = pd.DataFrame({"start": at(starts), "end": at(ends), "node": nodes})
        drawn = drawn.query("(time < 20 or time > 25) and (time < 52 or node != 'a')")
    if "given" in features:
        options["given"] = ((drawn["node"] == "a") | (drawn["time"] < 2)).to_numpy()
    if "resolution" in features:
        drawn, options["resolution"] = drawn.assign(time=drawn["time"] // TICK * TICK), minutes * TICK
    if "sites" in features:
        options["neighbours"] = [(0, 1), (1, 2)]
    if "marks" in features:
        drawn, options["marks"] = drawn.assign(size=rng.random(len(drawn))), "size"
    model = bh.Hawkes(
        bh.kernels.Exponential(1 / minutes),
        bh.baselines.PerTrial() if "trials" in features else bh.baselines.Constant(),
        marks=bh.marks.Exponential(0.5, 0.0) if "marks" in features else None,
    )
    return bh.Events.from_frame(drawn.assign(time=at(drawn["time"].to_numpy())), **options), model


def answers(result, events, unit):
    """What involves no simulation, without its unit, its origin or its order of nodes."""
    train, test = events.split(fraction=0.8)
    trial, scored = events.trial_names[-1], (~test.given).sum()
    times = events.starts[-1] + unit * np.array([10.0, 55.0])
    rates, parts = (bh.fitted_intensity(result, events, times, trial=trial, by=by) for by in (None, "source"))
    np.testing.assert_allclose(parts.groupby(["time", "node"], sort=False)["value"].sum(), rates["value"], atol=1e-9)
    found = {
        "edges": result.edges().sort_values(["source", "target"])["weight"],
        "influence": bh.influence(result).sort_values(["source", "target"])["total"],
        "expected": bh.goodness_of_fit(result, events).sort_values("node")["expected"],
        "intensity": unit * rates.sort_values(["time", "node"])["value"],
        "parts": unit * parts.sort_values(["time", "node", "part", "source"])["value"],
        "background": np.sort(bh.attribute(result, events)["background"]),
        "held out": bh.held_out_log_likelihood(result, train, test) + scored * np.log(unit),
        "by event": bh.held_out_log_likelihood(result, train, test, by="event").sum() + scored * np.log(unit),
    }
    np.testing.assert_allclose(found["by event"], found["held out"], rtol=1e-6)
    if events.neighbours:
        with pytest.raises(ValueError, match="Sites have no one next event"):
            bh.next_events(result, train, test)
        return found
    foreseen = bh.next_events(result, train, test)
    return found | {"next": np.sort(foreseen["p_b"]), "wait": np.sort(foreseen.eval("expected_time - since")) / unit}


def use_the_rest(result, events, folder):
    if events.neighbours and result.model.baseline.differs_by_trial:
        with pytest.raises(ValueError, match="one baseline for all"):
            bh.forecast(result, events, 5.0, draws=2)
    else:
        assert np.isfinite(bh.forecast(result, events, 5.0, draws=2).counts()["expected"]).all()
        when = pd.Timestamp("1970") + pd.Timedelta(hours=events.end + 1) if events.end > 1e5 else events.end + 1
        pulse = {"time": [when] * 2000, "node": "a", "trial": events.trial_names[-1], "size": 0.5}
        change = {"without_nodes": "a", "with_events": pulse}
        driven, cut = (
            bh.forecast(result, events, 5.0, draws=1, **change, without_edges=edges).futures[0].counts
            for edges in (None, [("a", name) for name in events.names])
        )
        params = result.params if isinstance(result, bh.Fit) else result.draw(0)[1]
        least = 2000 * params.weights[1, 0].flat[0] * -np.expm1(-4)  # direct offspring, at the pulse's own site
        assert driven[0] == cut[0] == 0 and driven[1] >= least - 4 * np.sqrt(least) and cut.sum() < len(events)
        counts = bh.posterior_predictive_check(result, events, draws=2).query("statistic == 'count'")
        assert counts["observed"].tolist() == events.counts.tolist()
    plt.close(bh.plots.fitted_intensity(result, events).figure)
    bh.report(result, events, folder / "report.html", lasso=result if isinstance(result, bh.Fit) else None)
    result.save(folder / "result.nc")
    assert bh.goodness_of_fit(bh.load(folder / "result.nc"), events).equals(bh.goodness_of_fit(result, events))


def cases(*combinations, slow=False):
    marks = [pytest.mark.slow] * slow
    return [pytest.param(set(each), id="+".join(each), marks=marks) for each in combinations]


# The first has every pair of features. Sites refuse some functions, which the others reach.
COVERING = [FEATURES, tuple(each for each in FEATURES if each != "sites"), ("gaps", "silent")]


@pytest.mark.parametrize(
    "features",
    [
        *cases(*COVERING),
        *cases(*itertools.combinations(FEATURES, 1), *itertools.combinations(FEATURES, 2), slow=True),
    ],
)
def test_a_fit_serves_every_function_whatever_the_unit_the_origin_and_the_order(features, tmp_path):
    (events, model), (other, its_model) = described(features), described(features, 60, 480.0, "cab")
    fit = bh.fit(events, model)
    use_the_rest(fit, events, tmp_path)
    found, again = answers(fit, events, 1), answers(bh.fit(other, its_model), other, 60)
    # True times are drawn in the order of the nodes, which moves each by up to a tick.
    tolerance = 10 * TICK if "resolution" in features else 1e-4
    for name, values in found.items():
        np.testing.assert_allclose(again[name], values, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("features", cases(*COVERING, slow=True))
def test_a_posterior_and_tests_serve_every_function(features, tmp_path):
    events, model = described(features)
    posterior = bh.sample(events, model)
    use_the_rest(posterior, events, tmp_path)
    assert np.isfinite(answers(posterior, events, 1)["held out"])
    data = posterior.to_arviz(events, predictive=True)
    assert np.isfinite(data.log_likelihood["events"]).all() and np.isfinite(data.log_prior["baseline"]).all()
    for leave_out in "block", "future":
        assert np.isfinite(bh.cross_validate(posterior, events, leave_out=leave_out, blocks=4)["elpd"]).all()
    edges = bh.prior_sensitivity(posterior, events, {"fixed": bh.priors.SpikeSlab(0.2, 0.3)})
    assert edges["own"].equals(posterior.edges()["probability"]) and edges["fixed"].between(0, 1).all()
    tests = bh.score_test(events, model)
    bh.report(tests, events, tmp_path / "tests.html")
    assert len(bh.compare_edges(posterior=posterior, tests=tests).edges) == events.n_nodes**2
    with pytest.raises(TypeError, match="must come from fit or sample"):
        bh.attribute(tests, events)
