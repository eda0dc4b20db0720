import json
from types import SimpleNamespace

import jax
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes import cli, device_check
from bayes_hawkes.cli import main
from bayes_hawkes.execution import workers
from bayes_hawkes.monitoring import following
from tests.predictive.helpers import known


@pytest.fixture
def file(events, tmp_path):
    path = tmp_path / "events.csv"
    names = pd.Series(["=1+1", "007"])[events.nodes]
    pd.DataFrame({"when": events.times, "who": names}).to_csv(path, index=False)
    return path


def test_fit_writes_its_results_and_keeps_them(file, tmp_path, capsys):
    out = tmp_path / "out"
    command = ["fit", str(file), "--time", "when", "--node", "who", "--decay", "1", "--out", str(out)]
    assert main(command) == 0
    edges = pd.read_csv(out / "edges.csv", dtype={"source": str, "target": str})
    assert edges.query("selected")[["source", "target"]].to_numpy().tolist() == [["'=1+1", "007"]]
    assert set(bh.load(out / "posterior.nc").names) == {"=1+1", "007"}
    assert (out / "networks.png").read_bytes().startswith(b"\x89PNG")

    (out / "edges.csv").write_text("mine")
    capsys.readouterr()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (out / "edges.csv").read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    assert (out / "edges.csv").read_text().startswith("source,target")


def test_held_out_events_are_kept_from_both_fits(file, events, tmp_path, capsys):
    options = ["--time", "when", "--node", "who", "--decay", "1", "--hold-out", "0.1", "--out", str(tmp_path / "out")]
    assert main(["fit", str(file), *options]) == 0
    assert "On the held-out events" in capsys.readouterr().out
    early = (events.times < events.times[0] + 0.9 * (events.times[-1] - events.times[0])).sum()
    assert [bh.load(tmp_path / "out" / name)._layout.counts.sum() for name in ("posterior.nc", "lasso.nc")] == [
        early
    ] * 2
    assert "reason" in pd.read_csv(tmp_path / "out" / "disagreements.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--time", "clock"], "clock"), (["--time", "when", "--node", "who", "--decay", "-2"], "got -2")],
)
def test_bad_input_gets_one_line(file, arguments, message, capsys, tmp_path):
    assert main(["fit", str(file), "--out", str(tmp_path / "out"), *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--preset", "cai"], "needs --support"),
        (["--preset", "earthquakes"], "--marks"),
        (["--auto", "--decay", "1"], "--decay is not for --auto"),
        (["--pairwise", "--hold-out", "0.2"], "--hold-out is not for --pairwise"),
        (["--width", "1"], "--width is not for the plain model"),
    ],
)
def test_flags_that_do_not_go_together(file, arguments, message, capsys):
    assert main(["fit", str(file), *arguments]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "model"),
    [
        ("--preset cai --support 2 --kernel-size 5", bh.presets.cai(2.0, 5)),
        ("--preset gao --width 2", bh.presets.gao(2.0)),
        ("--preset goda --topics --marks a b", bh.presets.goda(topics=True)),
        ("--preset guo --kernel power_law", bh.presets.guo("power_law")),
        ("--preset earthquakes --marks mag", bh.presets.earthquakes()),
        ("--marks mag", bh.Hawkes(marks=bh.marks.Exponential())),
    ],
)
def test_flags_reach_every_preset(arguments, model):
    assert cli._model(cli._parser().parse_args(["fit", "events.csv", *arguments.split()])) == model


@pytest.mark.slow
def test_auto_writes_the_same_files_and_columns(file, tmp_path):
    for name, flags in {"plain": [], "auto": ["--auto"]}.items():
        assert main(["fit", str(file), "--time", "when", "--node", "who", "--out", str(tmp_path / name), *flags]) == 0
    plain, auto = (
        (sorted(path.name for path in folder.iterdir()), list(pd.read_csv(folder / "edges.csv")))
        for folder in (tmp_path / "plain", tmp_path / "auto")
    )
    assert plain == auto
    assert bh.load(tmp_path / "auto" / "posterior.nc").choices


