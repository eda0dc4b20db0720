"""The `bayes-hawkes` command."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_hawkes as bh
from bayes_hawkes._files import atomic_path

_FIT_FILES = ("edges.csv", "posterior.nc", "lasso.nc", "networks.png", "goodness_of_fit.png")
_READ_OPTIONS = {
    "time": "the column of times, by name or position",
    "node": "the column of nodes; 'none' if there is one node",
    "trial": "the column of trials; 'none' to ignore one",
    "unit": "the unit that dates become (default: seconds)",
    "start": "the start of the observed window",
    "end": "the end of the observed window",
    "date_order": "how to read ambiguous dates: dmy, mdy or ymd",
    "timezone": "the zone of dates that name none",
    "decimal": "the decimal mark, '.' or ','",
    "encoding": "the file's text encoding",
    "sheet": "the sheet of a workbook",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 130 if interrupted."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            options.command(options)
    except (ValueError, OSError, ImportError) as error:
        print("error: " + " ".join(str(error).split()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayes-hawkes", description=bh.__doc__)
    parser.add_argument("--version", action="version", version=bh.__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit}")
    demo = commands.add_parser("demo", help="simulate a network, and recover it by posterior and by lasso")
    demo.set_defaults(command=_demo)
    demo.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="the figure's folder (default: here)")
    fit = commands.add_parser("fit", help="find the network behind a file of events")
    fit.set_defaults(command=_fit)
    fit.add_argument("file", type=Path, metavar="FILE", help="anything that read_events reads")
    fit.add_argument("--out", type=Path, metavar="DIR", help="the results' folder (default: FILE's name + -results)")
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    for name, text in _READ_OPTIONS.items():
        fit.add_argument("--" + name.replace("_", "-"), help=text)
    model = fit.add_mutually_exclusive_group()
    model.add_argument("--decay", type=float, help="the exponential kernel's rate (default: learned)")
    model.add_argument("--preset", choices=["spike_trains"], help="a ready model")
    fit.add_argument("--draws", type=int, default=500, help="draws per chain (default: 500)")
    for command in (demo, fit):
        command.add_argument("--seed", type=int, default=0, help="the same seed gives the same result")
        command.add_argument("--quiet", action="store_true", help="show no progress bars")
    return parser


def _demo(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    rng, n_nodes = np.random.default_rng(options.seed), 12
    weights = np.zeros((n_nodes, n_nodes))
    for target, row in enumerate(weights):
        row[rng.choice(np.delete(np.arange(n_nodes), target), 2, replace=False)] = rng.uniform(0.15, 0.4, 2)
    truth = bh.Params(np.full(n_nodes, 0.2), weights)
    model = bh.Hawkes(bh.kernels.Exponential(1.0))
    events = bh.simulate(model, truth, end=1500, seed=options.seed, names=list("ABCDEFGHIJKL"))
    print(f"Simulated {np.count_nonzero(weights)} edges with decay 1: {events}\n")
    results = _both_ways(events, None, options)
    print(bh.compare_edges(truth=truth, **results))
    names = (f"networks{f'-{number}' * (number > 1)}.png" for number in range(1, sys.maxsize))
    figure = next(options.out / name for name in names if not (options.out / name).exists())
    _write(figure, _plots().networks(truth=truth, **results).savefig)
    print(f"\nWrote {figure}")


def _fit(options: argparse.Namespace) -> None:
    out = options.out or Path(options.file.name.split(".")[0] + "-results")
    if not options.overwrite and (taken := [name for name in _FIT_FILES if (out / name).exists()]):
        raise FileExistsError(f"{out / taken[0]} exists. Pass --overwrite to replace it, or another --out.")
    model = (
        getattr(bh.presets, options.preset)() if options.preset else bh.Hawkes(bh.kernels.Exponential(options.decay))
    )
    given = {name: getattr(options, name) for name in _READ_OPTIONS if getattr(options, name) is not None}
    events = bh.read_events(options.file, **{name: _typed(name, text) for name, text in given.items()})
    out.mkdir(parents=True, exist_ok=True)
    print(f"{events}\n")
    results = _both_ways(events, model, options, draws=options.draws)
    for name, result in results.items():
        result.save(out / f"{name}.nc")
    lasso = results["lasso"].edges()[["weight", "selected"]].add_prefix("lasso_")
    edges = results["posterior"].edges().join(lasso)
    _write(out / "edges.csv", lambda path: _spreadsheet_safe(edges).to_csv(path, index=False))
    print(bh.compare_edges(**results))
    rejected = bh.goodness_of_fit(results["posterior"], events)["rejected"]
    print(f"\nThe goodness-of-fit test rejects {rejected.sum()} of {rejected.size} nodes.")
    _write(out / "networks.png", _plots().networks(**results).savefig)
    _write(out / "goodness_of_fit.png", _plots().goodness_of_fit(results["posterior"], events).figure.savefig)
    print(f"\nWrote {', '.join(_FIT_FILES)} to {out}")


def _both_ways(
    events: bh.Events, model: bh.Hawkes | None, options: argparse.Namespace, **settings: Any
) -> dict[str, Any]:
    began = time.perf_counter()
    posterior = bh.sample(events, model, seed=options.seed, progress=not options.quiet, **settings)
    print(f"{posterior}\n  {'time':<16} {time.perf_counter() - began:.0f} s\n")
    # The posterior's kernel and precision: the two then differ in the method alone, and share compiled code.
    penalty = (
        bh.penalties.Lasso() if posterior.model.kernel.n_basis == 1 else bh.penalties.GroupLasso(standardize=False)
    )
    lasso = bh.fit(events, posterior.model, penalty=penalty, precision="float32", progress=not options.quiet)
    return {"posterior": posterior, "lasso": lasso}


def _plots() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    return bh.plots


def _typed(name: str, text: str) -> Any:
    """The `read_events` argument that a flag's text stands for."""
    if name in ("node", "trial") and text.lower() == "none":
        return False
    numbers: dict[str, list[type]] = {
        "time": [int],
        "node": [int],
        "trial": [int],
        "start": [int, float],
        "end": [int, float],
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
        column: edges[column].astype(str).map(lambda name: re.sub(formula, "'", name))
        for column in ("source", "target")
    }
    return edges.assign(**names)


def _write(path: Path, writer: Callable[[Path], Any]) -> None:
    with atomic_path(path) as scratch:
        writer(scratch)
