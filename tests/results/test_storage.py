import itertools
import json
import pickle
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_hawkes as bh
from bayes_hawkes.results import saved_format
from tests.reference import Hump
from tests.results import kinds

SAVED = Path(__file__).parent / "saved"


def assert_same(first, second):
    assert type(first) is type(second)
    assert (first.model, first.params, first.names, repr(first)) == (
        second.model,
        second.params,
        second.names,
        repr(second),
    )
    pd.testing.assert_frame_equal(first.edges(), second.edges())


@pytest.mark.parametrize("kind", ["posterior", "lasso", "tests"])
def test_results_survive_files_and_pickles(kind, request, events, model, tmp_path):
    result = bh.score_test(events, model) if kind == "tests" else request.getfixturevalue(kind)
    result.save(tmp_path / "result.nc")
    loaded = bh.load(tmp_path / "result.nc")
    assert_same(result, loaded)
    assert_same(result, pickle.loads(pickle.dumps(result)))
    assert loaded.settings == result.settings
    if kind == "lasso":
        xr.testing.assert_equal(loaded.path, result.path)


@pytest.mark.slow
def test_joint_tests_searches_and_solvers_survive(events, model, tmp_path):
    def reopened(result):
        result.save(tmp_path / "result.nc")
        assert_same(result, loaded := bh.load(tmp_path / "result.nc"))
        return loaded

    tests = bh.score_test(events, model, edges=[("cause", "effect")])
    assert reopened(tests).joint.contains(tests.joint.weights)
    chosen = bh.choose_window(events, bh.presets.gao(width=3.0))
    pd.testing.assert_frame_equal(reopened(chosen).search, chosen.search)
    joint = bh.fit(events, solver=bh.PALM(bounds={"decay": (0.1, 10.0)}), standard_errors=True)
    assert reopened(joint).settings == joint.settings


def test_users_own_parts_are_named_and_not_stored(events, tmp_path):
    marked = bh.Events(events.times, events.nodes, marks=np.linspace(1, 2, len(events)))
    model = bh.Hawkes(
        Hump(3.0), bh.baselines.Covariates([0, 200], [0, 1]), marks=bh.marks.Function(np.sqrt), mask=np.tri(2)
    )
    fit = bh.fit(marked, model)
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, bh.load(tmp_path / "fit.nc", functions={"sqrt": np.sqrt}))
    bare = bh.load(tmp_path / "fit.nc")
    assert bare.edges().equals(fit.edges())
    with pytest.raises(ValueError, match=r"functions=\{'sqrt'"):
        bh.log_likelihood(marked, bare.model, bare.params)


@pytest.mark.parametrize("name", ["posterior", "fit", "tests"])
def test_files_of_format_one_still_open(name):
    expected = pd.read_csv(SAVED / "v1-edges.csv").query("result == @name")
    result = bh.load(SAVED / f"v1-{name}.nc")
    np.testing.assert_allclose(result.edges()["weight"], expected["weight"], rtol=1e-9)
    assert result.edges()["selected"].tolist() == expected["selected"].tolist()
    assert type(result).__name__ in repr(result)
    assert result.kernel_curve("cause", "effect")["value"].max() > 0


def test_the_rarer_fields_of_format_one_still_open():
    assert bh.load(SAVED / "v1-joint.nc").joint.df == 2
    searched = bh.load(SAVED / "v1-search.nc")
    assert searched.search["width"].tolist()[:2] == [3.0, 1.5]
    assert searched.settings["solver"] == bh.PALM(memory=0)


@pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")  # the chains are short, to keep the files small
@pytest.mark.parametrize(
    ("folder", "name"), [*(("v1", name) for name in kinds.FIRST_KINDS), *itertools.product(["v2", "v3"], kinds.KINDS)]
)
def test_every_kind_of_result_of_a_released_format_still_works(folder, name, tmp_path):
    result, events = bh.load(SAVED / folder / f"{name}.nc", functions=kinds.FUNCTIONS), kinds.events(name)
    found, expected = kinds.readings(result, name), json.loads((SAVED / folder / "readings.json").read_text())[name]
    assert found.pop("settings") == expected.pop("settings")
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-7, err_msg=key)

    assert isinstance(result, bh.EdgeTests) or len(bh.forecast(result, events, 5.0, draws=3).futures) == 3
    assert bh.plots.kernels(result, edges=[("cause", "effect")]).lines
    assert result.to_networkx().number_of_edges() == sum(expected["selected"])
    if isinstance(result, bh.Posterior):
        assert result.to_arviz().posterior["weight"].shape == (2, 20, 2, 2)
    result.save(tmp_path / "again.nc")
    assert_same(result, bh.load(tmp_path / "again.nc", functions=kinds.FUNCTIONS))


def test_the_rarer_fields_of_format_two_still_open():
    forecast = bh.load(SAVED / "v2" / "forecast.nc")
    assert (len(forecast.futures), forecast.horizon, len(forecast.counts())) == (3, 5.0, 2)
    tied = bh.load(SAVED / "v2" / "tied.nc")  # eight far sources of each target share their nuisance weights
    drawn = tied.to_arviz().posterior["nuisance"]
    np.testing.assert_allclose(drawn.mean(["chain", "draw"]), tied.params.nuisance, atol=1e-5)
    assert np.unique(tied.draw(0)[1].nuisance[0, :, 0], return_counts=True)[1].max() == 8


def test_every_public_part_has_a_stable_name():
    for family in "kernels", "baselines", "marks", "priors", "penalties":
        for name in set(getattr(bh, family).__all__) - {"CompactKernel"}:
            assert saved_format.stable_name(getattr(getattr(bh, family), name)) == f"{family}.{name}"


def test_a_class_that_moves_keeps_its_name_in_files(lasso, tmp_path, monkeypatch):
    monkeypatch.setattr(bh.penalties.Lasso, "__module__", "bayes_hawkes.elsewhere")
    lasso.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc") as file:
        assert '"penalties.Lasso"' in file.attrs["structure"]


def test_bad_files_get_clear_errors(lasso, tmp_path):
    path = tmp_path / "fit.nc"
    lasso.save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        bh.load(tmp_path / "cut.nc")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by"):
        bh.load(tmp_path / "other.nc")
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99, newer.*Upgrade"):
        bh.load(path)


def test_a_failed_write_leaves_the_old_file_whole(lasso, posterior, tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_bytes(b"half")
        raise OSError("disk full")

    lasso.save(tmp_path / "result.nc")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        posterior.save(tmp_path / "result.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]
    assert_same(lasso, bh.load(tmp_path / "result.nc"))