@pytest.mark.manual
def test_the_demo_recovers_its_network(tmp_path, capsys):
    (tmp_path / "networks.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("posterior"))
    assert float(row.split()[-2]) > 0.85  # F1
    assert (tmp_path / "networks.png").read_text() == "mine"
    assert (tmp_path / "networks-2.png").exists()


def test_the_device_check_needs_a_device(capsys, monkeypatch):
    cpus = jax.devices("cpu")
    monkeypatch.setattr(jax, "devices", lambda: cpus)  # also where there is one
    assert main(["check-device"]) == 2
    assert "no GPU or TPU" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("flawed", [False, True])
def test_the_device_check_passes_batches_in_float32_and_catches_a_flaw(flawed, capsys, monkeypatch):
    """The second of each pair of runs is treated as an accelerator's."""
    real, calls = device_check._timed, []

    def timed(call):
        calls.append(second := len(calls) % 2 == 1)
        with monkeypatch.context() as patch:
            patch.setattr(workers, "is_accelerated", lambda devices: second)
            model = bh.Hawkes(bh.kernels.Exponential(1.2 if flawed and second else 1.0))
            return real(lambda: call.func(call.args[0], model, **call.keywords))

    monkeypatch.setattr(device_check, "_timed", timed)
    monkeypatch.setattr(device_check, "accelerator", lambda: jax.devices()[0])
    assert main(["check-device", "--nodes", "4", "--quiet"]) == 2 * flawed
    assert "speed-up" in capsys.readouterr().out


STORM = "".join(f"{401 + k / 100},effect\n" for k in range(30))


@pytest.fixture
def watched(lasso, events, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lasso.save("fit.nc")
    events.to_frame().to_csv("log.csv", index=False)
    return tmp_path / "log.csv"


def printed_alerts(capsys):
    return [(each["node"], each["kind"]) for each in map(json.loads, capsys.readouterr().out.splitlines())]


def test_watch_follows_a_file_through_half_lines_and_rotation_and_goes_on_after_a_restart(watched, capsys, monkeypatch):
    def append(text):
        watched.write_text(watched.read_text() + text)

    def rotate():
        watched.rename("old.csv")
        watched.write_text("node,time\n=new,402\n")

    def interrupt():
        raise KeyboardInterrupt

    steps = [lambda: append(STORM[:20]), lambda: append(STORM[20:]), rotate, interrupt]
    monkeypatch.setattr(following.time, "sleep", lambda seconds: steps.pop(0)())
    assert main(["watch", "fit.nc", "log.csv", "--save", "monitor.nc"]) == 130
    assert printed_alerts(capsys) == [("effect", "excess"), ("=new", "excess")]
    append("effect,450")
    assert main(["watch", "fit.nc", "log.csv", "--save", "monitor.nc"]) == 2
    assert main(["watch", "monitor.nc", "log.csv", "--save", "monitor.nc", "--once"]) == 0
    assert printed_alerts(capsys) == [("cause", "deficit")]
    assert bh.load("monitor.nc").time == 450


def test_watch_reads_the_standard_input(watched, capsys, monkeypatch):
    watched.with_name("new.csv").write_text("time,node\n" + STORM)
    for flags, status in ([], 2), (["--history", "log.csv"], 0):
        with open("new.csv") as stream:
            monkeypatch.setattr("sys.stdin", stream)
            assert main(["watch", "fit.nc", *flags]) == status
        assert status == 0 or "--history" in capsys.readouterr().err
    assert printed_alerts(capsys) == [("effect", "excess")]


@pytest.mark.slow
def test_watch_tells_a_silence_by_the_clock_and_warns_of_late_rows(lasso, events, watched, capsys, monkeypatch):
    def sleep(seconds):
        if not lines:
            raise KeyboardInterrupt
        watched.write_text(watched.read_text() + lines.pop(0))

    lines = ["", "1970-01-01T00:07:00Z,effect\n" * 2]
    events.to_frame().assign(time=pd.to_datetime(events.times, unit="s", utc=True).round("ms")).to_csv(
        watched, index=False
    )
    monkeypatch.setattr(following, "time", SimpleNamespace(time=lambda: 450.0, sleep=sleep))
    assert main(["watch", "fit.nc", "log.csv", "--delay", "5"]) == 130
    out, err = capsys.readouterr()
    first = json.loads(out.splitlines()[0])
    assert first["time"].startswith("1970-01-01T00:0") and (first["node"], first["kind"]) == ("cause", "deficit")
    assert "2 rows are older than 1970-01-01 00:07:25+00:00" in err


@pytest.mark.slow
def test_watch_takes_the_devices_from_the_result_however_many_rows_it_has_read(model):
    history = bh.Events([1.0, 2.0], trials=["a", "a"], start=0, end={"a": 3, "late": 3})
    rows = pd.DataFrame({"time": ["1", "2", "4"], "trial": ["a", "a", "new"]})
    result = known(history, model, bh.Params([0.5], [[0.0]]))
    assert following.fitted_rows(result, iter([rows]), {"node": False})[0] == history


@pytest.mark.slow
def test_watch_reads_dates_in_the_fitted_unit_and_zone(model, tmp_path, capsys):
    file, days = tmp_path / "log.csv", pd.date_range("2024-01-01", "2024-01-31")
    file.write_text("time,node\n" + "".join(f"{day},a\n" for day in days))
    history = bh.read_events(file, unit="days", timezone="Asia/Tokyo")
    known(history, model, bh.Params([1.0], [[0.0]])).save(tmp_path / "fit.nc")
    file.write_text(file.read_text() + "2024-02-01 09:00:00,new\n")
    assert main(["watch", str(tmp_path / "fit.nc"), str(file), "--once"]) == 0
    assert json.loads(capsys.readouterr().out)["time"] == "2024-02-01T09:00:00+09:00"
