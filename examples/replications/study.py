"""Run a paper's studies, one replication at a time, and print them beside the published figures."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_hawkes as bh

Scores = dict[str, dict[str, float]]  # method -> measure -> value


@dataclass(frozen=True)
class Study:
    """Replication k uses the seed k. `estimators` and `posterior` each score one set of events.

    A study that checks only a rule of the paper's has no `posterior`.
    """

    name: str
    replications: int
    simulate: Callable[[int], bh.Events]
    estimators: Callable[[bh.Events, "Cache"], Scores]
    posterior: Callable[[bh.Events, "Cache"], Scores] | None
    # (method, measure) -> the paper's mean and its standard error
    published: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Cache:
    """A folder of finished work, so that a run can be stopped and taken up again."""

    folder: Path

    def path(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def value(self, name: str, compute: Callable[[], Any]) -> Any:
        path = self.path(f"{name}.json")
        if not path.exists():
            path.write_text(json.dumps(compute(), default=float))
        return json.loads(path.read_text())

    def events(self, study: Study, seed: int) -> bh.Events:
        path = self.path(f"{study.name}.events.{seed}.npz")
        if not path.exists():
            made = study.simulate(seed)
            parts = {name: getattr(made, name) for name in ("times", "nodes", "marks", "start", "end", "names")}
            np.savez(path, **{name: value for name, value in parts.items() if value is not None})
        with np.load(path) as saved:
            return bh.Events(**{k: v.tolist() if k in ("start", "end", "names") else v for k, v in saved.items()})


def recovery(result: Any, truth: np.ndarray, **selection: float) -> dict[str, float]:
    """Against true weights (target, source[, mark]). An edge counts as found only with the right sign."""
    edges = result.edges(by_mark=True, **selection)
    true = truth[result.model.candidates(len(truth))].ravel()
    chosen = edges["selected"].to_numpy()
    found, false = (chosen & (edges["weight"].to_numpy() * true > 0)).sum(), (chosen & (true == 0)).sum()
    return {
        "found": found,
        "false": false,
        "F1": 2 * found / (chosen.sum() + (true != 0).sum()),
        "zeros found %": 100 - 100 * false / (true == 0).sum(),
        "edges lost %": 100 - 100 * found / (true != 0).sum(),
        "converged": result.converged,
    }


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("--cache", type=Path, default=Path("replication-cache"), help="keeps finished work")
    arguments.add_argument("--studies", nargs="+", help="names of the studies to run; by default all")
    arguments.add_argument("--only", choices=["estimators", "posterior", "report"], help="run only this part")
    arguments.add_argument("--replications", type=int, help="in place of each study's own number")
    arguments.add_argument("--seconds", type=float, default=np.inf, help="start nothing new after this long")
    return arguments


def main(studies: Sequence[Study], measures: Sequence[str], options: argparse.Namespace) -> None:
    names = [study.name for study in studies]
    if unknown := set(options.studies or ()) - set(names):
        raise SystemExit(f"There is no study {min(unknown)!r}. Choose from {', '.join(names)}.")
    studies = [study for study in studies if study.name in (options.studies or names)]
    cache, deadline = Cache(options.cache), time.monotonic() + options.seconds
    for part in ("estimators", "posterior"):
        for study in studies if options.only in (None, part) else ():
            for seed in range(options.replications or study.replications):
                if getattr(study, part) and time.monotonic() < deadline:
                    _replicate(study, part, seed, cache)
    for study in studies:
        print(f"\n{study.name}\n{report(study, measures, cache)}")


def _replicate(study: Study, part: str, seed: int, cache: Cache) -> None:
    with warnings.catch_warnings():  # the table counts the fits that did not converge
        warnings.simplefilter("ignore", bh.ConvergenceWarning)
        warnings.simplefilter("ignore", bh.AccuracyWarning)
        cache.value(f"{study.name}.{part}.{seed}", lambda: getattr(study, part)(cache.events(study, seed), cache))


def report(study: Study, measures: Sequence[str], cache: Cache) -> str:
    """Means with standard errors; `z` is ours less the paper's, in standard errors of that difference."""
    runs: dict[str, list[dict[str, float]]] = {}
    for part in ("estimators", "posterior"):
        for path in cache.folder.glob(f"{study.name}.{part}.*.json"):
            for method, scores in json.loads(path.read_text()).items():
                runs.setdefault(method, []).append(scores)
    rows = []
    for method, scores in runs.items():
        frame = pd.DataFrame(scores).astype(float)
        for measure in frame.filter(measures):
            mean, error = frame[measure].mean(), frame[measure].sem()
            row = {"method": method, "measure": measure, "published": "", "ours": _figure(mean, error), "z": ""}
            if (method, measure) in study.published:
                theirs, their_error = study.published[method, measure]
                row["published"], spread = _figure(theirs, their_error), np.hypot(error, their_error)
                row["z"] = f"{(mean - theirs) / spread:+.1f}" if spread > 0 else ""
            rows.append(row | {"runs": len(frame), "converged": int(frame["converged"].sum())})
    return pd.DataFrame(rows).to_string(index=False) if rows else "not run"


def _figure(mean: float, error: float) -> str:
    return f"{mean:.4g}" if np.isnan(error) else f"{mean:.4g} ({error:.2g})"
