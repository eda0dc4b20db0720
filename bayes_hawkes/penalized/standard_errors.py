"""Standard errors of an unpenalized fit, from the observed information in coefficients and shapes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, in_float64
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.features import Blueprint, Common
from bayes_hawkes.likelihood.losses import derivatives
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import NODE_AXES
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.amplitudes import peaks
from bayes_hawkes.penalized.task import Outcome
from bayes_hawkes.shapes.packing import Packing
from bayes_hawkes.shapes.search import Learned


class Errors(NamedTuple):
    named: dict[str, np.ndarray]  # shaped like the estimates
    sums: np.ndarray  # (target, source, channel + 1): of each channel's weight, and then of the edge's
    singular: list[int]  # the targets whose information cannot be inverted


class _Shapes(NamedTuple):
    """The learned shapes that have a gradient, entry by entry."""

    packing: Packing
    position: np.ndarray
    inside: np.ndarray  # false at a bound, where a shape counts as given
    target: np.ndarray  # whose it is; -1 if shared
    source: np.ndarray

    @classmethod
    def of(cls, learned: Learned) -> "_Shapes":
        unknowns = {label: unknown for label, unknown in learned.unknowns.items() if unknown.smooth}
        packing = Packing.of(learned.shapes, unknowns)
        position, (lower, upper) = packing.pack(learned.shapes), packing.bounds(unknowns)

        def owners(axis: int) -> np.ndarray:
            own = {k: NODE_AXES[unknown.share] > axis for k, unknown in unknowns.items()}
            return packing.flatten({k: np.indices(np.shape(learned.shapes[k]))[axis] if own[k] else -1 for k in own})

        return cls(packing, position, (position > lower + 1e-3) & (position < upper - 1e-3), owners(0), owners(1))


class _Information(NamedTuple):
    """One target's, over its active coefficients and then its active shapes."""

    matrix: np.ndarray
    columns: np.ndarray  # indices
    entries: np.ndarray  # indices of the shapes
    amplitudes: np.ndarray  # (block · basis, variable): their derivatives


def observed_errors(learned: Learned, outcomes: Sequence[Outcome], workers: Workers) -> Errors:
    problem, shapes = learned.problem, _Shapes.of(learned)
    columns, n_nodes = problem.columns, problem.events.n_nodes
    parts = workers.map(partial(_information, shapes=shapes), problem, outcomes, label="Standard errors")
    covariances = _covariances(parts, shapes)

    coefficients, position = np.full((n_nodes, columns.size), np.nan), np.full(shapes.position.size, np.nan)
    amplitudes, sums = coefficients.copy(), np.empty((n_nodes, n_nodes, columns.n_channels + 1))
    for target, (part, covariance) in enumerate(zip(parts, covariances, strict=True)):
        each = _spread(np.eye(len(part.matrix)), covariance)
        coefficients[target, part.columns], position[part.entries] = np.split(each, [part.columns.size])
        amplitudes[target, columns.n_always_on :] = _spread(part.amplitudes, covariance)
        picks = np.pad(np.eye(columns.size)[part.columns], ((0, part.entries.size), (0, 0)))
        channels = columns.by_edge(picks).sum(axis=-1)
        totals = np.concatenate([channels, channels.sum(axis=-1, keepdims=True)], axis=-1)
        sums[target].flat = _spread(totals.reshape(len(picks), sums[target].size).T, covariance)

    named = columns.split(coefficients) | {"amplitudes": columns.split(amplitudes)["weights"]}
    for (label, error), logged in zip(shapes.packing.unflatten(position).items(), shapes.packing.logged, strict=True):
        named[label] = np.asarray(error * learned.shapes[label] if logged else error)
    return Errors(named, sums, [target for target, each in enumerate(covariances) if each is None])


