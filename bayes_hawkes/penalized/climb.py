"""Minimizing a smooth loss over named shapes, within their bounds."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.optimize

from bayes_hawkes.model.part import Unknown

Shapes = dict[str, Any]

_FIRST_STEP = 0.25  # on the log scale


def plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=float)


def climb(
    loss: Callable[[Shapes], tuple[float, Shapes]], start: Shapes, unknowns: dict[str, Unknown], within: float
) -> tuple[Shapes, bool]:
    """L-BFGS on the log scale, until a step gains under `within` nats. Returns the shapes and whether it converged."""
    sizes = [np.size(start[label]) for label in unknowns]
    logged = np.repeat([unknown.positive for unknown in unknowns.values()], sizes)
    # Other shapes move in twentieths of their range.
    spans = [1.0 if unknown.positive else (unknown.upper - unknown.lower) / 20 for unknown in unknowns.values()]
    unit = _FIRST_STEP * np.repeat(spans, sizes)

    def flatten(values: Iterable[Any]) -> np.ndarray:
        parts = [np.broadcast_to(np.ravel(value), size) for value, size in zip(values, sizes, strict=True)]
        return np.concatenate(parts).astype(float)

    def inward(values: Iterable[Any]) -> np.ndarray:
        flat = flatten(values)
        return np.where(logged, np.log(np.where(logged, flat, 1.0)), flat) / unit

    def outward(position: np.ndarray) -> Shapes:
        flat = np.where(logged, np.exp(position * unit * logged), position * unit)
        parts = zip(unknowns, np.split(flat, np.cumsum(sizes)[:-1]), strict=True)
        return {label: plain(part.reshape(np.shape(start[label]))) for label, part in parts}

    visited: list[tuple[float, np.ndarray, np.ndarray]] = []
    reached: list[float] = []

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(outward(position))
        slope = flatten(gradient[label] for label in unknowns) * np.exp(position * unit * logged) * unit
        if not np.isfinite([value, *slope]).all():  # an event became impossible: send the line search back
            return (visited[0][0] + 1e3 if visited else 0.0), np.zeros_like(position)
        visited.append((value, position.copy(), slope))
        return value, slope

    def stop_when_flat(intermediate_result: Any) -> None:
        reached.append(intermediate_result.fun)
        if (reached[-2] if len(reached) > 1 else visited[0][0]) - reached[-1] < within:
            raise StopIteration

    lower, upper = (inward(getattr(each, side) for each in unknowns.values()) for side in ("lower", "upper"))
    result = scipy.optimize.minimize(
        objective,
        inward(start[label] for label in unknowns),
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
    return outward(best), result.nit < 300 and bool(slope @ slope < 0.2 * max([*bends, 1.0]))
