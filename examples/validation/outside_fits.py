"""Two maximum likelihood fits that others have made too.

python examples/validation/outside_fits.py DATA_FOLDER
"""

import argparse
from pathlib import Path

import numpy as np

import bayes_hawkes as bh


def retweets(folder: Path) -> None:
    fit = bh.fit(bh.Events(np.unique(bh.read_events(folder / "events.csv").times)), progress=False)
    values = fit.params.baseline.item(), fit.model.kernel.decay, fit.params.weights.item(), fit.log_likelihood
    print("baseline {:.6f}, decay {:.6f}, weight {:.5f}, log-likelihood {:.3f}".format(*values))


def earthquakes(folder: Path) -> None:
    events = bh.read_events(folder / "events.csv", marks="mag", start=0, end=35063)
    model = bh.Hawkes(bh.kernels.PowerLaw(exponent=1, support=events.end), marks=bh.marks.Exponential(reference=6))
    fit = bh.fit(events, model, progress=False)
    cutoff = fit.model.kernel.cutoff
    amplitude = fit.params.weights.item() / np.log1p(events.end / cutoff)  # the basis integrates to one
    values = fit.params.baseline.item(), amplitude, cutoff, fit.model.marks.coefficient, fit.log_likelihood
    print("baseline {:.6f}, K {:.6f}, c {:.5f}, b {:.4f}, log-likelihood {:.2f}".format(*values))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds retweets_niwa and quakes_ogata88")
    folder = parser.parse_args().folder
    retweets(folder / "retweets_niwa")
    earthquakes(folder / "quakes_ogata88")
