"""Minimizing a smooth loss over named shapes, within their bounds."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize

from bayes_hawkes._arrays import plain
from bayes_hawkes.model.part import Unknown
from bayes_hawkes.shapes.packing import Packing, Shapes

_FIRST_STEP = 0.25  # on the log scale
_LEAST_STEP = 1e-6  # of a first step. Over less, the loss changes by no more than its rounding


def climb(
    loss: Callable[[Shapes], tuple[float, Shapes]], start: Shapes, unknowns: dict[str, Unknown], within: float
) -> tuple[Shapes, bool]:
    """L-BFGS on the log scale, until a step gains under `within` nats. Returns the shapes and whether it converged."""
    packing = Packing.of(start, unknowns)
    logged = packing.flatten({label: unknown.positive for label, unknown in unknowns.items()})
    # Other shapes move in twentieths of their range.
    spans = {label: 1.0 if each.positive else (each.upper - each.lower) / 20 for label, each in unknowns.items()}
    unit = _FIRST_STEP * packing.flatten(spans)

    def outward(position: np.ndarray) -> Shapes:
        return {label: plain(value) for label, value in packing.unpack(position * unit).items()}

    visited: list[tuple[float, np.ndarray, np.ndarray]] = []
    reached: list[float] = []

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        if visited and 0 < np.abs(position - visited[-1][1]).max() < _LEAST_STEP:
            raise StopIteration
        value, gradient = loss(outward(position))
        slope = packing.flatten(gradient) * np.exp(position * unit * logged) * unit
        if not np.isfinite([value, *slope]).all():  # an event became impossible: send the line search back
            return (visited[0][0] + 1e3 if visited else 0.0), np.zeros_like(position)
        visited.append((value, position.copy(), slope))
        return value, slope

    def stop_when_flat(intermediate_result: Any) -> None:
        reached.append(intermediate_result.fun)
        if (reached[-2] if len(reached) > 1 else visited[0][0]) - reached[-1] < within:
            raise StopIteration

    lower, upper = (bound / unit for bound in packing.bounds(unknowns))
    with suppress(StopIteration):
        scipy.optimize.minimize(
            objective,
            packing.pack(start) / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            callback=stop_when_flat,
            options={"ftol": 0.0, "gtol": np.sqrt(within) / 10, "maxiter": 300, "maxls": 8},
        )
    if not visited:
        return start, False
    _, best, slope = min(visited, key=lambda entry: entry[0])
    slope = np.where(np.clip(best - 1e-6 * np.sign(slope), lower, upper) == best, 0.0, slope)
    # Rounding ends a line search near the optimum, so judge by the gain that a Newton step promises.
    bends = [
        (other - slope) @ (at - best) / np.sum((at - best) ** 2)
        for _, at, other in visited
        if np.abs(at - best).max() > 1e-3
    ]
    return outward(best), len(reached) < 300 and bool(slope @ slope < 0.2 * max([*bends, 1.0]))
