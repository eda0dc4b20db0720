"""`pairwise` on spike trains with known synapses, beside Elephant's TSPE, and the calibration of what it reports.

pip install ".[benchmark]" && python examples/benchmarks/synapses.py DATA_FOLDER [CASE ...]

docs/spike-trains.md lists the data sets. Each method runs in a new process, so its time includes compilation.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from circuits import Circuit, chains, shifted, smooth_input
from probe import probe
from run import peak_megabytes

import bayes_hawkes as bh

FILES = ("spycon_long", "ren_sim20", "retina_thalamus", "izhikevich_100")
TSPE_BIN = 0.001  # seconds, for which its default windows are meant


def from_files(folder: Path) -> Circuit:
    """Pairs in `unknown.csv` are not scored."""
    events = bh.read_events(next(folder.glob("events.csv*")))
    weights, names = np.zeros((events.n_nodes,) * 2), pd.Index(events.names).astype(str)
    for name, value in (("truth.csv", 1.0), ("unknown.csv", np.nan)):
        if (folder / name).exists():
            pairs = pd.read_csv(folder / name, dtype=str)
            weights[names.get_indexer(pairs["target"]), names.get_indexer(pairs["source"])] = value
    return events, weights


def cases(folder: Path) -> dict[str, list[Callable[[], Circuit]]]:
    def hippocampus(seed: int, planted: bool) -> Circuit:
        return shifted(from_files(folder / "nelpy_linear")[0], seed, planted)

    return {name: [partial(from_files, folder / name)] for name in FILES} | {
        "chains": [partial(chains, seed) for seed in range(3)],
        "shifted": [partial(hippocampus, seed, False) for seed in range(5)],
        "planted": [partial(hippocampus, seed, True) for seed in range(5)],
        "300": [partial(probe, 300)],
        "1000": [partial(probe, 1000)],
    }


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """In the order of the rows of `edges()`."""
    return matrix[~np.eye(len(matrix), dtype=bool)]


def by_pairwise(events: bh.Events) -> np.ndarray:
    return bh.pairwise(events, progress=False).edges()["selected"].to_numpy()


def by_tspe(events: bh.Events) -> np.ndarray:
    """The size of each pair's score, with Elephant's defaults."""
    import neo
    import quantities as pq
    from elephant.conversion import BinnedSpikeTrain
    from elephant.functional_connectivity import total_spiking_probability_edges

    end = events.durations[0] + TSPE_BIN
    trains = [neo.SpikeTrain(events.elapsed[events.nodes == node], end, "s") for node in range(events.n_nodes)]
    scores, _ = total_spiking_probability_edges(BinnedSpikeTrain(trains, bin_size=TSPE_BIN * pq.s))
    return np.abs(off_diagonal(scores))


def timed(method: Callable[[bh.Events], np.ndarray], events: bh.Events) -> tuple[np.ndarray, float, float]:
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    return method(events), time.perf_counter() - began, peak_megabytes() / 1024


def in_new_process(method: Callable[[bh.Events], np.ndarray], events: bh.Events) -> tuple[np.ndarray, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, method, events).result()


def mcc(hits: np.ndarray, false: np.ndarray, true: np.ndarray) -> np.ndarray:
    edges, others, chosen = float(true.sum()), float((~true).sum()), hits + false
    return (hits * others - false * edges) / np.sqrt(np.maximum(edges * others * chosen * (true.size - chosen), 1))


def measure(name: str, events: bh.Events, weights: np.ndarray) -> dict[str, object]:
    scored = ~np.isnan(off_diagonal(weights))
    true = off_diagonal(weights)[scored] != 0
    selected, seconds, peak = in_new_process(by_pairwise, events)
    hits, false = (selected[scored] & true).sum(), (selected[scored] & ~true).sum()
    row = {"data": name, "nodes": events.n_nodes, "events": len(events), "true": true.sum(), "found": hits}
    row |= {"false": false, "MCC": mcc(hits, false, true), "seconds": seconds, "GB": peak}
    if name in FILES:  # TSPE has no threshold of its own, so it gets the best one in hindsight
        scores, seconds, peak = in_new_process(by_tspe, events)
        ranked = true[np.argsort(-scores[scored])]
        row |= {"TSPE's MCC": mcc(ranked.cumsum(), (~ranked).cumsum(), true).max(), "TSPE's seconds": seconds}
    return row


def calibration(seeds: int = 20) -> pd.Series:
    """Means over recordings. Coverage is of the weights of the real edges, found or not."""
    rows = []
    for seed in range(seeds):
        events, weights = smooth_input(seed)
        edges, truth = bh.pairwise(events, progress=False).edges(fdr=0.05), off_diagonal(weights)
        covered, real, selected = (edges["lower"] <= truth) & (truth <= edges["upper"]), truth != 0, edges["selected"]
        row = {"false discoveries at fdr=0.05": (~real[selected]).mean(), "power": selected[real].mean()}
        row |= {"coverage": covered[real].mean(), "of excitation": covered[truth > 0].mean()}
        rows.append(row | {"of inhibition": covered[truth < 0].mean()})
    return pd.DataFrame(rows).agg(["mean", "sem"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    known = [*cases(Path()), "calibration"]
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(known):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(known)}")
    for name in options.cases or known:
        if name == "calibration":
            table = calibration().reset_index(names="")
        else:
            table = pd.DataFrame([measure(name, *make()) for make in cases(options.folder)[name]])
        print(table.to_string(index=False, float_format="{:.3f}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
