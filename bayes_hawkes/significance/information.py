"""The score of one target and its variance given the past, which is an integral over time.

The observed information, a sum over events, will not do: it is small just when the score is very
negative, and singular when a target has fewer events than columns.
"""

from typing import NamedTuple

import numpy as np

from bayes_hawkes._arrays import in_float64
from bayes_hawkes.likelihood.gram import gram_matrix
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.target import Target

_FEWEST_POINTS = 4096
_POINTS_PER_COLUMN = 32


class ProductRule(NamedTuple):
    """A quadrature for ∫ weight(t) · features · featuresᵀ that is exact if the weight is constant."""

    features: np.ndarray  # (column, grid): for the weight
    calibrated: np.ndarray  # (column, grid): for the product
    widths: np.ndarray  # (grid,)


class Score(NamedTuple):
    """value = ∫ influence · (dN - intensity dt), at some coefficients."""

    coefficients: np.ndarray  # (column,)
    value: np.ndarray  # (column,)
    influence: np.ndarray  # (column, grid): the gradient of the log intensity
    masses: np.ndarray  # (grid,): the expected events that each grid point stands for
    information: np.ndarray  # (column, column): the variance of the value


def score_at(target: Target, solution: Solution) -> Score:
    problem, link, free = target.problem, target.problem.link, target.scales.free
    rule, rate = product_rule(problem, target.node), problem.rates[target.node]
    coefficients = np.asarray(solution.coefficients, dtype=float)
    intensity = np.asarray(link.intensity(coefficients @ rule.features))
    slope = link.slope(intensity) * ((intensity > 0) | (not link.signed))
    # slope / intensity is unbounded where an intensity reaches zero, so it is cut off where the events
    # thin out: one is expected below 1 / √events of the mean rate on a ramp, or 1 / events on a level.
    steepest = link.slope(rate) / rate * (rate * problem.durations[target.node]) ** (0.5 if link.signed else 1.0)
    intensity = np.maximum(intensity, slope / max(steepest, link.slope(rate) / rate))
    influence = rule.calibrated * (slope / np.where(intensity > 0, intensity, 1.0))
    influence[~free] = 0.0
    masses = rule.widths * intensity
    weighted = influence * np.sqrt(masses)
    value = -np.asarray(solution.gradient, dtype=float) * free
    return Score(coefficients, value, influence, masses, weighted @ weighted.T)


def product_rule(problem: Problem, target: int) -> ProductRule:
    return problem.shared("product rule", target, lambda: _build_rule(problem, target))


def rank_tolerance() -> float:
    """An eigenvalue of a Gram matrix with a unit diagonal is rounding error below this."""
    return 1e-9 if in_float64() else 1e-5


def standardized(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix scaled to a unit diagonal, and the scales. Rows of zeros stay so."""
    diagonal = np.diag(matrix)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix / scale / scale[:, None], scale


def _build_rule(problem: Problem, target: int) -> ProductRule:
    """Thin a fine rule by leverage, so that a rare source gets as many grid points as a busy one."""
    gram, scale = standardized(gram_matrix(problem, target))
    values, vectors = np.linalg.eigh(gram)
    roots, vectors = np.sqrt(values[values > rank_tolerance()]), vectors[:, values > rank_tolerance()]
    whiten, restore = (vectors / roots).T / scale, vectors * roots * scale[:, None]

    size = max(_FEWEST_POINTS, _POINTS_PER_COLUMN * scale.size)
    panels = problem.watched(target) if problem.timeline.edges(target).size else problem.panels
    panels = panels.split(-(-size // panels.width.size))
    fine = panels.gauss(1 if problem.stepwise else 2)
    leverage = fine.width.copy()
    for part, chunk in problem.feature_chunks(target, fine.start):
        leverage[part] *= ((whiten @ np.asarray(chunk)[:, : part.stop - part.start]) ** 2).sum(axis=0)
    chance = 0.75 * leverage / leverage.sum() + 0.25 * fine.width / fine.width.sum()
    levels = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    chosen = np.minimum(np.searchsorted(np.cumsum(chance), levels), chance.size - 1)
    widths = fine.width[chosen] / (chance[chosen] * size)
    features = np.asarray(problem.features(target, fine.start.take(chosen), size), dtype=float)

    # The smallest linear change of the features after which the rule gives the exact Gram matrix.
    white = whiten @ features
    values, vectors = np.linalg.eigh((white * widths) @ white.T)
    correction = vectors / np.sqrt(np.maximum(values, 0.01)) @ vectors.T
    calibrated = restore @ correction @ white
    calibrated[~features.any(axis=1)] = 0.0
    return ProductRule(features, calibrated, widths)
