"""Each switch's posterior given all the other weights, by Laplace's method on the exact rows.

A quadratic alone can be far out. An edge that rests on a few coincidences, where the intensity is otherwise tiny, has a
small z-score and a huge Bayes factor. Under the linear link, the fit is in the logs of the weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import expit

from bayes_hawkes._arrays import Array, bucket, dot
from bayes_hawkes.bayes.gibbs.prior import log_slab
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.poisson_rows import log_terms, log_terms_and_derivatives, tiles
from bayes_hawkes.model.links import Link

_STEPS = 4
_TILE = 2**19  # features in one call

Weights = Float[np.ndarray, "switch basis"]
Blocks = Float[np.ndarray, "switch basis basis"]


class Section(NamedTuple):
    """The log-likelihood along each switch's weights w: some exact rows, plus gradient · w - ½ wᵀ hessian w."""

    features: Float[np.ndarray, "switch basis row"]
    predictor: Float[np.ndarray, "#switch row"]  # without the switch
    counts: Float[np.ndarray, " row"]
    exposures: Float[np.ndarray, " row"]
    gradient: Weights
    hessian: Blocks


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
    width = min(bucket(_TILE // start.size), 1024) if section.counts.size > 512 else 128 if start.size > 128 else 512
    pieces, identity = jax.device_put(list(tiles(width, *section[:4]))), np.eye(size)
    extra, stiffness = (concentration - 1)[:, None] * size, (precision * concentration)[:, None]

    def over_tiles(program: Callable[..., Any], *values: np.ndarray) -> list:
        given = jax.device_put((link, *(each.astype(dtype) for each in values)))
        return jax.device_get([quickly_compiled(program)(*given, *each) for each in pieces])

    def evaluated(weights: Weights) -> list[np.ndarray]:
        """The log posterior, its gradient and minus its Hessian."""
        parts = zip(*over_tiles(_sums, weights), strict=True)
        height, gradient, hessian = (np.sum(each, axis=0, dtype=float) for each in parts)
        pull = (section.hessian @ weights[..., None])[..., 0]
        radial = weights / np.maximum((weights**2).sum(axis=1, keepdims=True), 1e-200)
        with np.errstate(invalid="ignore", over="ignore"):  # a step may have made an event impossible
            height += ((section.gradient - pull / 2) * weights).sum(axis=1) + log_slab(
                precision, concentration, weights
            )
            gradient += section.gradient - pull + extra * radial - stiffness * weights
            hessian += section.hessian + stiffness[..., None] * identity + (extra * radial)[..., None] * radial[:, None]
            if not link.signed:  # the Jacobian of the logs adds one to the gradient. The Hessian is that at a mode
                height, gradient = height + np.log(weights).sum(axis=1), weights * gradient + 1
                hessian = weights[:, None] * hessian * weights[..., None] + identity
        valid = np.isfinite(height) & np.isfinite(hessian).all(axis=(1, 2))
        hessian = np.where(valid[:, None, None], hessian * (1 + 1e-5 * identity), identity)
        return [np.where(valid, height, -np.inf), np.where(valid[:, None], gradient, -1.0), hessian]

    weights, length, (height, gradient, hessian) = start, np.ones((len(start), 1)), evaluated(start)
    for done in range(_STEPS):
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        if not link.signed:  # a rise is Newton's step in the weight, and a fall is that in its inverse
            tried = weights * (1 + length * np.clip(step, 0, 9)) / (1 - length * np.minimum(step, 0))
        else:
            if not done:  # out of the hole that a concentrated slab has at zero
                step *= np.sqrt(np.maximum(extra / np.maximum((step * gradient).sum(axis=1, keepdims=True), 1e-30), 1))
                height = np.where(concentration > 1, -np.inf, height)
            tried = weights + length * step / np.maximum(np.sqrt(precision * (step**2).mean(axis=1)), 1)[:, None]
        reached = evaluated(tried)
        better = reached[0] > height
        for kept, new in zip((weights := weights.copy(), height, gradient, hessian), (tried, *reached), strict=True):
            kept[better] = new[better]
        length = np.where(better[:, None], 1.0, length / 3)
    log_odds = prior_odds + height + (size * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2

    def misfit() -> np.ndarray:
        return np.concatenate(over_tiles(_misfit, weights, np.sqrt(expit(log_odds))))[: section.counts.size]

    return Conditionals(log_odds, weights if link.signed else np.log(weights), hessian, misfit)


def _shift(weights: Array, features: Array) -> Any:
    return sum(weights[:, basis, None] * features[:, basis] for basis in range(weights.shape[1]))


def _sums(link: Link, weights: Array, features: Array, predictor: Array, *rows: Array) -> tuple[Array, ...]:
    """One tile's part of each switch's gain, gradient and Hessian."""
    terms, slopes, curvatures = log_terms_and_derivatives(link, *rows, predictor + _shift(weights, features))
    if weights.shape[1] == 1:
        hessian = (curvatures[:, None] * features**2).sum(axis=2, keepdims=True)
    else:
        hessian = dot(features * curvatures[:, None], features.mT)
    return (terms - log_terms(link, *rows, predictor)).sum(axis=1), (features * slopes[:, None]).sum(axis=2), hessian


def _misfit(link: Link, weights: Array, chances: Array, features: Array, predictor: Array, *rows: Array) -> Array:
    terms, slopes, curvatures = log_terms_and_derivatives(link, *rows, predictor)
    shift = _shift(weights, features)
    remainders = jnp.abs(log_terms(link, *rows, predictor + shift) - terms - shift * (slopes - curvatures * shift / 2))
    return dot(chances, jnp.where(remainders < 3, remainders, 3.0))
