"""Taking out of a score whatever the other coefficients could explain."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Index
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import LeastSquares
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.newton import Objective, solve
from bayes_hawkes.optimize.proximal import Separable
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.significance.folds import Folds
from bayes_hawkes.significance.information import Score, product_rule, standardized

_RIDGE = 1e-12
_BLIND = 1e8  # a direction whose variance the other columns inflate this much is not identified


class Decorrelated(NamedTuple):
    """Groups of columns, each freed from the others. Directions that the data cannot see are zero."""

    scores: np.ndarray  # (group, dimension): with unit covariance
    influence: np.ndarray  # (group, dimension, grid): of those scores
    df: np.ndarray  # (group,)
    estimates: np.ndarray  # (group, dimension): the coefficients after one Newton step
    covariance: np.ndarray  # (group, dimension, dimension): of the estimates
    identified: np.ndarray  # (group, dimension)

    def kurtosis(self, masses: np.ndarray) -> np.ndarray:
        """The scores' fourth cumulant: df / m for counts that each have the mean m."""
        return np.einsum("gdn,gdn->gn", self.influence, self.influence) ** 2 @ masses


def decorrelate(score: Score, groups: np.ndarray, controls: np.ndarray) -> Decorrelated:
    """Project each group (group, dimension) off its `controls` (group, column).

    A row of the inverse information is the residual of that regression over its variance.
    """
    information, scale = standardized(score.information)
    information = information + _RIDGE * np.eye(scale.size)
    rows, others = np.zeros((*groups.shape, scale.size)), controls.copy()
    np.put_along_axis(others, groups, False, axis=1)
    for own, other, row in zip(groups, others, rows, strict=True):
        kept = np.concatenate([own, np.flatnonzero(other)])
        row[:, kept] = np.linalg.solve(information[kept][:, kept], np.eye(kept.size, own.size)).T
    covariance = np.take_along_axis(rows, groups[:, None, :], axis=2)
    variances, axes = np.linalg.eigh(covariance)
    seen = (variances > 0) & (variances < _BLIND)
    spread = np.sqrt(np.where(seen, variances, 1.0))
    directions = (axes * (seen / spread)[:, None]).swapaxes(1, 2) @ rows / scale
    scores, units = directions @ score.value, scale[groups]
    return Decorrelated(
        scores=scores,
        influence=(directions.reshape(-1, scale.size) @ score.influence).reshape(*groups.shape, -1),
        df=seen.sum(axis=1),
        estimates=score.coefficients[groups] + (axes @ (spread * scores)[:, :, None])[:, :, 0] / units,
        covariance=covariance / units[:, None] / units[:, :, None],
        identified=np.abs(np.diagonal(covariance, axis1=1, axis2=2)) < _BLIND,
    )


def kernel_spans(problem: Problem, target: int) -> float:
    """How often the kernel's memory fits in the record: about the number of independent values of a feature."""
    area, height = problem.model.kernel.for_target(target).for_sources(0).area_and_height(problem.timeline.horizon)
    return float(problem.durations[target] * np.median(height / area))


def lasso_neighbours(target: Target, score: Score, fitted: np.ndarray, *, cross_validate: bool = False) -> np.ndarray:
    """Which blocks a lasso keeps to explain each block's features: (block, block).

    The regressions are weighted as the information is. The always-on columns and the `fitted` blocks
    are not penalized. The strength is the correlation from which the BIC admits a regressor, unless it is
    cross-validated for each regression.

    Projecting off all columns would be simpler, but is biased: that many regressors fit the target's
    own later events, and drag its self-edge down as fixed effects do in a short panel.
    """
    columns, lead = target.problem.columns, target.problem.columns.n_always_on
    if columns.n_pools:
        # A pool is the sum of its members, so the others would explain each one whole. It stands in for them.
        return np.zeros((columns.n_blocks,) * 2, bool)
    gram, scale = standardized(score.information)
    explained = (gram[:lead] * (np.linalg.pinv(gram[:lead, :lead], hermitian=True) @ gram[:lead])).sum(axis=0)
    spread = np.sqrt(np.maximum(1 - explained, 1e-4))
    spread[:lead] = 1.0
    count = max(min(target.problem.counts[target.node], kernel_spans(target.problem, target.node)), 3)
    absolute = np.repeat(~fitted[:, None], columns.n_basis, axis=1).astype(float)
    objective = target.objective(
        loss=LeastSquares(gram / spread / spread[:, None], 0 * spread, np.float64(1.0)),
        term=Separable(absolute, 0 * absolute),
        strength=np.sqrt(np.log(count) / count),
        unit=np.ones(columns.size),
        signed=np.True_,
    )
    folds = None
    if cross_validate:
        rows = score.influence * np.sqrt(score.masses) / (scale * spread)[:, None]
        folds = Folds.of(rows, product_rule(target.problem, target.node).widths)
    return np.asarray(_regress_each(columns, objective, folds))


@partial(jax.jit, static_argnames="columns")
def _regress_each(columns: Columns, objective: Objective, folds: Folds | None) -> jax.Array:
    squares: LeastSquares = objective.loss  # type: ignore[assignment]
    block = (jnp.arange(columns.size) - columns.n_always_on) // columns.n_basis

    def regress(column: Index) -> jax.Array:
        own = objective._replace(
            loss=squares._replace(moment=squares.gram[column]), free=objective.free & (block != block[column])
        )
        if folds is not None:
            own = own._replace(strength=folds.best_strength(columns, own, column))
        coefficients = solve(columns, own, jnp.zeros_like(objective.unit), 1e-3).coefficients
        return (columns.blocks(coefficients) != 0).any(axis=1)

    kept = jax.lax.map(regress, jnp.arange(columns.n_always_on, columns.size))
    return kept.reshape(columns.n_blocks, columns.n_basis, -1).any(axis=1)
