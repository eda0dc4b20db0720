"""A result knows its events, checks itself, and is refitted as it was fitted."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes import cli
from bayes_hawkes.execution.checkpoint import Checkpoint
from bayes_hawkes.predictive.refitting import refit

SCALE = 1.0


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pytest.importorskip("arviz")


def test_other_events_with_the_same_counts_are_refused(posterior, events):
    names = np.array(events.names)[events.nodes]
    for other in bh.Events(1000 * events.times, names, start=0, end=4e5), events.shuffled():
        with pytest.raises(ValueError, match=r"not the events.*unit"):
            posterior.to_arviz(other)
    assert posterior.to_arviz(bh.Events(events.times.round(6), names, start=0, end=400))["log_likelihood"]


def test_a_result_without_edges_still_checks_itself(events):
    with pytest.warns(bh.AccuracyWarning, match="Edges may have been missed"):
        bh.fit(events, bh.Hawkes(bh.kernels.Exponential(1.0), mask=np.eye(2, dtype=bool)))


def test_attribute_takes_the_history_and_asks_for_it(events, model):
    fit, (old, new) = bh.fit(events, model), events.split(at=200)
    whole, later = bh.attribute(fit, events)[len(old) :], bh.attribute(fit, new, history=old)
    np.testing.assert_allclose(later["background"], whole["background"])
    parents = whole["parent"].to_numpy()
    np.testing.assert_array_equal(
        later["parent"], np.where(parents < 0, -1, np.where(parents < len(old), -2, parents - len(old)))
    )
    with pytest.warns(bh.AccuracyWarning, match="history="):
        bh.attribute(bh.fit(old, model), new)


def test_the_lag_of_a_heavy_tail_is_of_the_effect_within_the_window(events):
    kernel = bh.kernels.PowerLaw(1.05, 0.02)
    lag = bh.fit(events, bh.Hawkes(kernel)).edges()["lag"][0]
    assert kernel.cumulative(lag) / kernel.cumulative(400.0) == pytest.approx(1 - np.exp(-1))


def test_loo_works_where_a_node_was_not_watched(events, model, az):
    kept = (events.nodes == 0) | (events.times < 300)
    spans = pd.DataFrame({"start": 0, "end": [400, 300], "node": [0, 1]})
    gapped = bh.Events(events.times[kept], events.nodes[kept], start=0, end=400, observed=spans)
    assert np.max(np.asarray(az.loo(bh.sample(gapped, model).to_arviz(gapped), pointwise=True).pareto_k)) < 0.7


@pytest.mark.slow
def test_loo_pit_is_uniform_on_sparse_counts(posterior, events, az):
    from scipy import stats

    data = posterior.to_arviz(events, blocks=500, predictive=True)
    pit = az.loo_pit(data, y="events") if az.__version__.startswith("0.") else az.loo_pit(data)["events"]
    assert stats.kstest(np.ravel(pit), "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_hawkes.ConvergenceWarning")
def test_a_study_takes_a_node_that_falls_silent(events, model):
    kept = (events.nodes == 0) | (events.times < 200)
    halves = bh.Events(events.times[kept], events.nodes[kept], start=0, end=400).windows(2)
    edges = bh.sample_across(halves, model, ordered=True, warmup=40, draws=100).edges().query("selected")
    assert [0, 0, 1] in edges[["recording", "source", "target"]].to_numpy().tolist()


def test_refits_keep_the_warmup_and_a_studys_recording_is_not_refitted(events, model, study):
    assert refit(bh.sample(events, model, warmup=90), events, {}).settings["warmup"] == 90
    with pytest.raises(ValueError, match="one recording of a study"):
        bh.prior_sensitivity(study[0], events.windows(2)[0])


def test_added_events_may_come_as_a_count(events, lasso):
    added = {"time": [401.0], "node": ["cause"], "count": [40]}
    assert "40 added events" in bh.forecast(lasso, events, 5, draws=2, with_events=added).what_if


def test_a_test_part_of_given_events_has_no_scores(events, lasso):
    names = np.array(events.names)[events.nodes]
    train, test = bh.Events(events.times, names, start=0, end=400, given=events.times > 390).split(at=390)
    assert bh.held_out_log_likelihood(lasso, train, test, by="event").isna().tolist() == [True] * len(test)


def test_a_checkpoint_notices_a_changed_value_that_a_function_reads(tmp_path, monkeypatch):
    law = bh.marks.Function(lambda marks: [SCALE * each for each in marks])
    for _ in range(2):
        Checkpoint(tmp_path, law)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ValueError, match="other data or settings"):
        Checkpoint(tmp_path, law)


def test_overwrite_spares_the_input_and_leaves_no_earlier_files(spikes, tmp_path):
    def run(name):
        spikes.to_frame().to_csv(tmp_path / name, index=False)
        return cli.main(["fit", str(tmp_path / name), "--pairwise", "--out", str(tmp_path), "--overwrite", "--quiet"])

    (tmp_path / "posterior.nc").write_text("of an earlier run")
    assert run("edges.csv") == 2 and (tmp_path / "edges.csv").read_text().startswith("time,node")
    assert run("spikes.csv") == 0
    assert {path.name for path in tmp_path.iterdir()} == {"spikes.csv", *cli._PAIRWISE_FILES}


@pytest.mark.parametrize(
    "call",
    [
        lambda events, posterior: bh.sample(events, draws=10**10),
        lambda events, posterior: bh.forecast(posterior, events, 1.0, draws=10**10),
        lambda events, posterior: bh.posterior_predictive_check(posterior, events, draws=10**10),
        lambda events, posterior: posterior.to_arviz(events, blocks=10**10),
        lambda events, posterior: bh.cross_validate(posterior, events, blocks=10**10),
        lambda events, posterior: bh.Likelihood(events, posterior.model, fineness=40),
        lambda events, posterior: events.windows(10**10),
    ],
)
def test_sizes_far_beyond_use_are_refused(call, events, posterior):
    with pytest.raises(ValueError, match="at most"):
        call(events, posterior)


@pytest.mark.slow
def test_a_limit_on_the_address_space_counts():
    program = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
import bayes_hawkes as bh
bh.sample(bh.Events(range(50), range(50)), draws=10**6)
"""
    assert (
        "this machine has 6. Ask for fewer"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )
