"""The saved format's contract: the names by which files know classes, and the migrations between versions."""

import pkgutil
from collections.abc import Callable
from functools import cache
from typing import Any

from bayes_hawkes.model.part import Part

FORMAT_VERSION = 4

Fields = dict[str, Any]

# A name on the left is in users' files, and never changes. When a class moves, its place on the right follows.
CLASSES = {
    "Fit": "results.fit:Fit",
    "Posterior": "results.posterior:Posterior",
    "Study": "results.study:Study",
    "EdgeTests": "results.edge_tests:EdgeTests",
    "JointTest": "results.edge_tests:JointTest",
    "Pairwise": "correlograms.result:Pairwise",
    "pairwise.Lags": "correlograms.lags:Lags",
    "pairwise.Estimates": "correlograms.network:Estimates",
    "pairwise.Details": "correlograms.network:Details",
    "Forecast": "predictive.forecasting:Forecast",
    "Monitor": "monitoring.monitor:Monitor",
    "monitor.Arrivals": "monitoring.arrivals:Arrivals",
    "monitor.Stream": "monitoring.arrivals:Stream",
    "monitor.Device": "monitoring.intensities:Device",
    "monitor.Ladder": "monitoring.evidence:Ladder",
    "monitor.Evidence": "monitoring.evidence:Evidence",
    "Finding": "data.findings:Finding",
    "Layout": "results.base:Layout",
    "Columns": "likelihood.columns:Columns",
    "Hawkes": "model.hawkes:Hawkes",
    "Params": "model.hawkes:Params",
    "PALM": "penalized.palm.settings:PALM",
    "kernels.Alpha": "model.kernels:Alpha",
    "kernels.BSpline": "model.kernels:BSpline",
    "kernels.ExpPolynomial": "model.kernels:ExpPolynomial",
    "kernels.Exponential": "model.kernels:Exponential",
    "kernels.Multiscale": "model.kernels:Multiscale",
    "kernels.PowerLaw": "model.kernels:PowerLaw",
    "kernels.Window": "model.kernels:Window",
    "baselines.BSpline": "model.baselines:BSpline",
    "baselines.Constant": "model.baselines:Constant",
    "baselines.Covariates": "model.baselines:Covariates",
    "baselines.LatestMark": "model.baselines:LatestMark",
    "baselines.PerTrial": "model.baselines:PerTrial",
    "baselines.Periodic": "model.baselines:Periodic",
    "baselines.Sum": "model.baselines:Sum",
    "marks.Exponential": "model.marks:Exponential",
    "marks.Function": "model.marks:Function",
    "marks.Linear": "model.marks:Linear",
    "marks.Quadratic": "model.marks:Quadratic",
    "priors.Communities": "bayes.priors:Communities",
    "priors.EdgeCovariates": "bayes.priors:EdgeCovariates",
    "priors.Horseshoe": "bayes.priors:Horseshoe",
    "priors.Laplace": "bayes.priors:Laplace",
    "priors.Normal": "bayes.priors:Normal",
    "priors.SpikeSlab": "bayes.priors:SpikeSlab",
    "penalties.AdaptiveLasso": "penalized.penalties:AdaptiveLasso",
    "penalties.ElasticNet": "penalized.penalties:ElasticNet",
    "penalties.GroupLasso": "penalized.penalties:GroupLasso",
    "penalties.Lasso": "penalized.penalties:Lasso",
    "penalties.Nuclear": "penalized.penalties:Nuclear",
    "penalties.PO": "penalized.penalties:PO",
    "penalties.Ridge": "penalized.penalties:Ridge",
}


def _adding(**defaults: Any) -> Callable[[Fields], Fields]:
    return lambda fields: defaults | fields


def _with_plugged_in(fields: Fields) -> Fields:
    """Version 1 plugged in whatever its Gibbs sampler learned of the prior."""
    asked, names = fields["settings"]["prior"], ("inclusion", "scale") if fields["_exact_zeros"] else ()
    plugged_in = tuple(name for name in names if getattr(asked, name) is None)
    return {"choices": (), "_floors": None, "_ties": None, "plugged_in": plugged_in} | fields


# For each version, how the fields of its classes become those of the next version.
MIGRATIONS: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "priors.SpikeSlab": _adding(nuisance=None, basis_inclusion=None, concentration=None, self_concentration=None),
        "baselines.Covariates": _adding(clock=None),
        "Hawkes": _adding(pools=None, knee=None, min_z=None, hops=None),
        "Columns": _adding(n_pools=0, selects_basis=False),
        "Layout": _adding(pools=None, clock=None),
        **dict.fromkeys(("Fit", "EdgeTests"), _adding(choices=(), _floors=None)),
        "Posterior": _with_plugged_in,
    },
    2: {
        "kernels.PowerLaw": _adding(size=1),
        "Fit": _adding(_stand_ins=None, _unshrunk=None),
        "Forecast": _adding(what_if=""),
        **dict.fromkeys(("EdgeTests", "Posterior"), _adding(_stand_ins=None)),
    },
    3: {
        "Layout": _adding(mean_times=None, windows=None, trials=()),
        **dict.fromkeys(("Fit", "EdgeTests", "Pairwise"), _adding(findings=())),
        "Posterior": _adding(findings=(), _offspring=None),
    },
}


def migrated(name: str, fields: Fields, version: int) -> Fields:
    """Today's fields of a class, from those in a file of this `version`."""
    for step in range(version, FORMAT_VERSION):
        fields = MIGRATIONS[step].get(name, dict)(fields)
    return fields


def stable_name(cls: type) -> str | None:
    """The name to save a class under. A part that is not in the table is a user's own; anything else has none."""
    return _names().get(cls) or (f"user.{cls.__qualname__}" if issubclass(cls, Part) else None)


def named_class(name: str) -> type:
    """The class that a file means. No module is imported on a file's word."""
    if name in CLASSES:
        return pkgutil.resolve_name(f"bayes_hawkes.{CLASSES[name]}")
    # A part that a user has added inside the package went by its family's name in version 1.
    wanted = name.partition(".")[2]
    defined = [cls for cls in _descendants(Part) if cls.__qualname__ == wanted and cls not in _names()]
    if not defined:
        raise ValueError(f"The result uses {name.removeprefix('user.')}, which is not defined. Import it first.")
    return defined[-1]


@cache
def _names() -> dict[type, str]:
    return {named_class(name): name for name in CLASSES}


def _descendants(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [cls for child in children for cls in (child, *_descendants(child))]
