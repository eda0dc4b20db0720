"""A result's check on itself for what makes false edges or hides true ones: a shared drive, and time scales it lacks.

At the estimate, it takes the efficient score of a few further features on a ladder of time scales: the past of all
nodes together, of the target itself, and of its parents. If the model is right, each is a standard normal.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.blas import one_blas_thread
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.model.part import log_grid
from bayes_hawkes.results.past import Past

_MOST_TARGETS = 12
_FEWEST_EVENTS = 100  # of a target, for its scores to be near normal
_MOST_COLUMNS = 300  # that a score allows for; in a larger network only the fitted ones are
_LEVEL = 1e-3  # of false alarms, over all scales and features
_POINTS_EACH = 8  # for each event, of a grid that integrates under a non-linear link
_WORDS = {
    "all": "the nodes share a drive, rhythm or drift that the model lacks",
    "own": "nodes follow their own past on a time scale that the model lacks",
    "parents": "edges act on a time scale that the model lacks",
}


class Misfit(NamedTuple):
    lags: np.ndarray  # at which the scores are too high
    words: str


def misfits(
    problem: Problem,
    coefficients: Float[np.ndarray, "target column"],
    selected: Bool[np.ndarray, "target source"],
    workers: Workers,
    tick: float = 0.0,
) -> dict[str, Misfit]:
    """The features whose scores are clearly too high: "all", "own" or "parents"."""
    counts = problem.counts
    targets = [target for target in problem.spread_targets(_MOST_TARGETS) if counts[target] >= _FEWEST_EVENTS]
    if not targets:
        return {}
    shortest, longest = problem.timeline.time_scales()
    scales = np.array(log_grid(min(max(shortest, tick), longest / 4), longest, 5.0))
    everyone = Past.of(problem.timeline, problem.timeline.instants, scales)
    tasks = [lambda t=t: _scores(problem, t, coefficients[t], selected[t], scales, everyone) for t in targets]
    with one_blas_thread():
        z = np.array(workers.run(tasks, "Checking"))  # (target, feature, scale)
    # Only an excess makes false edges. Half of the z's are positive, so the sum is at most chi-squared in law.
    # A model with a `min_z` has allowed for leftovers of that size.
    allowed = 0.0 if problem.model.min_z is None else np.min(problem.model.min_z)
    excess = (np.maximum(z - allowed, 0.0) ** 2).sum(axis=0)
    failed = excess > scipy.stats.chi2.isf(_LEVEL / excess.size, len(targets))
    return {
        kind: Misfit(scales[failed[row]], f"{words} (at lags of about {lag}, by up to {top:.0f} standard errors)")
        for row, (kind, words) in enumerate(_WORDS.items())
        for lag, top in [(problem.events._clock.lag(scales[excess[row].argmax()]), z[:, row].max())]
        if failed[row].any()
    }


def _scores(
    problem: Problem, target: int, point: np.ndarray, parents: np.ndarray, scales: np.ndarray, everyone: Past
) -> Float[np.ndarray, "feature scale"]:
    events, timeline, link, columns = problem.events, problem.timeline, problem.link, problem.columns
    free, members = target_scales(problem, target).free, (np.arange(events.n_nodes) == target, parents)
    if free.sum() > min(_MOST_COLUMNS, problem.counts[target] / 5):
        crowded = columns.n_always_on > 2 * _MOST_COLUMNS and not columns.n_pools
        slow = (members[0] | parents)[:, None] if crowded else True
        free = free & columns.join(True, slow, np.repeat(parents, columns.n_channels)[:, None])
    streams = [
        everyone,
        *(Past.of(timeline, timeline.instants.take(np.flatnonzero(each[events.nodes])), scales) for each in members),
    ]
    streams = [each if each.at.size else streams[1] for each in streams]

    def joined(features: Array, at: Instants) -> tuple[np.ndarray, np.ndarray]:
        features = np.asarray(features)[:, : at.size]
        further = [each.filtered(at, scales) for each in streams]
        return np.vstack([features[free], *further]), np.asarray(link.intensity(point @ features))

    rows, rates = joined(problem.at_events(target)[0], timeline.of_node(target))
    if rates.min() <= 0:  # least squares can leave an event no rate, and then there is no score
        return np.zeros((len(streams), scales.size))
    rows *= link.slope(rates) / rates
    totals = np.concatenate(
        [
            np.asarray(problem.totals(target))[free, 0],
            *(each.totals(timeline.edges(target), scales) for each in streams),
        ]
    )
    noise = np.zeros((len(rows), 0))
    if not link.is_identity:
        # A sample of the time, with the mean slope taken out exactly. Its own error joins the score's variance.
        panels = problem.watched(target, problem.sampling_panels)
        grid, widths = panels.sampled(_POINTS_EACH * problem.sizes[target], scales[0])
        chunks = [joined(features, grid.take(part)) for part, features in problem.feature_chunks(target, grid)]
        values, rates = (np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True))
        slopes = link.slope(rates) * (rates > 0)
        level = np.average(slopes, weights=widths)
        noise = values * widths * (slopes - level)
        totals = level * totals + noise.sum(axis=1)
    variance = rows @ rows.T + noise @ noise.T + np.diag(_one_more_event(rows))
    return _efficient(rows.sum(axis=1) - totals, variance, free.sum()).reshape(len(streams), -1)


def _one_more_event(rows: Float[np.ndarray, "feature event"]) -> np.ndarray:
    """The typical term of each feature's observed variance.

    Features that only a few events have met span each other at those events, but not over time. Without a term
    of its own for each, their contrasts would have a score and no variance.
    """
    squares = rows**2
    return np.einsum("fe,fe->f", squares, squares) / np.maximum(squares.sum(axis=1), 1e-200)


def _efficient(score: np.ndarray, variance: np.ndarray, known: int) -> np.ndarray:
    """The later entries' z-scores, allowing for the first `known`. What those all but span counts for nothing."""
    # A feature that hardly any event has met has a deficit, but no observed variance to judge that by.
    variance = variance + np.diag(np.maximum(np.minimum(score / 3, 0.0) ** 2 - np.diag(variance), 0.0))
    norms = np.sqrt(np.maximum(np.diag(variance), 1e-200))
    score, variance = score / norms, variance / norms / norms[:, None]
    slopes = np.linalg.solve(variance[:known, :known] + 1e-6 * np.eye(known), variance[:known, known:])
    left = 1 - (slopes * variance[:known, known:]).sum(axis=0)
    return (score[known:] - score[:known] @ slopes) / np.sqrt(np.maximum(left, 0.0) + 1e-4)
