"""Simulation-based calibration: draw from the prior, simulate, sample, and see where the truth falls.

python examples/validation/calibration.py
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries import reduction
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import Unknown


class Setting(NamedTuple):
    model: bh.Hawkes
    prior: Any
    n_nodes: int
    end: float
    most_events: int
    options: dict[str, int]
    exact_rows: int | None = None  # of each summary, if so few that its quadratic is in use


class Bounded:
    """A shape's range usually follows from the events. A prior to draw from has to come before them."""

    def unknowns(self, timeline: Any) -> dict[str, Unknown]:
        found = super().unknowns(timeline)
        starts = {
            name: np.geomspace(*RANGES[name], np.size(x.starts[0]) + 2)[1:-1].squeeze() for name, x in found.items()
        }
        return {name: Unknown(*RANGES[name], (starts[name],)) for name in found}


class BoundedDecay(Bounded, bh.kernels.Exponential): ...


class BoundedPowerLaw(Bounded, bh.kernels.PowerLaw): ...


class BoundedMarks(bh.marks.Exponential):
    def unknowns(self, timeline: Any) -> dict[str, Unknown]:
        return {"coefficient": Unknown(*COEFFICIENTS, (0.5,), positive=False)} if self.coefficient is None else {}


RANGES, COEFFICIENTS = {"decay": (0.3, 6.0), "exponent": (1.2, 4.0), "cutoff": (0.05, 2.0)}, (-0.5, 1.5)
LINEAR = bh.Hawkes(bh.kernels.Exponential(1.0))
SETTINGS = {
    "spike-and-slab, linear": Setting(
        LINEAR, bh.priors.SpikeSlab(0.3, 0.3, baseline_scale=0.6), 4, 50, 256, {"warmup": 60, "draws": 50}
    ),
    "spike-and-slab, signed and grouped": Setting(
        bh.Hawkes(bh.kernels.BSpline(2.0, 3, degree=2), link="softplus"),
        bh.priors.SpikeSlab(0.3, 0.4, baseline_scale=0.6),
        4,
        50,
        256,
        {"warmup": 60, "draws": 50},
    ),
    "spike-and-slab, ReLU": Setting(
        bh.Hawkes(LINEAR.kernel, link="relu"),
        bh.priors.SpikeSlab(0.3, 0.4, concentration=3, baseline_scale=0.6),
        4,
        50,
        256,
        {"warmup": 60, "draws": 50},
    ),
    "linear, 16 exact rows": Setting(
        LINEAR, bh.priors.SpikeSlab(0.3, 0.3, baseline_scale=0.6), 4, 150, 1024, {"warmup": 60, "draws": 50}, 16
    ),
    "softplus, 32 exact rows": Setting(
        bh.Hawkes(LINEAR.kernel, link="softplus"),
        bh.priors.SpikeSlab(0.3, 0.4, baseline_scale=0.6),
        4,
        150,
        1024,
        {"warmup": 60, "draws": 50},
        32,
    ),
    "everything learned": Setting(
        bh.Hawkes(BoundedDecay()), bh.priors.SpikeSlab(baseline_scale=0.6), 4, 50, 256, {"draws": 250}
    ),
    "power law and marks": Setting(
        bh.Hawkes(BoundedPowerLaw(), marks=BoundedMarks(reference=0.0)),
        bh.priors.SpikeSlab(0.5, 0.3, baseline_scale=0.6),
        2,
        100,
        256,
        {"draws": 100},
    ),
    "two decays, softplus": Setting(
        bh.Hawkes(BoundedDecay(size=2), link="softplus", knee=0.5),
        bh.priors.SpikeSlab(0.5, 0.4, baseline_scale=0.6),
        2,
        100,
        256,
        {"draws": 100},
    ),
    "NUTS, horseshoe": Setting(
        LINEAR,
        bh.priors.Horseshoe(0.05, 0.3, baseline_scale=0.6),
        4,
        50,
        256,
        {"chains": 1, "warmup": 250, "draws": 250},
    ),
}


def draw_shared(setting: Setting, rng: np.random.Generator) -> dict[str, float]:
    """What the setting leaves to be learned. This and the next are written from the priors' definitions."""
    shared = {}
    for name, unknown in setting.model.unknowns(Timeline(bh.Events([1.0, 2.0], marks=[0, 1]))).items():
        law = stats.loguniform(*unknown[:2]) if unknown.positive else stats.uniform(unknown.lower, np.ptp(unknown[:2]))
        shared[name] = np.sort(law.rvs(np.size(unknown.starts[0]), random_state=rng)).squeeze()[()]
    for prefix in ("", "self_") * (setting.prior.scale is None):
        shared[f"{prefix}inclusion"] = rng.beta(1, 2)
        shared[f"{prefix}scale"] = rng.lognormal(np.log(0.3), 1)
        shared[f"{prefix}concentration"] = np.exp(stats.truncnorm(0, np.log(20) / 1.5, 0, 1.5).rvs(random_state=rng))
    return shared


def draw_from_prior(setting: Setting, shared: dict[str, float], rng: np.random.Generator) -> bh.Params:
    prior, shape, size = setting.prior, (setting.n_nodes, setting.n_nodes, 1), setting.model.kernel.n_basis

    def value(name: str) -> Any:
        if prior.scale is not None:
            return getattr(prior, name) or 1.0
        return np.where(np.eye(setting.n_nodes)[..., None], shared[f"self_{name}"], shared[name])

    weights = rng.normal(size=(*shape[:2], size))
    if isinstance(prior, bh.priors.SpikeSlab):
        squares = rng.gamma(value("concentration") * size / 2, 2 / value("concentration"), shape)
        weights *= np.sqrt(squares / (weights**2).sum(axis=2, keepdims=True))
        weights *= value("scale") * (rng.random(shape) < value("inclusion"))
    else:
        weights *= ((prior.scale * rng.standard_cauchy(shape)) ** -2.0 + prior.slab**-2.0) ** -0.5
    baseline = rng.normal(0, prior.baseline_scale, setting.n_nodes)
    return (
        bh.Params(np.abs(baseline), np.abs(weights)) if setting.model.link == "linear" else bh.Params(baseline, weights)
    )


