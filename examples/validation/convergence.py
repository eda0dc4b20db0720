"""Whether the sampler converges on hard recordings, how long it takes, and how far two seeds differ.

    python -m examples.validation.convergence CACHE DATA_FOLDER [--only NAME ...] [--seeds 0 1]

CACHE is a folder that keeps the posteriors, so that the same command resumes. docs/real-data.md lists the data.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_hawkes as bh
from examples.validation.auto import known, table, taxi_parts

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("benchmarks", "replications")]

Case = tuple[bh.Events, Any, Callable[[bh.Posterior], float]]
NAMES = ("nelpy_linear", "lobster_goog", "alarm_18v", "alarm_pcic3 graph", "taxi", "retina_thalamus", "2-dense")


def against(weights: np.ndarray, figure: str) -> Callable[[bh.Posterior], float]:
    """Pairs whose weight is NaN are not scored."""

    def score(posterior: bh.Posterior) -> float:
        scored = (~np.isnan(weights) & ~np.eye(len(weights), dtype=bool)).ravel()
        found, true = posterior.edges()["selected"].to_numpy()[scored], weights.ravel()[scored] != 0
        return (
            np.corrcoef(found, true)[0, 1] if figure == "MCC" else 2 * (found & true).sum() / (found.sum() + true.sum())
        )

    return score


def case(data: Path, name: str) -> Case:
    if name == "taxi":
        train, test = taxi_parts(data / name)
        return train, "auto", lambda posterior: bh.held_out_log_likelihood(posterior, None, test) / (~test.given).sum()
    if name == "retina_thalamus":
        from synapses import from_files

        events, weights = from_files(data / name)
        return events, bh.presets.spike_trains(), against(weights, "MCC")
    if name == "2-dense":
        import cai

        model = bh.Hawkes(bh.kernels.BSpline(cai.SUPPORT, 4, 0), bh.baselines.BSpline(18), "relu")
        study = next(each for each in cai.STUDIES if each.name == name)
        return study.simulate(0), model, against(cai.network_2(0.05), "F1")
    if name.startswith("alarm"):
        events, weights = known(data, name, np.random.default_rng())
        return events, "auto", against(weights, "F1")
    return bh.Events.from_frame(table(data / name)), "auto", lambda _: np.nan


def run(data: Path, name: str, seed: int, file: Path) -> None:
    events, model, score = case(data, name)
    began, used = time.perf_counter(), time.process_time()
    posterior = bh.sample(events, model, seed=seed, progress=False)
    row = {"seconds": time.perf_counter() - began, "CPU seconds": time.process_time() - used}
    row |= {"converged": posterior.converged, "score": float(score(posterior))}
    row |= {"R-hat": posterior.diagnostics["r_hat"].max(), "ESS": posterior.diagnostics["ess"].min()}
    print(name, posterior, row, sep="\n", flush=True)
    posterior.save(file.with_suffix(".nc"))
    file.write_text(json.dumps(row))


def apart(first: pd.DataFrame, second: pd.DataFrame) -> dict[str, float]:
    gaps = (first["probability"] - second["probability"]).abs()
    errors = np.hypot(first["probability_error"], second["probability_error"])
    return {"largest gap": gaps.max(), "in errors": (gaps / errors).max()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cache", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options, rows = parser.parse_args(), []
    options.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # the results print them
    for name in options.only:
        files = [options.cache / f"{name} {seed}.json" for seed in options.seeds]
        for seed, file in zip(options.seeds, files, strict=True):
            if not file.exists():
                run(options.data, name, seed, file)
            rows.append({"data": name, "seed": seed} | json.loads(file.read_text()))
            if file != files[0]:
                rows[-1] |= apart(*(bh.load(each.with_suffix(".nc")).edges() for each in (files[0], file)))
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
