"""The log-likelihood of each node in each block of time, given all earlier events, for many draws."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from bayes_hawkes._arrays import Array
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.blocks import TimeBlocks
from bayes_hawkes.likelihood.evaluate import integrated
from bayes_hawkes.likelihood.integration import compensators
from bayes_hawkes.likelihood.problem import Problem

_BATCH = 2**22  # values held at once for a batch of draws


def block_log_likelihoods(problem: Problem, draws: Callable[[int], np.ndarray], blocks: TimeBlocks) -> np.ndarray:
    """(draw, block, target), where `draws(target)` is that target's coefficients (draw, column)."""

    def logs(problem: Problem, target: int) -> np.ndarray:
        labels = blocks.of_events[(problem.events.nodes == target) & ~problem.events.given]
        at, adder = problem.timeline.of_node(target), blocks.adder(labels, np.ones(labels.size))
        return _sums(problem, target, draws(target).astype(float), at, adder, problem.link.log_intensity)

    expected, error = _compensators(problem, draws, blocks)
    if error > 0.1:
        message = f"The log-likelihood of a block is only good to about {error:.2g}. Use a smoother kernel."
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return np.stack(Workers().map(logs, problem), axis=-1) - expected


def block_compensators(problem: Problem, draws: Callable[[int], np.ndarray], blocks: TimeBlocks) -> np.ndarray:
    """The same for the expected counts."""
    return _compensators(problem, draws, blocks)[0]


def _compensators(problem: Problem, draws: Callable[[int], np.ndarray], blocks: TimeBlocks) -> tuple[np.ndarray, float]:
    targets, count = range(problem.events.n_nodes), len(draws(0))
    centres = np.array([draws(target).mean(axis=0, dtype=float) for target in targets])
    expected = blocks.increments(integrated(problem, centres, blocks.closes(problem.timeline)))
    if count == 1:
        return expected[None], 0.0
    # Building the features is most of the cost, so targets that have the same ones go together.
    size = 1 if problem.per_target else max(_BATCH // (count * problem.columns.size), 1)

    def excesses(problem: Problem, first: int) -> tuple[np.ndarray, float]:
        points = np.array([np.vstack([centres[each], draws(each)]) for each in targets[first : first + size]])
        return _excess(problem, first, points, blocks)

    excess, errors = zip(*Workers().map(excesses, problem, targets=targets[::size]), strict=True)
    return expected + np.moveaxis(np.concatenate(excess), 0, -1), max(errors)


def _excess(problem: Problem, target: int, points: np.ndarray, blocks: TimeBlocks) -> tuple[np.ndarray, float]:
    """For points (target, 1 + draw, column): each draw's compensator less the first point's, and their error."""
    timeline, flat = problem.timeline, points.reshape(-1, points.shape[2])

    def precisely(rows: np.ndarray) -> np.ndarray:
        stop_if_interrupted()
        return blocks.increments(compensators(problem, target, rows, blocks.closes(timeline))[0]).T

    if problem.closed_form:
        held = blocks.labels.size + (0 if problem.link.is_identity else problem.panels.width.size)
        masses = np.vstack([precisely(flat[rows]) for rows in _batches(len(flat), held)]).reshape(*points.shape[:2], -1)
        return masses[:, 1:] - masses[:, :1], 0.0
    # Adapting the quadrature to every draw costs too much. One fixed rule serves them all, as its error
    # largely cancels in the differences; the adaptive rule measures what is left, on one draw.
    grid, widths = problem.watched(target, problem.panels_with(blocks.opens)).gauss(3)
    adder = blocks.adder(blocks.at(timeline, grid), widths)
    masses = _sums(problem, target, flat, grid, adder, problem.link.intensity).reshape(*points.shape[:2], -1)
    check = precisely(points[:, :2].reshape(-1, points.shape[2])).reshape(len(points), 2, -1)
    return masses[:, 1:] - masses[:, :1], float(np.abs(np.diff(masses[:, :2] - check, axis=1)).max())


def _sums(
    problem: Problem,
    target: int,
    draws: np.ndarray,
    at: Instants,
    adder: scipy.sparse.csr_array,
    function: Callable[[Array], Array],
) -> np.ndarray:
    """A function of the predictor at the instants, summed by `adder` (block, instant): (draw, block)."""
    counted = np.unique(adder.indices)
    sums, columns = np.zeros((len(draws), adder.shape[0])), adder.tocsc()[:, counted]
    for part, padded in problem.feature_chunks(target, at.take(counted)):
        features, own = np.asarray(padded).T, columns[:, part]
        for rows in _batches(len(draws), len(features)):
            stop_if_interrupted()
            sums[rows] += (own @ np.asarray(function(features @ draws[rows].T))[: own.shape[1]]).T
    return sums


def _batches(count: int, values_each: int) -> Iterator[slice]:
    step = max(1, _BATCH // values_each)
    return (slice(first, first + step) for first in range(0, count, step))
