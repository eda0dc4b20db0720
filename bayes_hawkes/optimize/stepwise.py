"""A sparse fit of one target, by adding and dropping single basis functions of its edges.

Neighbouring time scales are nearly collinear. With all of them on every edge, the weights of an absent edge are large
and cancel, and those of a real one are noise.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from bayes_hawkes._arrays import Point
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import poisson_information, target_scales
from bayes_hawkes.optimize.subset import Chosen, SubsetFit, Subsets

# In standard errors. Among a few thousand candidates, chance alone brings about one to the first.
_NEW_EDGE = 3.5
FURTHER_SCALE = 3.0
_MOST_ROUNDS = 20
_FALSE_STARTS = 1.0  # columns that chance alone puts in a sparse pilot


def sparse_fit(problem: Problem, workers: Workers) -> Float[np.ndarray, "target column"]:
    return np.array(workers.map(_stepwise_fit, problem, label="Selecting"))


def _stepwise_fit(problem: Problem, index: int) -> Float[np.ndarray, " column"]:
    scales = target_scales(problem, index)
    if not problem.counts[index]:
        return scales.rest
    fit = stepwise(problem, index, Subsets.of(problem, index, scales), np.arange(problem.columns.n_always_on))[0]
    return np.bincount(fit.columns, fit.weights, problem.columns.size)


def sparse_start(problem: Problem, index: int, level: Level, start: Point | None = None) -> tuple[Subsets, SubsetFit]:
    """A fit on the few edges that the events call for, which include those of the `start`. Switches are on whole."""
    columns, scales = problem.columns, target_scales(problem, index)
    subsets, used = Subsets.of(problem, index, scales, level), np.zeros(columns.size, bool)
    used[: columns.n_always_on] = True
    # A few false edges make a wider start for chains. Among time scales they would take long to switch off.
    least_z = _NEW_EDGE if columns.selects_basis else -ndtri(min(_FALSE_STARTS / columns.size, 0.1))
    used |= start is not None and start != 0
    fit = stepwise(problem, index, subsets, np.flatnonzero(used), least_z, trusted=start is not None)[0]
    used[fit.active] = True
    whole = columns.switches.join(True, True, columns.switches.blocks(used).any(axis=1, keepdims=True)) & scales.free
    return subsets, subsets.fit(np.flatnonzero(whole), fit) if (whole & ~used).any() else fit


def stepwise(
    problem: Problem,
    index: int,
    subsets: Subsets,
    background: Chosen,
    least_z: float = _NEW_EDGE,
    *,
    trusted: bool = False,
) -> tuple[SubsetFit, np.ndarray]:
    """The fit, always with the `background` columns; and each column's z-score given the others, NaN if ruled out.

    Columns that the quadrature may miss are passed over, unless it is `trusted`.
    """
    columns, scales, lead = problem.columns, target_scales(problem, index), problem.columns.n_always_on
    expected, background = poisson_information(problem, index), background[scales.free[background]]
    further_z = min(least_z, FURTHER_SCALE)
    unresolved = np.zeros(columns.size, bool) if trusted else subsets.unresolved
    fit, barred = subsets.fit(background), unresolved.copy()
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        score, information = subsets.scores(fit)
        # Few coincidences mean little observed information. That rightly discounts an excess, but not a deficit.
        z = score / np.sqrt(np.where(score < 0, np.maximum(information, expected), information))
        z[fit.active] = fit.weights[fit.weights != 0] / np.sqrt(np.diag(subsets.covariance(fit)))
        kept = fit.active[fit.active >= lead]
        on = columns.blocks(np.isin(np.arange(columns.size), kept))
        size = (np.abs(z) if problem.link.signed else z) * (scales.free & ~barred)
        margin = columns.blocks(size) - np.where(on.any(axis=1, keepdims=True), further_z, least_z)
        margin[on] = -np.inf
        best, tops = margin.argmax(axis=1), margin.max(axis=1)
        # Several at once only if they stand out alike, since a weak one may be a strong one's echo.
        blocks = np.flatnonzero((tops > 0) & (tops > tops.max() / 2))
        if not rounds_left or not blocks.size:
            break
        added = lead + blocks * columns.n_basis + best[blocks]
        fit = _pruned(subsets, subsets.fit([*background, *kept, *added], fit), lead, expected, further_z)
        barred[np.setdiff1d([*kept, *added], fit.active)] = True  # so that the search cannot go round in circles
    return fit, np.where(scales.free, z * ~unresolved, np.nan)


def _pruned(subsets: Subsets, fit: SubsetFit, lead: int, expected: np.ndarray, least_z: float) -> SubsetFit:
    """Without the edge columns that are too weak to have been added."""
    active, weights = fit.active, fit.weights[fit.weights != 0]
    # Wald's statistic collapses where inhibition leaves no events at all, so a deep one is kept as it is.
    doubted = np.flatnonzero((active >= lead) & ~(weights * np.sqrt(expected[active]) < -3 * _NEW_EDGE))
    dropped = active[doubted[~survivors(weights, subsets.covariance(fit), doubted[:, None], least_z**2)]]
    return subsets.fit(np.setdiff1d(fit.columns, dropped), fit) if dropped.size else fit


def survivors(
    point: np.ndarray, covariance: np.ndarray, groups: Int[np.ndarray, "group member"], price: float
) -> np.ndarray:
    """Drop the group of least Wald statistic, in the quadratic approximation, while that is under `price`."""
    zero = point[groups] == 0
    kept, filler = ~zero.all(axis=1), np.eye(groups.shape[1]) * np.maximum(zero, 1e-300)[:, None]
    while kept.any():
        own = groups[kept]
        blocks = covariance[own[:, :, None], own[:, None, :]] + filler[kept]
        wald = np.abs((point[own] * np.linalg.solve(blocks, point[own][..., None])[..., 0]).sum(axis=1))
        if wald[weakest := wald.argmin()] > price:
            break
        gain = np.linalg.solve(blocks[weakest], covariance[own[weakest]]).T
        point, covariance = point - gain @ point[own[weakest]], covariance - gain @ covariance[own[weakest]]
        kept[np.flatnonzero(kept)[weakest]] = False
    return kept
