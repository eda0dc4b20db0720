"""The `bayes-hawkes` command."""

import argparse
import dataclasses
import inspect
import itertools
import json
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_hawkes as bh
from bayes_hawkes import _checks, device_check
from bayes_hawkes._files import atomic_path, require_writable
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.units import unit_name
from bayes_hawkes.monitoring import following

_COMPARISON_FILES = ("lasso.nc", "disagreements.csv", "agreement.png")
_FIT_FILES = ("edges.csv", "posterior.nc", *_COMPARISON_FILES, "networks.png", "goodness_of_fit.png", "report.html")
_PAIRWISE_FILES = ("edges.csv", "pairwise.nc", "networks.png", "report.html")
_READ_OPTIONS = {
    "time": "the column of times, by name or position",
    "node": "the column of nodes, given again for each further one; 'none' if there is one node",
    "trial": "the column of trials; 'none' to ignore one",
    "unit": "the unit that dates become (default: seconds)",
    "start": "the start of the observed window",
    "end": "the end of the observed window",
    "date_order": "how to read ambiguous dates: dmy, mdy or ymd",
    "timezone": "the zone of dates that name none",
    "decimal": "the decimal mark, '.' or ','",
    "encoding": "the file's text encoding",
    "sheet": "the sheet of a workbook",
    "observed": "a table of the watched spans: start, end, and optionally node and trial",
    "given": "the column that marks given events, or 'first' for the first of each trial",
    "resolution": "the clock's tick, as a number or a duration such as 1min",
    "counts": "the column of counts; 'all' if each node has one; 'none' if each row is one event",
    "neighbours": "a CSV file of the pairs of trials that act on each other, or 'all'",
}
_ROW_OPTIONS = ("time", "node", "trial", "unit", "date_order", "timezone", "decimal")  # that hold for each row alone
_SAVE_EVERY = 60.0  # seconds
_MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "window": {"help": "the longest lag of an edge, for --pairwise (default: 25 ms, with numbers as seconds)"},
    "blind": {"help": "the longest lag that is not used, for --pairwise (default: a fortieth of the window)"},
    "decay": {"type": float, "help": "the exponential kernel's rate, by itself or for wang (default: learned)"},
    "support": {"type": float, "help": "the longest lag, for cai and earthquakes"},
    "kernel_size": {"type": int, "help": "the number of the kernel's splines, for cai"},
    "baseline_size": {"type": int, "help": "the number of the baseline's splines, for cai"},
    "width": {"type": float, "help": "the window's length, for gao"},
    "cap": {"type": float, "help": "the highest rate counted, for gao"},
    "topics": {"action": "store_const", "const": True, "help": "a weight for each mark column, for goda"},
    "kernel": {"choices": ["exponential", "power_law"], "help": "for guo"},
    "cutoff": {"type": float, "help": "the power law's, for guo"},
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a node's name must not end the run on a terminal that cannot show it
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            options.command(options)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print("error: " + " ".join(str(error).split()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayes-hawkes", description=bh.__doc__)
    parser.add_argument("--version", action="version", version=bh.__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,watch,check-device}")
    demo = commands.add_parser("demo", help="simulate a network, and recover it by posterior and by lasso")
    demo.set_defaults(command=_demo)
    demo.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="the figure's folder (default: here)")
    fit = commands.add_parser("fit", help="find the network behind a file of events")
    fit.set_defaults(command=_fit)
    fit.add_argument("file", type=Path, metavar="FILE", help="anything that read_events reads")
    fit.add_argument("--out", type=Path, metavar="DIR", help="the results' folder (default: FILE's name + -results)")
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    _add_reading(fit, _READ_OPTIONS)
    model = fit.add_mutually_exclusive_group()
    model.add_argument("--auto", action="store_true", help="choose the model from the events; best for real recordings")
    model.add_argument("--pairwise", action="store_true", help="brief edges, such as synapses, from correlograms")
    model.add_argument("--preset", choices=bh.presets.__all__, help="a ready model")
    for name, settings in _MODEL_OPTIONS.items():
        fit.add_argument("--" + name.replace("_", "-"), **settings)
    fit.add_argument("--draws", type=int, default=500, help="draws per chain (default: 500)")
    fit.add_argument("--hold-out", type=float, metavar="SHARE", help="keep back this last share, to score both on")
    watch = commands.add_parser("watch", help="follow a stream of events, and print alerts as JSON lines")
    watch.set_defaults(command=_watch)
    watch.add_argument("result", type=Path, metavar="RESULT", help="a saved fit, posterior or monitor")
    watch.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a growing CSV file (default: the input)")
    watch.add_argument("--history", type=Path, metavar="FILE", help="earlier events (default: FILE's fitted rows)")
    watch.add_argument("--false-alerts", type=float, metavar="N", help="borne in the history's length (default: 1)")
    watch.add_argument("--save", type=Path, metavar="FILE", help="keep the monitor here, to pass as RESULT next time")
    watch.add_argument("--once", action="store_true", help="stop at the end of the file")
    watch.add_argument("--delay", type=float, metavar="SECONDS", help="follow the computer's clock, so far behind it")
    _add_reading(watch, (*_ROW_OPTIONS, "encoding", "resolution"))
    check = commands.add_parser("check-device", help="hold a GPU's or TPU's results to the CPU's, and time both")
    check.set_defaults(command=_check_device)
    check.add_argument("--nodes", type=int, default=100, help="the size of the simulated network (default: 100)")
    for command in (demo, fit, check):
        command.add_argument("--seed", type=int, default=0, help="the same seed gives the same result")
        command.add_argument("--quiet", action="store_true", help="show no progress bars")
    return parser


def _add_reading(command: argparse.ArgumentParser, names: Iterable[str]) -> None:
    for name in names:
        action = "append" if name == "node" else "store"
        command.add_argument("--" + name.replace("_", "-"), action=action, help=_READ_OPTIONS[name])
    command.add_argument("--marks", nargs="+", metavar="COLUMN", help="columns of marks: a magnitude, or shares")


def _reading(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The arguments of `read_events` that the marks' flag and these others give."""
    given = {name: _typed(name, text) for name in names if (text := getattr(options, name, None)) is not None}
    return given | {"marks": options.marks and [_typed("time", text) for text in options.marks]}


def _demo(options: argparse.Namespace) -> None:
    require_writable(options.out)
    rng, n_nodes = np.random.default_rng(options.seed), 12
    weights = np.zeros((n_nodes, n_nodes))
    for target, row in enumerate(weights):
        row[rng.choice(np.delete(np.arange(n_nodes), target), 2, replace=False)] = rng.uniform(0.15, 0.4, 2)
    truth = bh.Params(np.full(n_nodes, 0.2), weights)
    model = bh.Hawkes(bh.kernels.Exponential(1.0))
    events = bh.simulate(model, truth, end=1500, seed=options.seed, names=list("ABCDEFGHIJKL"))
    print(f"Simulated {np.count_nonzero(weights)} edges with decay 1: {events}\n")
    posterior = _sampled(events, "auto", options)
    comparison = bh.compare_lasso(posterior, events, truth=truth, progress=not options.quiet)
    results: dict[str, Any] = {"posterior": posterior, "lasso": comparison.lasso}
    print(comparison)
    names = (f"networks{f'-{number}' * (number > 1)}.png" for number in range(1, sys.maxsize))
    figure = next(options.out / name for name in names if not (options.out / name).exists())
    _write(figure, _plots().networks(truth=truth, **results).savefig)
    print(f"\nWrote {figure}")


def _fit(options: argparse.Namespace) -> None:
    out = options.out or Path(options.file.name.split(".")[0] + "-results")
    files = _PAIRWISE_FILES if options.pairwise else _FIT_FILES
    taken = [name for name in dict.fromkeys(_FIT_FILES + _PAIRWISE_FILES) if (out / name).exists()]
    inputs = [Path(each).expanduser() for each in (options.file, options.observed, options.neighbours) if each]
    if own := [path for path in inputs for name in taken if path.exists() and path.samefile(out / name)]:
        raise FileExistsError(f"The results would replace the input {own[0]}. Rename it, or pass another --out.")
    if taken and not options.overwrite:
        raise FileExistsError(f"{out / taken[0]} exists. Pass --overwrite to replace it, or another --out.")
    model = _model(options)
    events = bh.read_events(options.file, **_reading(options, _READ_OPTIONS))
    require_writable(out, files)
    print(f"{events}\n")
    if isinstance(model, dict):
        _write_pairwise(bh.pairwise(events, **model, progress=not options.quiet), events, out)
    else:
        _write_both_ways(events, model, options, out)
    print(f"\nWrote {', '.join(files)} to {out}")


def _remove_earlier(out: Path, new: str) -> None:
    """Once the new result is saved, so that a run which fails leaves the earlier one whole."""
    for name in {*_FIT_FILES, *_PAIRWISE_FILES} - {new}:
        (out / name).unlink(missing_ok=True)


def _write_pairwise(result: bh.Pairwise, events: bh.Events, out: Path) -> None:
    print(result)
    result.save(out / "pairwise.nc")
    _remove_earlier(out, "pairwise.nc")
    _write_table(out / "edges.csv", result.edges())
    _write(out / "networks.png", _plots().networks(pairwise=result).savefig)
    bh.report(result, events, out / "report.html")


def _write_both_ways(events: bh.Events, model: bh.Hawkes | str, options: argparse.Namespace, out: Path) -> None:
    test = None
    if options.hold_out is not None:
        events, test = events.split(fraction=1 - _checks.fraction("--hold-out", options.hold_out))
    posterior = _sampled(events, model, options, draws=options.draws)
    posterior.save(out / "posterior.nc")
    _remove_earlier(out, "posterior.nc")
    comparison = bh.compare_lasso(posterior, events, test=test, progress=not options.quiet)
    comparison.lasso.save(out / "lasso.nc")
    results: dict[str, Any] = {"posterior": posterior, "lasso": comparison.lasso}
    lasso = comparison.lasso.edges()[["weight", "selected"]].add_prefix("lasso_")
    edges = posterior.edges().join(lasso)
    for name in "lag", "probability_error":  # last, so that the other columns keep their places
        edges[name] = edges.pop(name)
    _write_table(out / "edges.csv", edges)
    _write_table(out / "disagreements.csv", comparison.disagreements)
    print(comparison)
    rejected = bh.goodness_of_fit(posterior, events)["rejected"]
    print(f"\nThe goodness-of-fit test rejects {rejected.sum()} of {rejected.size} nodes.")
    _write(out / "networks.png", _plots().networks(**results).savefig)
    _write(out / "goodness_of_fit.png", _plots().goodness_of_fit(posterior, events).figure.savefig)
    _write(out / "agreement.png", _plots().agreement(comparison).savefig)
    bh.report(posterior, events, out / "report.html", lasso=comparison)


def _watch(options: argparse.Namespace) -> None:
    monitor = bh.load(options.result)
    if not isinstance(monitor, bh.Monitor | bh.Fit | bh.Posterior):
        raise ValueError(f"{options.result} holds a {type(monitor).__name__}. Pass a saved fit, posterior or monitor.")
    clock = monitor._frame._clock if isinstance(monitor, bh.Monitor) else Clock.of(monitor._layout.clock)
    if clock.kind != "number" and clock.seconds_per_unit:  # dates are read as the fitted ones were
        options.unit = options.unit or unit_name(clock.seconds_per_unit).strip("'")
        options.timezone = options.timezone or clock.spelling.timezone
    file = None if options.file == Path("-") else options.file
    if _checks.positive_number("--delay", options.delay) and file is None:
        raise ValueError("--delay needs a FILE, since the standard input is read only when a line comes.")
    if options.save is not None:
        if options.save.exists() and not (isinstance(monitor, bh.Monitor) and options.save.samefile(options.result)):
            raise FileExistsError(f"{options.save} exists. Pass it as RESULT to go on from it, or name another --save.")
        require_writable(options.save.parent)
    incoming = following.tables(file, not options.once, options.encoding or "utf-8")
    if not isinstance(monitor, bh.Monitor):
        if options.history is None:
            history, rows = following.fitted_rows(monitor, incoming, _reading(options, (*_ROW_OPTIONS, "resolution")))
            incoming = itertools.chain([rows], incoming)
        else:
            history = bh.read_events(options.history, **_reading(options, _READ_OPTIONS))
        monitor = bh.Monitor(monitor, history, false_alerts=1 if options.false_alerts is None else options.false_alerts)
    elif (options.history, options.false_alerts, options.resolution) != (None, None, None):
        raise ValueError("A saved monitor has its history. Leave out --history, --false-alerts and --resolution.")
    print(f"Watching with {monitor}. Earlier rows are passed over.", file=sys.stderr, flush=True)
    saved = time.monotonic()
    try:
        for alerts in following.alerts(monitor, incoming, _reading(options, _ROW_OPTIONS), options.delay):
            for row in alerts.to_dict("records"):
                print(json.dumps(row, default=lambda date: date.isoformat()), flush=True)
            if options.save and (len(alerts) or time.monotonic() > saved + _SAVE_EVERY):
                monitor.save(options.save)
                saved = time.monotonic()
    finally:
        if options.save:
            monitor.save(options.save)


def _check_device(options: argparse.Namespace) -> None:
    n_nodes, device = _checks.whole("--nodes", options.nodes, 2), device_check.accelerator()
    table = device_check.beside_cpu(device, n_nodes, options.seed, not options.quiet)
    print(f"{device.device_kind} beside the CPU, on {n_nodes} nodes\n{table.to_string(float_format='{:.3g}'.format)}")
    if not table["agrees"].all():
        raise ValueError(
            "The device's results are not the CPU's. Set JAX_PLATFORMS=cpu for now, and report this table."
        )


def _model(options: argparse.Namespace) -> bh.Hawkes | str | dict[str, Any]:
    """The model that the flags ask for, or the arguments of `pairwise`."""
    given = {name: getattr(options, name) for name in _MODEL_OPTIONS if getattr(options, name) is not None}
    preset: Any = bh.pairwise if options.pairwise else getattr(bh.presets, options.preset or "wang")
    wanted = {} if options.auto else inspect.signature(preset).parameters
    owner = "--auto" if options.auto else f"--preset {options.preset}" if options.preset else "the plain model"
    if options.pairwise:
        wanted, owner = {name: wanted[name] for name in ("window", "blind")}, "--pairwise"
        if options.hold_out is not None:
            raise ValueError("--hold-out is not for --pairwise, which predicts nothing. Leave it out.")
    if odd := given.keys() - wanted.keys():
        raise ValueError(f"--{min(odd).replace('_', '-')} is not for {owner}. Leave it out; --help says what takes it.")
    if missing := [name for name, each in wanted.items() if each.default is each.empty and name not in given]:
        raise ValueError(f"{owner} needs --{missing[0]}.")
    if options.auto:
        return "auto"
    if options.pairwise:
        return {name: _typed(name, text) for name, text in given.items()}
    model = preset(**given)
    if model.marks is not None and not options.marks:
        raise ValueError(f"{owner} uses marks. Name their columns with --marks.")
    if model.marks is None and options.marks:
        return dataclasses.replace(model, marks=bh.marks.Linear() if options.marks[1:] else bh.marks.Exponential())
    return model


def _sampled(events: bh.Events, model: bh.Hawkes | str, options: argparse.Namespace, **settings: Any) -> bh.Posterior:
    began = time.perf_counter()
    posterior = bh.sample(events, model, seed=options.seed, progress=not options.quiet, **settings)
    print(f"{posterior}\n  {'time':<16} {time.perf_counter() - began:.0f} s\n")
    return posterior


def _plots() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    return bh.plots


def _typed(name: str, text: str | list[str]) -> Any:
    """The `read_events` argument that a flag's text stands for."""
    if isinstance(text, list):
        return [_typed(name, each) for each in text] if text[1:] else _typed(name, text[0])
    if name in ("node", "trial", "counts") and text.lower() == "none":
        return False
    if name == "counts" and text.lower() == "all":
        return True
    numbers: dict[str, list[type]] = {
        "time": [int],
        "node": [int],
        "trial": [int],
        "start": [int, float],
        "end": [int, float],
        "resolution": [int, float],
        "window": [float],
        "blind": [float],
    }
    for number in numbers.get(name, []):
        try:
            return number(text)
        except ValueError:
            continue
    return text


def _spreadsheet_safe(edges: pd.DataFrame) -> pd.DataFrame:
    """Spreadsheets run a cell that begins with =, +, - or @; an apostrophe in front makes it text."""
    formula = r"^(?![+-]?\d+(?:\.\d+)?$)(?=\s*[=+\-@]|[\t\r])"
    names = {
        column: edges[column].map(lambda name: re.sub(formula, "'", str(name)), na_action="ignore")
        for column in edges.filter(["source", "target", "rival"])
    }
    return edges.assign(**names)


def _write_table(path: Path, edges: pd.DataFrame) -> None:
    _write(path, lambda scratch: _spreadsheet_safe(edges).to_csv(scratch, index=False))


def _write(path: Path, writer: Callable[[Path], Any]) -> None:
    with atomic_path(path) as scratch:
        writer(scratch)
