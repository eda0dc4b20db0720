"""What the validation scripts share: resumable replications and tables with Monte Carlo errors."""

import argparse
import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

import bayes_hawkes as bh

Row = dict[str, float]
Study = tuple[Callable[[int], Row], int]  # a seed's measurements, and how many seeds to run
Pooled = Callable[[pd.DataFrame], dict[str, str]]


def run(description: str | None, tables: Mapping[str, Mapping[str, Study]], pooled: Pooled = lambda _: {}) -> None:
    """Print each table of studies in Markdown. The seeds are 0, 1, 2 and so on.

    Measurements whose names begin with an underscore are only for `pooled`, which makes further cells from all runs.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=list(tables), help="run one table")
    parser.add_argument("--replications", type=int, help="of every study, in place of its own number")
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished replications, to resume")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bh.AccuracyWarning)  # flagged rows are counted, and never left out
    for title in [options.only] if options.only else tables:
        rows = {
            name: _summary(_replicate(f"{title} {name}", study, options.replications or count, options.cache), pooled)
            for name, (study, count) in tables[title].items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").fillna("").reset_index(names=title)
        for cells in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
            print("|", " | ".join(cells), "|")
        print(flush=True)


def _replicate(name: str, study: Callable[[int], Row], count: int, cache: Path | None) -> pd.DataFrame:
    if cache is None:
        return pd.DataFrame(map(study, range(count)))
    cache.mkdir(parents=True, exist_ok=True)
    files = [cache / f"{name} {seed}.json" for seed in range(count)]
    for seed, file in enumerate(files):
        if not file.exists():
            file.write_text(json.dumps(study(seed)))
    return pd.DataFrame(json.loads(file.read_text()) for file in files)


def _summary(rows: pd.DataFrame, pooled: Pooled) -> dict[str, str]:
    """Means with their standard errors over replications, which allow for dependence within one."""
    known = rows.dropna(axis=1, how="all").filter(regex="^[^_]")
    means = {str(name): f"{values.mean():.3f} ({values.sem():.3f})" for name, values in known.items()}
    return {"runs": str(len(rows))} | means | pooled(rows)
