"""Small results that between them use every part, sampler and solver that a release can save.

Run with a release installed, this writes that release's fixtures:

    python -m tests.results.kinds FOLDER
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_hawkes as bh
from bayes_hawkes import Hawkes, baselines, kernels, marks, penalties, priors
from tests.reference import Hump

UNIT = kernels.Exponential(1.0)
STEPS = kernels.BSpline(2.0, 2, degree=0)
FUNCTIONS = {"sqrt": np.sqrt}


def events(name=None):
    """For one of the kinds. From a formula, so that no release's simulator or NumPy's generators can change them."""
    count = np.arange(120)
    causes = 1.65 * (count + (count**2 * 0.618) % 1)
    effects = np.r_[causes[::2] + 0.1 + (count[::2] * 0.754) % 1, 4.9 * count[:40] + (count[:40] ** 2 * 0.414) % 4]
    times, nodes = np.r_[causes, effects], ["cause"] * 120 + ["effect"] * 100
    if name == "dated":
        first = np.datetime64("2020-03-01T00:00", "ms")
        frame = pd.DataFrame({"time": first + (times * 3.6e6).astype("m8[ms]"), "node": nodes})
        return bh.Events.from_frame(frame, unit="h", start=first, end=first + np.timedelta64(200, "h"))
    if name == "sites":
        return bh.Events(
            times % 50, nodes, trials=(times // 50).astype(int), start=0, end=50, neighbours=[(0, 1), (1, 2)]
        )
    return bh.Events(times, nodes, marks=1 + (times * 7.3) % 1, start=0, end=200)


def _fit(model, **options):
    return partial(bh.fit, model=model, progress=False, **options)


def _sample(model, **options):
    return partial(bh.sample, model=model, chains=2, draws=20, progress=False, **options)


FIRST_KINDS = {
    "lasso": _fit(Hawkes(kernels.Alpha(0.3, (0, 0.5), 0.5), baselines.BSpline(4)), penalty=penalties.Lasso()),
    "group": _fit(Hawkes(STEPS, baselines.Periodic(50, 4), "relu"), penalty=penalties.GroupLasso(1.0)),
    "adaptive": _fit(Hawkes(kernels.Window(1.0), link="exp"), penalty=penalties.AdaptiveLasso(0.1)),
    "ridge": _fit(Hawkes(kernels.PowerLaw(2.0, 1.0), marks=marks.Exponential(0.5)), penalty=penalties.Ridge(1.0)),
    "elastic": _fit(
        Hawkes(kernels.ExpPolynomial(1, 2.0), baselines.Covariates([0, 100], [0, 1]), marks=marks.Linear()),
        penalty=penalties.ElasticNet(1.0),
    ),
    "nuclear": _fit(Hawkes(UNIT, baselines.LatestMark()), penalty=penalties.Nuclear(1.0), loss="least_squares"),
    "po": _fit(Hawkes(kernels.Exponential(share="edge")), penalty=penalties.PO()),
    "map": _fit(Hawkes(Hump(3.0), marks=marks.Function(np.sqrt), mask=np.tri(2)), prior=priors.Horseshoe()),
    "gibbs": _sample(Hawkes(UNIT, nuisance=kernels.Exponential([0.1, 0.02]), min_scale=0.1)),
    "horseshoe": _sample(Hawkes(), sampler="nuts", warmup=60),
    "laplace": _sample(Hawkes(UNIT, self_edges=False), prior=priors.Laplace(), warmup=60),
    "svi": _sample(Hawkes(STEPS, link="softplus"), prior=priors.Normal(), sampler="svi"),
}
SCALES = kernels.Multiscale([0.3, 1.0], [2.0])
POOLED = {"nuisance": kernels.Exponential(0.05), "pools": np.ones((1, 2)), "min_z": 2.0}
KINDS = FIRST_KINDS | {
    "auto": _sample("auto"),
    "pooled": _sample(Hawkes(SCALES, baselines.Sum([baselines.BSpline(4), baselines.Periodic(50, 4)]), **POOLED)),
    "knee": _fit(Hawkes(kernels.Multiscale([1.0], latest=[0.5]), link="softplus", knee=0.3), penalty=penalties.Lasso()),
    "communities": _sample(Hawkes(), prior=priors.SpikeSlab(priors.Communities(2))),
    "covariates": _sample(Hawkes(UNIT), prior=priors.SpikeSlab(priors.EdgeCovariates(distance=1 - np.tri(2)))),
    "dated": _fit(Hawkes(UNIT, baselines.Periodic(pd.Timedelta(days=1), 4)), standard_errors=True),
    "sites": _sample(Hawkes(UNIT, hops=1)),
    "tests": partial(bh.score_test, model=Hawkes(UNIT), edges=[("cause", "effect")], progress=False),
}


def readings(result, name):
    """Numbers that depend on all that a file holds."""
    edges = result.edges()
    return {
        "weight": edges["weight"].tolist(),
        "selected": edges["selected"].tolist(),
        "log_likelihood": bh.log_likelihood(events(name), result.model, result.params),
        "spectral_radius": result.spectral_radius,
        "settings": repr(result.settings),
    }


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    warnings.simplefilter("ignore")
    for name, make in KINDS.items():
        result = make(events(name))
        result.save(folder / f"{name}.nc")
        expected[name] = readings(result, name)
    (folder / "readings.json").write_text(json.dumps(expected, indent=1) + "\n")
    bh.forecast(bh.load(folder / "dated.nc"), events("dated"), 5.0, draws=3).save(folder / "forecast.nc")