def exact_rows(count: int | None) -> AbstractContextManager:
    """Holds every summary to so many exact rows, whatever its error. None leaves the sampler as it is."""
    return mock.patch.object(reduction, "SIZES", reduction.SIZES if count is None else np.array([count]))


def posteriors(setting: Setting, count: int) -> Iterator[tuple[bh.Params, dict[str, float], bh.Posterior]]:
    """Data sets that are too large or have a silent node are redrawn. A rule on the data alone biases nothing."""
    rng = np.random.default_rng(0)
    while count:
        shared = draw_shared(setting, rng)
        truth, seed = draw_from_prior(setting, shared, rng), int(rng.integers(2**31))
        model = with_shapes(setting.model, {k: x for k, x in shared.items() if k in (*RANGES, "mark_coefficient")})
        marks = None if model.marks is None else lambda rng: rng.random()
        try:
            events = bh.simulate(model, truth, end=setting.end, seed=seed, marks=marks, max_events=setting.most_events)
        except RuntimeError:
            continue
        if events.counts.all():
            count -= 1
            with warnings.catch_warnings(), exact_rows(setting.exact_rows):
                warnings.simplefilter("ignore")  # short runs are counted as they come
                posterior = bh.sample(
                    events, setting.model, prior=setting.prior, seed=seed, progress=False, **setting.options
                )
            yield truth, shared, posterior


def ranks(setting: Setting, count: int) -> pd.DataFrame:
    """One row per target, with the shared quantities in a network's first. Ties are broken at random."""

    def statistics(baseline: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "baseline": baseline,
            "first weight": weights[..., 0],
            "total weight": weights.sum(axis=-1),
            "edges": (weights != 0).sum(axis=-1),
            "largest weight": np.abs(weights).max(axis=-1),
        }

    def rank(draws: np.ndarray, true: np.ndarray) -> pd.Series:
        below, tied = (draws < true).sum(axis=(0, 1)), (draws == true).sum(axis=(0, 1))
        return pd.Series((below + rng.random(true.size) * (tied + 1)) / (draws[..., 0].size + 1))

    rng, rows = np.random.default_rng(1), []
    for truth, shared, posterior in posteriors(setting, count):
        data = posterior.to_arviz().posterior
        drawn = statistics(data["baseline"].to_numpy(), data["weight"].to_numpy())
        row = {k: rank(drawn[k], true) for k, true in statistics(truth.baseline, truth.weights.sum(axis=-1)).items()}
        for name, true in shared.items():
            values = np.sort(data[name].to_numpy().reshape(*drawn["edges"].shape[:2], -1))
            row |= {
                f"{name} {k + 1}".removesuffix(" 1"): rank(values[..., [k]], x[None])
                for k, x in enumerate(np.ravel(true))
            }
        rows.append(pd.DataFrame(row))
    return pd.concat(rows)


def uniformity(table: pd.DataFrame) -> pd.Series:
    return table.apply(lambda column: stats.kstest(column.dropna(), "uniform").pvalue)


@contextmanager
def wrong_acceptance_ratio() -> Iterator[None]:
    """Births and deaths forget that the half-normal is twice as high as the normal."""
    right = SwitchPrior.of

    def wrong(*arguments: Any) -> Any:
        prior = right(*arguments)
        return prior._replace(switches=prior.switches - np.log(2) * np.eye(4)[2, :, None])

    with mock.patch.object(SwitchPrior, "of", wrong):
        yield


def reliability(end: float, count: int, n_nodes: int = 25) -> pd.DataFrame:
    """How often the edges in each bin of probability are real."""
    setting = Setting(LINEAR, bh.priors.SpikeSlab(0.1, 0.2, baseline_scale=0.4), n_nodes, end, 10**5, {"draws": 250})
    tables = [
        posterior.edges().assign(real=truth.weights.ravel() != 0) for truth, _, posterior in posteriors(setting, count)
    ]
    edges = pd.concat(tables).eval("variance = probability * (1 - probability)")
    bins = edges.groupby(
        pd.cut(edges["probability"], [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1], include_lowest=True), observed=True
    )
    table = bins.agg(edges=("real", "size"), predicted=("probability", "mean"), observed=("real", "mean"))
    return table.assign(error=np.sqrt(bins["variance"].sum()) / table["edges"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ranks", "reliability"])
    parser.add_argument("--setting", choices=list(SETTINGS), help="only this one's ranks")
    parser.add_argument("--networks", type=int, default=100, help="for each setting's ranks")
    only, one, count = vars(parser.parse_args()).values()
    if only != "reliability":
        print(f"Kolmogorov-Smirnov p-values for uniform ranks, from {count} networks each")
        rows = {name: uniformity(ranks(SETTINGS[name], count)) for name in ([one] if one else SETTINGS)}
        if not one:
            with wrong_acceptance_ratio():
                rows["linear, wrong on purpose"] = uniformity(ranks(SETTINGS["spike-and-slab, linear"], count))
        print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format), flush=True)
    if only != "ranks" and not one:
        for end in (170, 1700):
            print(f"\nTo time {end}: about {0.6 * end:.0f} events a node")
            print(reliability(end, 30).to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