def _information(problem: Problem, index: int, outcome: Outcome, shapes: _Shapes) -> _Information:
    """Exact in the coefficients; in the shapes, by central differences of the exact gradient."""
    columns, point = problem.columns, outcome.coefficients
    target = Target.of(problem, index, level=outcome.level)
    # A coefficient on its bound of zero has no normal limit, and counts as given.
    active = np.flatnonzero((point != 0) & (problem.counts[index] > 0))
    parents = np.flatnonzero(columns.by_edge(point).any(axis=(1, 2)))
    own = np.isin(shapes.target, (-1, index)) & np.isin(shapes.source, (-1, *parents))
    entries = np.flatnonzero(own & shapes.inside)
    variables = np.append(active, columns.size + entries)

    matrix = np.zeros((variables.size,) * 2)
    hessian = np.asarray(derivatives(target.smoothed(), point)[1])
    matrix[: active.size, : active.size] = hessian[np.ix_(active, active)]
    slopes = np.zeros((columns.n_blocks * columns.n_basis, variables.size))
    heights = columns.join(0.0, 0.0, peaks(problem.model.kernel, columns, index))
    slopes[:, : active.size] = np.diag(heights)[columns.n_always_on :, active]
    if not entries.size:
        return _Information(matrix, active, entries, slopes)

    data = jax.device_put((problem.common(), problem.blueprint(index, target.scales.rest, outcome.level, rounded=True)))
    width = 1e-4 if in_float64() else 5e-3

    def probe(entry: int, shift: float) -> np.ndarray:
        position = shapes.position + shift * (np.arange(shapes.position.size) == entry)
        gradient = np.concatenate(_gradient(shapes.packing, *data, np.int32(index), point, position))
        kernel = with_shapes(problem.model, shapes.packing.unpack(position)).kernel
        return np.append(gradient[variables], columns.blocks(point) * peaks(kernel, columns, index))

    for place, entry in enumerate(entries.tolist(), start=active.size):
        change = (probe(entry, width) - probe(entry, -width)) / (2 * width)
        matrix[place], slopes[:, place] = np.split(change, [variables.size])
        matrix[:, place] = matrix[place]
    # A shape that no weight of this target uses leaves the gradient exactly as it is.
    used = (np.arange(variables.size) < active.size) | (np.diag(matrix) != 0)
    return _Information(matrix[np.ix_(used, used)], active, entries[used[active.size :]], slopes[:, used])


def _covariances(parts: Sequence[_Information], shapes: _Shapes) -> list[np.ndarray | None]:
    """Each target's, given what the others know of the shared shapes once their own variables are free."""
    masks = [np.append(np.zeros(part.columns.size, bool), shapes.target[part.entries] < 0) for part in parts]
    shared = np.flatnonzero(shapes.target < 0)
    places = [np.searchsorted(shared, part.entries[shapes.target[part.entries] < 0]) for part in parts]
    known = np.zeros((len(parts), shared.size, shared.size))
    for own, part, mask, place in zip(known, parts, masks, places, strict=True):
        inverse, cross = _inverse(part.matrix[np.ix_(~mask, ~mask)]), part.matrix[np.ix_(mask, ~mask)]
        if inverse is not None:
            own[np.ix_(place, place)] = part.matrix[np.ix_(mask, mask)] - cross @ inverse @ cross.T
    total = known.sum(axis=0)
    covariances: list[np.ndarray | None] = []
    used = np.flatnonzero(np.diag(total))
    marginal = _inverse(total[np.ix_(used, used)])
    for own, part, mask, place in zip(known, parts, masks, places, strict=True):
        if place.size and (marginal is None or not np.isin(place, used).all()):
            covariances.append(None)
            continue
        matrix, rows = part.matrix.copy(), np.searchsorted(used, place)
        if marginal is not None:
            matrix[np.ix_(mask, mask)] += np.linalg.inv(marginal[np.ix_(rows, rows)]) - own[np.ix_(place, place)]
        covariances.append(_inverse(matrix))
    return covariances


def _inverse(matrix: np.ndarray) -> np.ndarray | None:
    """None unless it is clearly positive definite."""
    if not (np.diag(matrix) > 0).all() or not np.isfinite(matrix).all():
        return None
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale if (np.linalg.eigvalsh(matrix * scale) > 1e-7).all() else None


def _spread(slopes: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
    """By the delta method; missing for what depends on nothing that was estimated."""
    errors = np.inf if covariance is None else np.sqrt(((slopes @ covariance) * slopes).sum(axis=1))
    return np.where(slopes.any(axis=1), errors, np.nan)


@partial(jax.jit, static_argnames="packing")
def _gradient(
    packing: Packing, common: Common, loss: Blueprint, node: Index, point: Point, position: Float[Array, " shape"]
) -> tuple[jax.Array, jax.Array]:
    def value(point: Point, position: Float[Array, " shape"]) -> Array:
        return loss.at(common, packing.unpack(position), node).value(point)

    return jax.grad(value, (0, 1))(point, position)
