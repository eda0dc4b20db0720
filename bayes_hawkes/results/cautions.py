"""Warnings that apply to any result, and the one place where warnings are issued."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.data.silences import silence_warning
from bayes_hawkes.data.sites import coupling_warning
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.floors import weight_floors
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.stepwise import sparse_fit
from bayes_hawkes.results import advice
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.misfit import misfits
from bayes_hawkes.results.stand_ins import without_stand_ins

AnyResult = TypeVar("AnyResult", bound=Result)

_RARE = 5e-4  # events of a node within a kernel's reach; even a neuron at 0.1 Hz has more within 10 ms
_UNITS = {"milliseconds": 1e3, "samples": 3e4, "microseconds": 1e6, "nanoseconds": 1e9}  # in a second


def announce(
    result: AnyResult, problem: Problem, workers: Workers, failures: Iterable[str], doubts: Iterable[str] = ()
) -> AnyResult:
    """Warn, and return the result carrying the same words. Any failure makes it unconverged."""
    point = result._coefficients
    changes: dict[str, Any] = {}
    # Among nearly collinear time scales, shrunken weights look like misfit, and unpenalized ones are mostly noise.
    shrunken = result.settings.get("penalty") or result.settings.get("prior")
    if isinstance(result, Fit) and problem.columns.selects_basis and (shrunken or problem.model.min_z is not None):
        point = changes["_unshrunk"] = sparse_fit(problem, workers)
    findings = problem.events._findings
    result = dataclasses.replace(result, findings=findings, _floors=weight_floors(problem, point, workers), **changes)
    doubts = [*(each.text for each in findings if each.warns), *doubts]
    failures, doubts = list(failures), [*doubts, *_doubts(result, problem), *_misfits(result, problem, point, workers)]
    for category, texts in ((ConvergenceWarning, failures), (AccuracyWarning, doubts)):
        for text in texts:
            warnings.warn(text, category, stacklevel=3)
    return dataclasses.replace(
        without_stand_ins(result, problem), converged=not failures, warnings=(*failures, *doubts)
    )


def _doubts(result: Result, problem: Problem) -> Iterator[str]:
    if silences := silence_warning(problem.events):
        yield silences
    if coupling := coupling_warning(problem.events, _tick(result)):
        yield coupling
    yield from _scale_doubts(result, problem)
    if result.quadrature_error > 0.5:
        yield (
            f"A numerical approximation moves some weight by about {result.quadrature_error:.1f} standard errors, so "
            "treat borderline edges with care. The quadrature is at its finest. Its grid can be finer with fewer basis "
            "functions or in float32, and is exact for steps (BSpline with degree=0)."
        )
    if not problem.link.signed and (radius := result.spectral_radius) >= 1:
        yield (
            f"The spectral radius is {radius:.2f}: at one or more the fitted model explodes, so it cannot be "
            "simulated far. A drifting rate is the usual cause: try "
            f"{advice.for_drift(result.model, problem.events.n_trials)}."
        )
    # An unpenalized or ridge fit keeps every edge by design.
    selects = getattr(result.settings.get("penalty"), "selects", not isinstance(result, Fit))
    found = result.edges().query("source != target")["selected"].sum()
    density = found / max(problem.allowed.sum() - problem.allowed.trace(), 1)
    if found >= 25 and selects and density > 0.5:
        # So many edges absorb a shared drive whole, and leave nothing for the check of misfit to find.
        yield (
            f"The network is implausibly dense: {density:.0%} of the candidate edges are selected. "
            f"Input that the nodes share is the usual cause. {advice.for_a_dense_network(result.model)}"
        )


def _tick(result: Result) -> float:
    return max((max(each.values) for each in result.findings if each.kind == "clock"), default=0.0)


def _scale_doubts(result: Result, problem: Problem) -> Iterator[str]:
    """A given kernel that no two events are close enough for, or that outlasts the record, is in another unit."""
    if result.shapes or advice.is_like_auto(result.model) or problem.counts.sum() < 100:
        return
    lags, gaps, lag = result._basis_lags, problem.timeline.gaps(), result._clock.lag
    reach, rate = 2 * lags.max(), np.median(problem.rates[problem.counts > 0])
    if rate * reach < _RARE and (gaps < reach).sum() <= 5 + 2 * reach * len(problem.events) * problem.rates.sum():
        # The factor that would make a twentieth of a node's gaps as short as the kernel, as is usual.
        unit = min(_UNITS, key=lambda name: abs(np.log(_UNITS[name] * rate * reach / 0.05)))
        yield (
            f"The kernel lasts about {lag(reach)}, but a node's events are typically {lag(1 / rate)} apart and hardly "
            "any are that close, so it can find no edges. If the model is for seconds, the times are probably in "
            f"{unit}. Convert them, or scale the kernel."
        )
    elif lags.min() > problem.timeline.horizon and not problem.model.kernel.heavy_tailed:
        yield (
            f"The kernel's shortest lag, {lag(lags.min())}, is longer than the window of "
            f"{lag(problem.timeline.horizon)}. The times are probably in a larger unit than the model's, such as "
            "hours for seconds. Convert one of them."
        )


def _misfits(result: Result, problem: Problem, point: np.ndarray, workers: Workers) -> Iterator[str]:
    """Within a tick, times were drawn and follow the model as it is. So the check begins at longer lags."""
    table, size = result.edges(), problem.events.n_nodes
    selected = np.zeros((size, size), bool)
    selected[tuple(pd.Index(result.names).get_indexer(table[end]) for end in ("target", "source"))] = table["selected"]
    selected &= ~np.eye(size, dtype=bool)
    if found := misfits(problem, point, selected, workers, _tick(result)):
        causes = "; and ".join(each.words for each in found.values())
        remedy = advice.for_false_edges(result, {kind: each.lags for kind, each in found.items()})
        risk = "Some edges may be false, however sure they look" if selected.any() else "Edges may have been missed"
        risk = "The estimates may be off" if size == 1 else risk
        yield f"{risk}: {causes}. {remedy}"
