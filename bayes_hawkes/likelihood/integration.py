"""The intensity and its integral at arbitrary instants, for known coefficients."""

import jax
import numpy as np

from bayes_hawkes._arrays import bucket, pad
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.design import relu_relaxation
from bayes_hawkes.likelihood.features import feature_integrals
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Panels

# The 4-point Lobatto rule and its 7-point Kronrod extension, on [0, 1]. The ends are drawn in by a
# hair, to fall on the panel's side of a jump.
_POSITIONS = (1 + np.array([-1 + 1e-8, -np.sqrt(2 / 3), -np.sqrt(0.2), 0, np.sqrt(0.2), np.sqrt(2 / 3), 1 - 1e-8])) / 2
_FINE = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_TOLERANCE = 1e-8  # expected events per panel
_FEATURE_BUDGET = 2e8  # feature values, beyond which panels are no longer halved


def predictors(problem: Problem, target: int, coefficients: np.ndarray, at: Instants) -> np.ndarray:
    """The linear predictor (instant, k) for coefficients (k, column), with `target`'s features."""
    values = np.empty((at.size, len(coefficients)))
    for part, features in problem.feature_chunks(target, at):
        values[part] = (coefficients @ np.asarray(features)[:, : part.stop - part.start]).T
    return values


def compensators(
    problem: Problem, target: int, coefficients: np.ndarray, at: Instants
) -> tuple[np.ndarray, np.ndarray]:
    """The intensity integrated over the watched time since the trial's start (instant, k), and its error (k,)."""
    if problem.events._spans is None:
        return _throughout(problem, target, coefficients, at)
    timeline = problem.timeline
    panels = quadrature.tile(timeline, [at, timeline.edges(target)])
    values, error = _throughout(problem, target, coefficients, panels.closings(timeline))
    masses = values - np.roll(values, 1, axis=0) * (np.diff(panels.start.trial, prepend=-1) == 0)[:, None]
    watched = timeline.watched(target, panels.inner(np.array([0.5])))
    return quadrature.running_sum(timeline, panels, masses * watched[:, None], at), error


def _throughout(problem: Problem, target: int, coefficients: np.ndarray, at: Instants) -> tuple[np.ndarray, np.ndarray]:
    error = np.zeros(len(coefficients))
    if problem.link.is_identity:
        return _linear(problem, target, coefficients, at), error
    if problem.relaxes:
        panels = problem.panels_with(at)
        start = predictors(problem, target, coefficients, panels.openings().start)
        decay, size = problem.model.kernel.for_target(target).plain_decays(), bucket(len(start))
        masses = jax.jit(relu_relaxation)(pad(start, size), coefficients[:, 0], decay, pad(panels.width, size)[:, None])
        masses = np.asarray(masses)[: len(start)]
    elif problem.stepwise:
        panels = problem.panels_with(at)
        middle = predictors(problem, target, coefficients, panels.gauss(1).start)
        masses = problem.link.intensity(middle) * panels.width[:, None]
    else:
        cuts = len(problem.events) * sum(kernel.kinks.size for kernel in problem.filters.kernels)
        panels = problem.panels_with(at, kinks=cuts * _POSITIONS.size * problem.columns.size < _FEATURE_BUDGET)
        masses, error = _adaptive(problem, target, coefficients, panels)
    return quadrature.running_sum(problem.timeline, panels, masses, at), error


def _linear(problem: Problem, target: int, coefficients: np.ndarray, at: Instants) -> np.ndarray:
    values, filters = np.empty((at.size, len(coefficients))), problem.filters.for_target(target)
    size = min(bucket(at.size, smallest=64), problem.chunk_size)
    for first in range(0, at.size, size):
        own = at.take(slice(first, first + size))
        areas = quickly_compiled(feature_integrals)(
            filters, problem.device_stream(), problem.integrals_recipe(own, size)
        )
        sums = np.cumulative_sum((coefficients @ np.asarray(areas)[:, : own.size]).T, axis=0, include_initial=True)
        values[first : first + size] = sums[1:] - sums[np.searchsorted(own.trial, own.trial)]
    return values


def _adaptive(problem: Problem, target: int, coefficients: np.ndarray, panels: Panels) -> tuple[np.ndarray, np.ndarray]:
    """Halve the panels on which the two rules disagree, until none does or the budget is spent."""
    masses, error = np.zeros((panels.width.size, len(coefficients))), np.zeros(len(coefficients))
    owner, budget = np.arange(panels.width.size), _FEATURE_BUDGET / (problem.columns.size * _POSITIONS.size)
    step = max(1, problem.chunk_size // _POSITIONS.size)
    for halvings_left in range(20, -1, -1):
        fine, miss = np.empty((2, owner.size, len(coefficients)))
        for first in range(0, owner.size, step):
            part = slice(first, first + step)
            chunk = panels.take(part)
            rates = problem.link.intensity(predictors(problem, target, coefficients, chunk.inner(_POSITIONS)))
            rates = rates.reshape(-1, _POSITIONS.size, len(coefficients)) * chunk.width[:, None, None]
            fine[part], miss[part] = _FINE @ rates, (_FINE - _COARSE) @ rates
        budget -= owner.size
        rough = np.abs(miss).max(axis=1) > _TOLERANCE
        rough &= halvings_left > 0 and 2 * rough.sum() < budget
        np.add.at(masses, owner[~rough], fine[~rough])
        error += miss[~rough].sum(axis=0)
        if not rough.any():
            break
        panels, owner = panels.take(rough).split(2), np.repeat(owner[rough], 2)
    return masses, np.abs(error)
