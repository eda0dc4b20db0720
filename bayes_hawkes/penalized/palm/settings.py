"""The settings of the PALM solvers."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.part import Part, Unknown

_COEFFICIENTS = ("baseline", "weights")


class PALM(Part):
    """Proximal alternating linearized minimization, for `fit(solver=...)`. By default it is AA-iPALM.

    `solver="aa-ipalm"` is `PALM()`, "ipalm" is `PALM(memory=0)` and "palm" is `PALM(0, 0)`. Steps are
    one over the curvature, which is measured as the fit goes. The objective never rises.

    Args:
        momentum: The inertia, from 0 up to but not including 1.
        memory: How many past steps the Anderson acceleration uses; 0 turns it off.
        iterations: The most to run. A fit that needs more warns.
        bounds: (lower, upper) for learned shapes, by name, as in `{"decay": (0.1, 10)}`. They narrow
            the range that the data can resolve. "baseline" and "weights" bound every entry of those `Params`,
            in their units, but an edge that is ruled out stays at zero. A fit that ends on a bound warns.
        start: Starting values for learned shapes, by name. By default the best of a coarse scan.

    Example:
        >>> fit = bh.fit(events, solver=PALM(bounds={"decay": (0.1, 10.0)}))
        >>> fit.converged, bool(fit.history[-1] < fit.history[0])
        (True, True)
    """

    momentum: float = 0.9
    memory: int = 20
    _: KW_ONLY
    iterations: int = 5000
    bounds: Any = None
    start: Any = None

    def __post_init__(self) -> None:
        self._set(
            momentum=0.0 if self.momentum == 0 else _checks.fraction("momentum, unless 0,", self.momentum),
            memory=_checks.whole("memory", self.memory, 0),
            iterations=_checks.whole("iterations", self.iterations, 1),
        )
        for name, example in (("bounds", "{'decay': (0.1, 10)}"), ("start", "{'decay': 1.0}")):
            if getattr(self, name) is not None:
                _checks.instance(name, getattr(self, name), dict, example)
        for label, pair in (self.bounds or {}).items():
            if np.shape(pair) != (2,) or not pair[0] < pair[1]:
                raise ValueError(f"The bounds of {label} must be two increasing numbers, got {pair!r}.")

    @property
    def box(self) -> dict[str, Any]:
        """The bounds on coefficients."""
        return {label: pair for label, pair in (self.bounds or {}).items() if label in _COEFFICIENTS}

    @property
    def shape_bounds(self) -> dict[str, Any]:
        return {label: pair for label, pair in (self.bounds or {}).items() if label not in _COEFFICIENTS}

    def limits(self, problem: Problem) -> np.ndarray:
        """The least and the greatest value of each of a target's coefficients: (2, column)."""
        least = -np.inf if problem.link.signed else 0.0
        limits = np.tile([[least], [np.inf]], problem.columns.size)
        for label, (lower, upper) in self.box.items():
            if upper <= least:
                raise ValueError(
                    f"The bounds {(lower, upper)!r} leave the {label} no room, as the linear link allows nothing "
                    "below zero. Raise the upper one, or use link='relu'."
                )
            limits[:, _places(problem, label)] = [[max(lower, least)], [upper]]
        return limits

    def doubts(self, problem: Problem, coefficients: np.ndarray) -> list[str]:
        """On the coefficients (target, column) that a bound other than zero holds back."""
        held = np.isclose(coefficients[:, None], self.limits(problem), rtol=1e-4, atol=0).any(axis=1)
        return [
            f"The bounds {pair!r} hold back {count} of the entries of params.{label}, so the data do not settle "
            "those. Widen the bounds, unless they are known to hold."
            for label, pair in self.box.items()
            if (count := (held & (coefficients != 0))[:, _places(problem, label)].sum())
        ]

    def ranges(self, problem: Problem) -> dict[str, Unknown]:
        """The model's unknown shapes, within the bounds and with the starts that were asked for."""
        unknowns, bounds, starts = problem.model.unknowns(problem.timeline), self.shape_bounds, self.start or {}
        if odd := {*bounds, *starts} - unknowns.keys():
            learned = ", ".join(unknowns) or "no shape"
            raise ValueError(
                f"The solver names {min(odd)!r}, but the model learns {learned}. Leave it None. The bounds of "
                "coefficients go by 'baseline' and 'weights'."
            )
        return {k: _narrowed(k, unknown, bounds.get(k), starts.get(k)) for k, unknown in unknowns.items()}


SOLVERS = {"palm": PALM(0.0, 0), "ipalm": PALM(memory=0), "aa-ipalm": PALM()}


def _places(problem: Problem, label: str) -> slice:
    """The columns of the baseline, without any levels that stand in for unwatched sources, or of the weights."""
    columns = problem.columns
    if label == "baseline":
        return slice(columns.n_baseline - problem.model.baseline.stand_ins)
    return slice(columns.n_always_on, None)


def _narrowed(label: str, unknown: Unknown, bounds: Any, start: Any) -> Unknown:
    lower, upper = unknown.lower, unknown.upper
    if bounds is not None:
        lower, upper = max(lower, bounds[0]), min(upper, bounds[1])
        if lower >= upper:
            raise ValueError(
                f"The bounds {bounds!r} of {label} lie outside what these events can resolve, "
                f"{unknown.lower:.3g} to {unknown.upper:.3g}. Check the unit of time."
            )
    if start is None:
        starts = np.unique(np.clip(unknown.starts, lower, upper), axis=0)
    else:
        starts = np.array([start], dtype=float)
        if starts.shape[1:] != np.shape(unknown.starts[0]) or not ((lower <= starts) & (starts <= upper)).all():
            raise ValueError(
                f"The start of {label} must have shape {np.shape(unknown.starts[0])} and lie between "
                f"{lower:.3g} and {upper:.3g}, got {start!r}."
            )
    return unknown._replace(lower=lower, upper=upper, starts=tuple(starts))
