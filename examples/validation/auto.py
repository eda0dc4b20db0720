"""The model "auto" beside the plain one, under the conditions of real recordings.

    python -m examples.validation.auto CACHE [--data DATA_FOLDER] [--only NAME ...] [--seeds 1 2 3]

CACHE is a folder that keeps finished runs, so that the same command resumes. The rows on public data need
DATA_FOLDER, with the subfolders of docs/real-data.md. Edges are scored between different nodes.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_hawkes as bh
from examples.validation.conditions import CONDITIONS, Recording, Rng, scrambled
from examples.validation.workloads import workload

Row = dict[str, float]
SCRAMBLED = {"nelpy_linear": 0.005, "olfaction_trials": 0.003, "lobster_goog": 0.05}  # with the planted edges' lag
KNOWN = {
    "alarm_pcic3": ("events.csv*", {"trial": False}),
    "alarm_pcic3 graph": ("events.csv*", {"neighbours": "neighbours.csv"}),
    "alarm_pcic3 all": ("events.csv*", {"neighbours": "all"}),
    "alarm_18v": ("Alarm.csv", {"time": "start_timestamp", "node": "alarm_id", "trial": "device_id"}),
    "spycon_long": ("events.csv*", {}),
    "ren_sim20": ("events.csv*", {}),
}


def sampled(events: bh.Events, model: str | None) -> tuple[bh.Posterior, Row]:
    began = time.perf_counter()
    posterior = bh.sample(events, model, progress=False)
    warned = any('"auto"' in text for text in posterior.warnings)
    return posterior, {"seconds": time.perf_counter() - began, "converged": posterior.converged, "self-check": warned}


def edge_scores(make: Callable[[Rng], Recording], model: str | None, seed: int) -> Row:
    events, weights = make(np.random.default_rng(seed))
    posterior, row = sampled(events, model)
    edges = posterior.edges().assign(true=weights.ravel() != 0).query("source != target")
    scores = bh.compare_edges(found=posterior, truth=weights, self_edges=False).summary.loc["found"]
    counts = {"found": "selected & true", "missed": "~selected & true", "false": "selected & ~true"}
    counts["false over 0.95"] = "probability > 0.95 & ~true"
    return {name: len(edges.query(rule)) for name, rule in counts.items()} | {"F1": scores.f1, "MCC": scores.mcc} | row


def table(folder: Path, pattern: str = "events.csv*") -> pd.DataFrame:
    return pd.read_csv(next(folder.glob(pattern)))


def known(data: Path, name: str, _: Rng) -> Recording:
    folder, (pattern, columns) = data / name.split()[0], KNOWN[name]
    columns = {key: folder / value if str(value).endswith(".csv") else value for key, value in columns.items()}
    events, truth = bh.read_events(next(folder.glob(pattern)), **columns), pd.read_csv(folder / "truth.csv", dtype=str)
    weights, names = np.zeros((events.n_nodes,) * 2), pd.Index(events.names).astype(str)
    weights[names.get_indexer(truth["target"]), names.get_indexer(truth["source"])] = 1
    return events, weights


def medium(rng: Rng) -> Recording:
    events, truth = workload("medium", int(rng.integers(1000)))
    return events, truth.weights


def taxi_parts(folder: Path) -> tuple[bh.Events, bh.Events]:
    """As in the literature, a sequence's first event is not scored, and its window ends at its last."""
    train, test = (
        bh.Events.from_frame(rows, start=0, end=rows.groupby("trial")["time"].max(), names=range(10), given="first")
        for rows in (table(folder, "train.csv*"), table(folder, "test.csv*"))
    )
    return train, test


def taxi(folder: Path, model: str | None, _: int) -> Row:
    train, test = taxi_parts(folder)
    posterior, row = sampled(train, model)
    return {"nats an event": bh.held_out_log_likelihood(posterior, None, test) / (~test.given).sum()} | row


def quakes(folder: Path, model: str | None, _: int) -> Row:
    train, test = bh.Events.from_frame(table(folder), marks="marks", start=0, end=3653).split(2922)
    posterior, row = sampled(train, model)
    return {"nats an event": bh.held_out_log_likelihood(posterior, train, test) / len(test)} | row


def studies(data: Path | None) -> dict[str, tuple[Callable[[str | None, int], Row], bool]]:
    """Each study, and whether its events depend on the seed."""
    found = {name: (partial(edge_scores, make), True) for name, make in (CONDITIONS | {"medium": medium}).items()}
    if data is None:
        return found
    for name, planted in SCRAMBLED.items():
        for kind, lag in (("scrambled", None), ("planted", planted)):
            found[f"{name} {kind}"] = partial(edge_scores, partial(scrambled, table=table(data / name), lag=lag)), True
    found |= {name: (partial(edge_scores, partial(known, data, name)), False) for name in KNOWN}
    return found | {
        "taxi": (partial(taxi, data / "taxi"), False),
        "quakes_sanjac": (partial(quakes, data / "quakes_sanjac"), False),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="the studies whose names begin so")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--models", nargs="+", default=["auto", "plain"], choices=["auto", "plain"])
    options, rows = parser.parse_args(), []
    options.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # they are counted from the results
    for name, (study, seeded) in studies(options.data).items():
        for seed in options.seeds[: None if seeded else 1] if name.startswith(tuple(options.only)) else ():
            for model in options.models:
                if not (file := options.cache / f"{name} {model} {seed}.json").exists():
                    file.write_text(json.dumps(study("auto" if model == "auto" else None, seed)))
                rows.append({"study": name, "model": model} | json.loads(file.read_text()))
    means = pd.DataFrame(rows).groupby(["study", "model"], sort=False).mean()
    print("Means over the seeds", means.to_string(na_rep="", float_format="{:.3f}".format), sep="\n")


if __name__ == "__main__":
    main()
