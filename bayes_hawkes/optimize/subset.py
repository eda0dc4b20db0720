"""Fits on a few of a design's columns, and what each of the others would add. It serves searches over models.

The columns change at every step, so the linear algebra is NumPy's, and only the rows' derivatives are compiled. The
features are kept in float32, whose rounding is far below the gains that a search compares.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, bucket, pad
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.poisson_rows import PoissonRows, log_terms, log_terms_and_derivatives
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.likelihood.scales import Scales
from bayes_hawkes.model.links import Link

Chosen = Int[np.ndarray, " chosen"]

_ENOUGH = 0.02  # nats that a further step promises; a search compares gains of several
_MOST_STEPS = 40
_CACHED = 2**17  # features that are scaled and multiplied at once
_NEGLIGIBLE = 1e-12  # of a feature's largest value. Smaller ones would only slow the products down


class SubsetFit(NamedTuple):
    columns: Chosen
    weights: Float[np.ndarray, " chosen"]
    gain: float  # the log-likelihood above that of the reference
    slopes: Float[np.ndarray, " row"]  # of the log-likelihood in each row's predictor
    bends: Float[np.ndarray, " row"]  # minus its curvature
    information: Float[np.ndarray, "chosen chosen"] = np.empty((0, 0))

    @property
    def active(self) -> Chosen:
        return self.columns[self.weights != 0]


class Subsets(NamedTuple):
    """Each feature is kept as its `size` times values of at most one, so that no unit of time can overflow."""

    link: Link
    rows: PoissonRows
    sizes: Float[np.ndarray, " column"]
    reference: Float[np.ndarray, " column"]
    ridge: Float[np.ndarray, " column"]
    unresolved: np.ndarray  # booleans (column,): the features that the quadrature misses too much of

    @classmethod
    def of(cls, problem: Problem, target: int, scales: Scales, level: Level = COARSE) -> "Subsets":
        link, rows, integrals = problem.link, PoissonRows.of(problem.pointwise(), target, level), problem.totals(target)
        features, sizes = np.empty(rows.features.shape, np.float32), np.empty(len(rows.features))
        for part in _parts(len(features), rows.counts.size):
            magnitudes = np.abs(rows.features[part])
            sizes[part] = np.maximum(magnitudes.max(axis=1, initial=0.0), 1e-6 / scales.unit[part] * scales.unit[0])
            np.divide(
                rows.features[part], sizes[part, None].astype(magnitudes.dtype), out=features[part], casting="same_kind"
            )
            features[part] *= magnitudes > (_NEGLIGIBLE * sizes[part, None]).astype(magnitudes.dtype)
        unresolved = np.zeros(sizes.size, bool)
        if rows.exposures.any():
            unresolved = ~np.isclose(rows.features @ rows.exposures, np.ravel(integrals), rtol=0.1, atol=0)
        return cls(link, rows._replace(features=features), sizes, scales.rest, scales.ridge, unresolved)

    def keeping(self, columns: Chosen) -> "Subsets":
        """With only these columns, which must include those of the reference."""
        rows = self.rows._replace(features=self.rows.features[columns], totals=self.rows.totals[columns])
        return Subsets(self.link, rows, *(each[columns] for each in self[2:]))

    def fit(self, columns: Sequence[int] | Chosen, start: SubsetFit | None = None) -> SubsetFit:
        """Newton's method under the faint ridge. The columns must include those of the reference."""
        stop_if_interrupted()
        columns = np.unique(columns)
        _, rows, sizes, rest, ridge, _ = self.keeping(columns)
        count, weights = rows.counts.size, rest
        if start is not None:
            earlier = np.bincount(start.columns, start.weights, self.sizes.size)[columns]
            weights = 0.999 * earlier + 0.001 * rest  # so that no event is left without a cause

        def padded(values: np.ndarray) -> np.ndarray:
            return pad(values, 4 ** ((bucket(count, smallest=1024).bit_length()) // 2)).astype(np.float32)

        def predictor(weights: np.ndarray) -> np.ndarray:
            return padded((weights * sizes).astype(np.float32) @ rows.features)

        fixed = jax.device_put((self.link, padded(rows.counts), padded(rows.exposures), predictor(rest)))

        def at(weights: np.ndarray) -> tuple[float, SubsetFit]:
            gains, slopes, bends = np.asarray(quickly_compiled(_evaluate)(*fixed, predictor(weights)))[:, :count]
            fit = SubsetFit(columns, weights, gains.sum(dtype=float) - rows.totals @ (weights - rest), slopes, bends)
            return fit.gain - ridge @ (weights - rest) ** 2 / 2, fit

        value, fit = at(weights)
        if not np.isfinite(value):
            value, fit = at(rest)
        for _ in range(_MOST_STEPS):
            gradient = sizes * (rows.features @ fit.slopes) - rows.totals - ridge * (fit.weights - rest)
            fit = fit._replace(information=_gram(rows.features, fit.bends) * sizes * sizes[:, None])
            step = self._step(fit.weights, gradient, fit.information + np.diag(ridge))
            if gradient @ step < _ENOUGH and not ((fit.weights + step == 0) & (fit.weights != 0)).any():
                break
            trials = (at(fit.weights + step / 2**halvings) for halvings in range(20))
            if (better := next((trial for trial in trials if trial[0] > value), None)) is None:
                break
            value, fit = better[0], better[1]._replace(information=fit.information)
        return fit

    def scores(self, fit: SubsetFit) -> tuple[np.ndarray, np.ndarray]:
        """The columns' efficient scores and observed information, each allowing for the active ones."""
        score, explained = self._projected(fit, slice(None))
        features = self.rows.features
        whole = (
            np.concatenate([np.square(features[part]) @ fit.bends for part in _parts(len(features), features.shape[1])])
            * self.sizes**2
        )
        return score, np.maximum(whole - (explained**2).sum(axis=0), 1e-4 * whole) + self.ridge

    def promises(self, fit: SubsetFit, options: Sequence[Chosen]) -> Float[np.ndarray, " option"]:
        """The nats that adding each set of columns would gain, if the likelihood were quadratic."""
        tried = np.concatenate([np.empty(0, int), *options])
        (scores, explained), found = self._projected(fit, tried), []
        for own in np.split(np.arange(tried.size), np.cumsum([each.size for each in options]))[:-1]:
            columns, score = tried[own], scores[own]
            whole = _gram(self.rows.features[columns], fit.bends) * self.sizes[columns] * self.sizes[columns, None]
            information = (
                whole - explained[:, own].T @ explained[:, own] + np.diag(1e-4 * np.diag(whole) + self.ridge[columns])
            )
            barred = own.size == 1 and score[0] < 0 and not self.link.signed
            found.append(0.0 if barred else score @ np.linalg.solve(information, score) / 2)
        return np.array(found)

    def covariance(self, fit: SubsetFit) -> Float[np.ndarray, "active active"]:
        inverse = self.whitener(fit)
        return inverse.T @ inverse

    def whitener(self, fit: SubsetFit) -> Float[np.ndarray, "active active"]:
        """W, where WᵀW is the covariance of the active weights."""
        information = fit.information[np.ix_(fit.weights != 0, fit.weights != 0)] + np.diag(self.ridge[fit.active])
        norms = np.sqrt(np.diag(information))
        return np.linalg.inv(_root(information / norms / norms[:, None])) / norms

    def _projected(self, fit: SubsetFit, tried: Chosen | slice) -> tuple[np.ndarray, np.ndarray]:
        """The tried columns' efficient scores, and their products (active, tried) with the whitened active ones."""
        features, whitener = self.rows.features, self.whitener(fit)
        white = (whitener * self.sizes[fit.active]).astype(np.float32) @ features[fit.active]
        products = (features[tried] @ np.vstack([fit.slopes, white * fit.bends]).T).T * self.sizes[tried]
        unexplained = white @ fit.slopes - whitener @ self.rows.totals[fit.active]
        return products[0] - self.rows.totals[tried] - unexplained @ products[1:], products[1:]

    def _step(self, weights: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        if not self.link.signed:
            # A column that no event has met has no curvature. This much takes it to zero, and not far beyond.
            information = information + np.diag(np.minimum(gradient, 0) ** 2 / (5 + np.abs(gradient) * weights))
        norms = np.sqrt(np.diag(information))
        root = _root(information / norms / norms[:, None])
        pull = scipy.linalg.solve_triangular(root, gradient / norms, lower=True, check_finite=False)
        if self.link.signed:
            return scipy.linalg.solve_triangular(root.T, pull, check_finite=False) / norms
        aim = scipy.optimize.nnls(root.T, root.T @ (weights * norms) + pull, maxiter=100 * norms.size)[0]
        return aim / norms - weights


def _root(correlations: np.ndarray) -> np.ndarray:
    """The Cholesky factor. Rounding over many columns that are alike can leave an eigenvalue just under zero."""
    identity = np.eye(len(correlations))
    try:
        return np.linalg.cholesky(correlations + 1e-9 * identity)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(correlations + (1e-6 - 2 * np.linalg.eigvalsh(correlations)[0]) * identity)


def _parts(count: int, other: int) -> Iterator[slice]:
    """Of one axis, so that a part with all of the `other` stays in the cache."""
    step = max(_CACHED // max(other, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _gram(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The small ridge outweighs its rounding."""
    roots, total = np.sqrt(weights), np.zeros((len(features),) * 2)
    for part in _parts(roots.size, len(features)):
        scaled = features[:, part] * roots[part]
        total += scaled @ scaled.T
    return total * (1 + 1e-5 * np.eye(len(total)))


def _evaluate(link: Link, counts: Array, exposures: Array, origin: Array, predictor: Array) -> Float[Array, "3 row"]:
    terms, slopes, bends = log_terms_and_derivatives(link, counts, exposures, predictor)
    return jax.numpy.stack([terms - log_terms(link, counts, exposures, origin), slopes, bends]).astype(np.float32)
