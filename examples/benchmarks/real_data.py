"""The default posterior on public data: scores against known networks, times and diagnostics.

python examples/benchmarks/real_data.py DATA_FOLDER [NAME ...]

Each data set is a subfolder; docs/real-data.md lists them. One with a `truth.csv` (source, target) is
scored over pairs of different nodes. Any other subfolder with an `events.csv[.gz]` gets the default model.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_hawkes as bh

READING: dict[str, tuple[str, dict[str, Any]]] = {
    "alarm_18v": ("Alarm.csv", {"time": "start_timestamp", "node": "alarm_id", "trial": "device_id"}),
    "quakes_usgs": ("query.csv", {}),
}
SYNAPTIC = ("spycon_long", "ren_sim20")


def measure(folder: Path, *, spikes: bool) -> dict[str, Any]:
    pattern, columns = READING.get(folder.name, ("events.csv*", {}))
    events = bh.read_events(next(folder.glob(pattern)), **columns)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result prints them
        posterior = bh.sample(events, bh.presets.spike_trains() if spikes else None, progress=False)
    seconds = time.perf_counter() - began
    print(f"{folder.name}: {posterior}\n", flush=True)
    row = {
        "data": folder.name,
        "model": "spike_trains" if spikes else f"decay {posterior.model.kernel.decay:.3g}",
        "seconds": round(seconds),
        "edges": int(posterior.edges()["selected"].sum()),
        "R-hat": posterior.diagnostics["r_hat"].max(),
        "ESS": round(posterior.diagnostics["ess"].min()),
        "converged": posterior.converged,
    }
    if (folder / "truth.csv").exists():
        scores = bh.compare_edges(
            posterior=posterior, truth=pd.read_csv(folder / "truth.csv", dtype=str), self_edges=False
        )
        row |= scores.summary.loc["posterior", ["precision", "recall", "f1", "mcc"]].to_dict()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the subfolders to run (default: all)")
    parser.add_argument("--spikes", action="store_true", help="use presets.spike_trains() for all of them")
    options = parser.parse_args()
    names = options.names or sorted(path.name for path in options.folder.iterdir() if path.is_dir())
    rows = [measure(options.folder / name, spikes=options.spikes or name in SYNAPTIC) for name in names]
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
