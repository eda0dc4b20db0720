"""Each switch's posterior given all the other weights, by Laplace's method on the exact rows.

A quadratic alone can be far out. An edge that rests on a few coincidences, where the intensity is otherwise tiny, has a
small z-score and a huge Bayes factor. Under the linear link, the fit is in the logs of the weights.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from bayes_hawkes._arrays import Array, dot, pad
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.poisson_rows import log_terms, log_terms_and_derivatives, tiles
from bayes_hawkes.model.links import Link

_STEPS = 4  # at most
HOPELESS = -10.0  # log odds that are not worth refining
_TILE = 2**16  # features in one call

Weights = Float[np.ndarray, "switch basis"]
Blocks = Float[np.ndarray, "switch basis basis"]


class Section(NamedTuple):
    """The log-likelihood along each switch's weights w: some exact rows, plus gradient · w - ½ wᵀ hessian w."""

    features: Float[Array, "switch basis row"]
    predictor: Float[np.ndarray, "#switch row"]  # without the switch
    counts: Float[Array, " row"]
    exposures: Float[Array, " row"]
    gradient: Float[Array, "switch basis"]
    hessian: Blocks

    @classmethod
    def join(cls, sections: Sequence["Section"]) -> "Section":
        """The switches of several sections on the same rows."""
        first, names = sections[0], ("features", "predictor", "gradient", "hessian")
        return first._replace(**{name: np.concatenate([getattr(each, name) for each in sections]) for name in names})


class Conditionals(NamedTuple):
    log_odds: Float[np.ndarray, " switch"]
    mode: Weights
    hessian: Blocks  # minus that of the log posterior, at the mode
    misfit: Callable[[], Float[np.ndarray, " row"]]  # about the spread that the switches add to each row's remainder


