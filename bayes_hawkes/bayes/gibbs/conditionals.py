"""Each switch's posterior given all the other weights, by Laplace's method on the exact rows.

A quadratic alone can be far out. An edge that rests on a few coincidences, where the intensity is otherwise tiny, has a
small z-score and a huge Bayes factor. Under the linear link, the fit is in the logs of the weights.
"""

from typing import NamedTuple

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
_TILE = 2**16  # features

Weights = Float[np.ndarray, "switch basis"]
Blocks = Float[np.ndarray, "switch basis basis"]


class Section(NamedTuple):
    """The log-likelihood along each switch's weights w: some exact rows, plus gradient · w - ½ wᵀ hessian w."""

    features: Float[np.ndarray, "switch basis row"]
    predictor: Float[np.ndarray, "switch row"]  # without the switch
    counts: Float[np.ndarray, " row"]
    exposures: Float[np.ndarray, " row"]
    gradient: Weights
    hessian: Blocks


class Conditionals(NamedTuple):
    log_odds: Float[np.ndarray, " switch"]
    mode: Weights
    hessian: Blocks  # minus that of the log posterior, at the mode
    misfit: Float[np.ndarray, " row"]  # about the standard deviation that the switches add to each row's remainder


def fit_conditionals(link: Link, section: Section, prior: Float[np.ndarray, "3 switch"], start: Weights) -> Conditionals:
    """Newton's method, with each step shortened until it climbs. The `prior` has the first three rows of a table."""
    precision, concentration, prior_odds = prior
    (count, size), dtype = start.shape, section.features.dtype
    pieces = jax.device_put(list(tiles(min(bucket(_TILE // start.size, smallest=128), 2048), *section[:4])))
    identity, extra = np.eye(size), (concentration - 1)[:, None] * size

    def evaluated(weights: Weights, chances: np.ndarray) -> list[np.ndarray]:
        """The log posterior, its gradient and minus its Hessian, and then the rows' misfit."""
        found = [quickly_compiled(_along)(link, *each, weights.astype(dtype), chances.astype(dtype)) for each in pieces]
        *sums, misfit = zip(*jax.device_get(found), strict=True)
        height, gradient, hessian = (np.sum(each, axis=0, dtype=float) for each in sums)
        pull, squares = (section.hessian @ weights[..., None])[..., 0], (weights**2).sum(axis=1, keepdims=True)
        height += ((section.gradient - pull / 2) * weights).sum(axis=1) + log_slab(precision, concentration, weights)
        radial, stiffness = weights / np.maximum(squares, 1e-200), (precision * concentration)[:, None]
        gradient += section.gradient - pull + extra * radial - stiffness * weights
        hessian += section.hessian + stiffness[..., None] * identity + (extra * radial)[..., None] * radial[:, None]
        if not link.signed:  # the Jacobian of the logs adds one to the gradient. The Hessian is that at a mode
            height, gradient = height + np.log(weights).sum(axis=1), weights * gradient + 1
            hessian = weights[:, None] * hessian * weights[..., None] + identity
        height = np.where(np.isfinite(height) & np.isfinite(hessian).all(axis=(1, 2)), height, -np.inf)
        return [height, gradient, hessian * (1 + 1e-5 * identity), np.concatenate(misfit)[: section.counts.size]]

    def log_odds() -> np.ndarray:
        return prior_odds + height + (size * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2

    weights, length = start, np.ones((count, 1))
    height, gradient, hessian, misfit = evaluated(start, np.zeros(count))
    for done in range(_STEPS):
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        if not link.signed:  # a rise is Newton's step in the weight, and a fall is that in its inverse
            tried = weights * np.where(step > 0, 1 + length * np.minimum(step, 9), 1 / (1 - length * np.minimum(step, 0)))
        elif done:
            tried = weights + length * step / np.maximum(np.sqrt(precision * (step**2).mean(axis=1)) / 2, 1)[:, None]
        else:  # out of the hole that a concentrated slab has at zero
            tried = step * np.sqrt(np.maximum(extra / np.maximum((step * gradient).sum(axis=1, keepdims=True), 1e-30), 1))
            tried /= np.maximum(np.sqrt(precision * (tried**2).mean(axis=1)), 1)[:, None]
            height = np.where(concentration > 1, -np.inf, height)
        *reached, misfit = evaluated(tried, np.sqrt(expit(log_odds())))
        better = reached[0] > height
        weights, length = np.where(better[:, None], tried, weights), np.where(better[:, None], 1.0, length / 3)
        height, gradient, hessian = (
            np.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old)
            for new, old in zip(reached, (height, gradient, hessian), strict=True)
        )
    return Conditionals(log_odds(), weights if link.signed else np.log(weights), hessian, misfit)


def _along(
    link: Link, features: Array, predictor: Array, counts: Array, exposures: Array, weights: Array, chances: Array
) -> tuple[Array, ...]:
    """One tile's part of each switch's gain, gradient and Hessian; and its rows' distances from a parabola."""
    shift = sum(weights[:, basis, None] * features[:, basis] for basis in range(weights.shape[1]))
    terms, slopes, curvatures = log_terms_and_derivatives(link, counts, exposures, predictor + shift)
    gains, ones = terms - log_terms(link, counts, exposures, predictor), jnp.ones_like(counts)
    remainders = jnp.abs(gains - shift * (slopes + curvatures * shift / 2))
    misfit = dot(chances, jnp.where(remainders < 10, remainders, 10.0))
    if weights.shape[1] == 1:
        hessian = dot(curvatures * features[:, 0] ** 2, ones)[:, None, None]
    else:
        hessian = dot(features * curvatures[:, None], features.mT)
    return dot(gains, ones), dot(features * slopes[:, None], ones), hessian, misfit
