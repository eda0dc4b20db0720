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

from bayes_hawkes._arrays import Array, dot, pad
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.bayes.summaries.rows import Pilot
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.poisson_rows import PoissonRows, log_terms, log_terms_and_derivatives, tiles
from bayes_hawkes.model.links import Link

_STEPS = 4  # at most
_HOPELESS = -10.0  # log odds that are not worth refining
_TILE = 2**16  # features in one call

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
    width, identity = 1024 if section.counts.size > 512 else 128, np.eye(size)
    height_of_tile = max(_TILE // width // size, 1)
    bands = range(0, len(start), height_of_tile)

    def band(values: np.ndarray, first: int) -> np.ndarray:
        return pad(values[first : first + height_of_tile].astype(dtype, copy=False), height_of_tile)

    predictor = np.broadcast_to(section.predictor, (len(start), section.counts.size))
    pieces = [list(tiles(width, band(section.features, k), band(predictor, k), *section[2:4])) for k in bands]
    link, pieces = jax.device_put((link, pieces))
    extra, stiffness = (concentration - 1)[:, None] * size, (precision * concentration)[:, None]

    def over_tiles(program: Callable[..., Any], *values: np.ndarray) -> list[list]:
        """For each band of switches, and each tile of rows."""
        given, compiled = jax.device_put([[band(each, k) for each in values] for k in bands]), quickly_compiled(program)
        return jax.device_get(
            [[compiled(link, *own, *each) for each in row] for own, row in zip(given, pieces, strict=True)]
        )

    def evaluated(weights: Weights) -> list[np.ndarray]:
        """The log posterior, its gradient and minus its Hessian."""
        with np.errstate(invalid="ignore"):
            sums = np.concatenate([np.sum(row, axis=0, dtype=float) for row in over_tiles(_sums, weights)])[
                : len(start)
            ]
        height, gradient, hessian = sums[:, 0], sums[:, 1 : 1 + size], sums[:, 1 + size :].reshape(-1, size, size)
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

    def log_odds() -> np.ndarray:
        return prior_odds + height + (size * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2

    weights, length, (height, gradient, hessian) = start, np.ones((len(start), 1)), evaluated(start)
    for done in range(_STEPS):
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        promise = (step * gradient).sum(axis=1)
        if done and ((promise < 0.3) | (log_odds() + 3 * promise < _HOPELESS)).all():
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


class Absent(NamedTuple):
    """What each switch would add to the mean of some draws, under the full likelihood."""

    log_odds: Float[np.ndarray, " switch"]
    misfit: Callable[[], Float[np.ndarray, " row"]]
    scaling: Float[
        np.ndarray, "column 2"
    ]  # under the linear link, a weight's information is about T / (w + b): T and b


def fit_absent(
    link: Link,
    columns: Columns,
    rows: PoissonRows,
    pilot: Pilot,
    parabolas: Parabolas,
    prior: Float[np.ndarray, "4 switch"],
) -> Absent:
    """The quadratic dismisses a switch if it gives low odds, and rests on so many rows that it can be trusted."""
    switches, features, totals = columns.switches, rows.features[pilot.usual_columns], rows.totals[pilot.usual_columns]
    parts = np.array_split(features, max(min(features.size // 2**17, len(features)), 1))
    squares = (np.square(each) * parabolas.curvature for each in parts)
    information, largest = np.hstack([[each.sum(axis=1), each.max(axis=1, initial=0.0)] for each in squares]).astype(
        float
    )
    gradient = features @ parabolas.slope - totals
    # At zero, a weight's squared slope stands for its information.
    background = 0.7 * totals / np.maximum(information, gradient**2 + 1e-100) - pilot.draws.mean(axis=0)
    scaling = np.clip(np.column_stack([totals, background]), 0.0, 1e20)

    opens = (columns.blocks(pilot.draws).any(axis=2).mean(axis=0) < 0.9).repeat(columns.switches_per_edge)
    table = np.vstack([prior[:2], prior[2] + opens * np.minimum(prior[3], 0)])
    precision, pulls = switches.blocks(information) + table[0, :, None], switches.blocks(gradient)
    scores = (pulls if link.signed else np.maximum(pulls, 0)) ** 2 / precision
    log_odds = table[2] + (0.65 * scores + np.log(2 * np.pi / precision) / 2).sum(axis=1)
    few_rows = ((switches.blocks(largest) > precision / 20) & (scores > 0.25)).any(axis=1) & (table[2] > -1e9)
    tried = np.union1d(np.flatnonzero(few_rows | (log_odds > _HOPELESS / 2)), log_odds.argmax())
    own = features[columns.n_always_on :].reshape(switches.n_blocks, switches.n_basis, -1)[tried]
    section = Section(
        own, parabolas.centre[None], *rows[1:3], -switches.blocks(totals)[tried], np.zeros((1, *[own.shape[1]] * 2))
    )
    fits = fit_conditionals(link, section, table[:, tried], first_weights(link, switches, prior[0], scaling)[tried])
    log_odds[tried] = fits.log_odds
    return Absent(log_odds, fits.misfit, scaling)


def first_weights(
    link: Link, switches: Columns, precision: np.ndarray, scaling: Float[np.ndarray, "column 2"]
) -> Weights:
    """Where a fit starts: at zero or, under the linear link, at a few events and about a standard error."""
    totals, background = switches.blocks(scaling.T)
    if link.signed:
        return np.zeros(totals.shape)
    return 1 / (totals / (3 + np.sqrt(totals * background)) + np.sqrt(precision[:, None]))


def _shift(weights: Array, features: Array) -> Any:
    return sum(weights[:, basis, None] * features[:, basis] for basis in range(weights.shape[1]))


def _sums(link: Link, weights: Array, features: Array, predictor: Array, *rows: Array) -> Array:
    """One tile's part of each switch's gain, gradient and Hessian, side by side."""
    terms, slopes, curvatures = log_terms_and_derivatives(link, *rows, predictor + _shift(weights, features))
    if weights.shape[1] == 1:
        hessian = (curvatures[:, None] * features**2).sum(axis=2, keepdims=True)
    else:
        hessian = dot(features * curvatures[:, None], features.mT)
    gains, gradient = (terms - log_terms(link, *rows, predictor)).sum(axis=1), (features * slopes[:, None]).sum(axis=2)
    return jnp.column_stack([gains, gradient, hessian.reshape(len(gains), -1)])


def _misfit(link: Link, weights: Array, chances: Array, features: Array, predictor: Array, *rows: Array) -> Array:
    terms, slopes, curvatures = log_terms_and_derivatives(link, *rows, predictor)
    shift = _shift(weights, features)
    remainders = jnp.abs(log_terms(link, *rows, predictor + shift) - terms - shift * (slopes - curvatures * shift / 2))
    return dot(chances, jnp.where(remainders < 3, remainders, 3.0))