def fit_conditionals(
    link: Link, section: Section, prior: Float[np.ndarray, "3 switch"], start: Weights
) -> Conditionals:
    """Newton's method, with each step shortened until it climbs. The `prior` has the first three rows of a table."""
    (precision, concentration, prior_odds), size, dtype = prior, start.shape[1], section.features.dtype
    width, identity = 1024 if section.counts.size > 512 else 128, np.eye(size)
    height_of_tile = max(_TILE // width // size, 1)
    bands = range(0, len(start), height_of_tile)

    def band(values: Array, first: int) -> np.ndarray:
        return pad(values[first : first + height_of_tile].astype(dtype, copy=False), height_of_tile)

    predictor = np.broadcast_to(section.predictor, (len(start), section.counts.size))
    pieces = [list(tiles(width, band(section.features, k), band(predictor, k), *section[2:4])) for k in bands]
    link, pieces = jax.device_put((link, pieces))
    extra, stiffness = (concentration - 1)[:, None] * size, (precision * concentration)[:, None]

    def over_tiles(program: Callable[..., Any], *values: np.ndarray) -> list[list]:
        """For each band of switches, and each tile of rows."""
        given, compiled = jax.device_put([[band(each, k) for each in values] for k in bands]), quickly_compiled(program)
        calls = [[compiled(link, *own, *each) for each in row] for own, row in zip(given, pieces, strict=True)]
        return jax.device_get(calls)

    def evaluated(weights: Weights) -> list[np.ndarray]:
        """The log posterior, its gradient and minus its Hessian."""
        with np.errstate(invalid="ignore"):
            sums = np.concatenate([np.sum(row, axis=0, dtype=float) for row in over_tiles(_sums, weights)])
        sums = sums[: len(start)]
        height, gradient, hessian = sums[:, 0], sums[:, 1 : 1 + size], sums[:, 1 + size :].reshape(-1, size, size)
        pull = (section.hessian @ weights[..., None])[..., 0]
        radial = weights / np.maximum((weights**2).sum(axis=1, keepdims=True), 1e-200)
        with np.errstate(invalid="ignore", over="ignore"):  # a step may have made an event impossible
            height += ((section.gradient - pull / 2) * weights).sum(axis=1)
            height += log_slab(precision, concentration, weights)
            gradient += section.gradient - pull + extra * radial - stiffness * weights
            hessian += section.hessian + stiffness[..., None] * identity + (extra * radial)[..., None] * radial[:, None]
            if not link.signed:  # the Jacobian of the logs adds one to the gradient. The Hessian is that at a mode
                height, gradient = height + np.log(weights).sum(axis=1), weights * gradient + 1
                hessian = weights[:, None] * hessian * weights[..., None] + identity
        valid = np.isfinite(height) & np.isfinite(hessian).all(axis=(1, 2))
        hessian = np.where(valid[:, None, None], hessian * (1 + 1e-5 * identity), identity)
        return [np.where(valid, height, -np.inf), np.where(valid[:, None], gradient, -1.0), hessian]

    def log_odds() -> np.ndarray:
        return prior_odds + height + (size * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2

    weights, length, (height, gradient, hessian) = start, np.ones((len(start), 1)), evaluated(start)
    for done in range(_STEPS):
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        promise = (step * gradient).sum(axis=1)
        if done and ((promise < 0.3) | (log_odds() + 3 * promise < HOPELESS)).all():
            break
        if not link.signed:  # a rise is Newton's step in the weight, and a fall is that in its inverse
            tried = weights * (1 + length * np.clip(step, 0, 9)) / (1 - length * np.minimum(step, 0))
        else:
            if not done:  # out of the hole that a concentrated slab has at zero
                step *= np.sqrt(np.maximum(extra / np.maximum(promise[:, None], 1e-30), 1))
                height = np.where(concentration > 1, -np.inf, height)
            tried = weights + length * step / np.maximum(np.sqrt(precision * (step**2).mean(axis=1)), 1)[:, None]
        reached = evaluated(tried)
        better = reached[0] > height
        for kept, new in zip((weights := weights.copy(), height, gradient, hessian), (tried, *reached), strict=True):
            kept[better] = new[better]
        length = np.where(better[:, None], 1.0, length / 3)

    def misfit() -> np.ndarray:
        parts = over_tiles(_misfit, weights, np.sqrt(expit(log_odds())))
        return np.sum(parts, axis=0).ravel()[: section.counts.size]

    return Conditionals(log_odds(), weights if link.signed else np.log(weights), hessian, misfit)


def section_of(
    columns: Columns,
    summary: Summary,
    prior: SwitchPrior,
    point: Float[np.ndarray, " column"],
    giving_way: Float[np.ndarray, "switch basis part"],
    whole_edge: bool,
) -> tuple[Section, Bool[np.ndarray, " switch"]]:
    """A summary's section at this point, with each switch or its whole edge off; and which then open their edges.

    As a weight rises, each always-on part falls by a share of itself, at the rate `giving_way`.
    """
    dtype, exact, parts = summary.origin.dtype, summary.counts.size, columns.always_on_parts
    weights, giving_way = columns.switches.blocks(point).astype(dtype), giving_way.astype(dtype)
    effects = (parts * summary.coordinates(point[None]) @ summary.always_on[0]).astype(dtype)
    features = summary.switched[0, :-1] - np.tensordot(giving_way, effects, 1)

    on, index = np.flatnonzero(weights.any(axis=1)), np.arange(len(weights))
    same_edge = index[:, None] // columns.switches_per_edge == on // columns.switches_per_edge
    stays = ~same_edge if whole_edge else index[:, None] != on
    predictor = stays.astype(dtype) @ np.einsum("sb,sbr->sr", weights[on], features[on])
    predictor += summary.origin + (1 + np.tensordot(weights, giving_way)) @ effects

    stiffness, others = summary.stiffness(prior.precision)[exact:], features[..., exact:]
    slopes = -stiffness * predictor[:, exact:]
    slopes[:, -1 - prior.centre.size :] += np.append(prior.precision * prior.centre, 1.0)
    gradient = np.vecdot(others, slopes[:, None]) - giving_way @ np.maximum(parts @ prior.free - 1, 0)
    hessian = np.asarray((others * stiffness) @ others.mT + summary.residual[0, :-1])
    section = Section(features[..., :exact], predictor[:, :exact], summary.counts, summary.exposures, gradient, hessian)
    return section, ~(same_edge & stays).any(axis=1)


def first_weights(link: Link, switches: Columns, precision: Array, scaling: Float[np.ndarray, "column 2"]) -> Weights:
    """Where a fit starts: at zero or, under the linear link, at a few events and about a standard error."""
    totals, background = switches.blocks(scaling.T)
    if link.signed:
        return np.zeros(totals.shape)
    return 1 / (totals / (3 + np.sqrt(totals * background)) + np.sqrt(precision[:, None]))


def _shift(weights: Array, features: Array) -> Any:
    return sum(weights[:, basis, None] * features[:, basis] for basis in range(weights.shape[1]))


def _sums(link: Link, weights: Array, features: Array, predictor: Array, counts: Array, exposures: Array) -> Array:
    """One tile's part of each switch's gain, gradient and Hessian, side by side."""
    moved = predictor + _shift(weights, features)
    terms, slopes, curvatures = log_terms_and_derivatives(link, counts, exposures, moved)
    if weights.shape[1] == 1:
        hessian = (curvatures[:, None] * features**2).sum(axis=2, keepdims=True)
    else:
        hessian = dot(features * curvatures[:, None], features.mT)
    gains = (terms - log_terms(link, counts, exposures, predictor)).sum(axis=1)
    gradient = (features * slopes[:, None]).sum(axis=2)
    return jnp.column_stack([gains, gradient, hessian.reshape(len(gains), -1)])


def _misfit(
    link: Link, weights: Array, chances: Array, features: Array, predictor: Array, counts: Array, exposures: Array
) -> Array:
    terms, slopes, curvatures = log_terms_and_derivatives(link, counts, exposures, predictor)
    shift = _shift(weights, features)
    change = log_terms(link, counts, exposures, predictor + shift) - terms
    remainders = jnp.abs(change - shift * (slopes - curvatures * shift / 2))
    return dot(chances, jnp.where(remainders < 3, remainders, 3.0))
