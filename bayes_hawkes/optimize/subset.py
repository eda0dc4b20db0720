"""Fits on a few of a design's columns, and what each of the others would add. It serves searches over models.

The columns change at every step, so the linear algebra is NumPy's, and only the rows' derivatives are compiled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Scalar
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.likelihood.scales import Scales

Chosen = Int[np.ndarray, " chosen"]

_ENOUGH = 0.02  # nats that a further step promises; a search compares gains of several
_MOST_STEPS = 40
_CACHED = 2**17  # features that are scaled and multiplied at once


class SubsetFit(NamedTuple):
    columns: Chosen
    weights: Float[np.ndarray, " chosen"]
    gain: float  # the log-likelihood above that of the reference
    slopes: Float[np.ndarray, " row"]  # of the log-likelihood in each row's predictor
    bends: Float[np.ndarray, " row"]  # minus its curvature
    information: Float[np.ndarray, "chosen chosen"] | None = None  # if it has been computed here

    @property
    def active(self) -> Chosen:
        return self.columns[self.weights != 0]


class Subsets(NamedTuple):
    """A design whose rows are laid end to end on the host."""

    features: Float[np.ndarray, "column row"]
    reference: Float[np.ndarray, " column"]
    ridge: Float[np.ndarray, " column"]
    design: Design  # without its features

    @classmethod
    def of(cls, design: Design, scales: Scales) -> "Subsets":
        bare = design._with(rows=Rows(*(np.zeros(rows.shape[1]) for rows in design.rows)))
        return cls(np.hstack(design.rows), scales.rest, scales.ridge, bare)

    @property
    def unresolved(self) -> np.ndarray:
        """Booleans (column,): the features that the quadrature misses too much of for their scores to mean anything."""
        widths = np.asarray(self.design.widths)
        if not widths.size or self.design.decay is not None:
            return np.zeros(len(self.features), bool)
        return ~np.isclose(self.features[:, -widths.size - 1 : -1] @ widths, self.features[:, -1], rtol=0.1, atol=0)

    def keeping(self, columns: Chosen) -> "Subsets":
        """With only these columns, which must include those of the reference."""
        return Subsets(self.features[columns], self.reference[columns], self.ridge[columns], self.design)

    def fit(self, columns: Sequence[int] | Chosen, start: SubsetFit | None = None) -> SubsetFit:
        """Newton's method under the faint ridge. The columns must include those of the reference."""
        stop_if_interrupted()
        columns = np.unique(columns)
        features, ridge, rest = self.features[columns].astype(float), self.ridge[columns], self.reference[columns]
        weights, origin = rest, rest @ features
        if start is not None:
            earlier = np.bincount(start.columns, start.weights, len(self.features))[columns]
            weights = 0.99 * earlier + 0.01 * rest  # so that no event is left without a cause

        def at(weights: np.ndarray) -> tuple[float, SubsetFit]:
            gain, slopes, bends = jax.device_get(_evaluate(self.design, origin, (weights - rest) @ features))
            fit = SubsetFit(columns, weights, float(gain), slopes.astype(float), bends.astype(float))
            return fit.gain - ridge @ (weights - rest) ** 2 / 2, fit

        value, fit = at(weights)
        if not np.isfinite(value):
            value, fit = at(rest)
        for _ in range(_MOST_STEPS):
            gradient = features @ fit.slopes - ridge * (fit.weights - rest)
            fit = fit._replace(information=(information := _gram(features, fit.bends)))
            step = self._step(fit.weights, gradient, information + np.diag(ridge))
            if gradient @ step < _ENOUGH and not ((fit.weights + step == 0) & (fit.weights != 0)).any():
                break
            trials = (at(fit.weights + step / 2**halvings) for halvings in range(20))
            if (better := next((trial for trial in trials if trial[0] > value), None)) is None:
                break
            value, fit = better
        return fit

    def scores(
        self, fit: SubsetFit, columns: Chosen | slice = slice(None), given: Chosen | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns' efficient scores and observed information, each allowing for those `given`, or the active."""
        tried = self.features[columns]
        score, residual = self._projected(fit, tried, given)
        whole = np.einsum("cr,cr,r->c", tried, tried, fit.bends.astype(tried.dtype))
        return score, np.maximum(whole - (residual**2).sum(axis=0), 1e-4 * whole) + self.ridge[columns]

    def promise(self, fit: SubsetFit, columns: Chosen) -> float:
        """The nats that adding these columns together would gain, if the likelihood were quadratic."""
        tried = self.features[columns].astype(float)
        score, residual = self._projected(fit, tried, None)
        if columns.size == 1 and score[0] < 0 and not self.design.link.signed:
            return 0.0
        whole = _gram(tried, fit.bends)
        information = whole - residual.T @ residual + np.diag(1e-4 * np.diag(whole) + self.ridge[columns])
        return float(score @ np.linalg.solve(information, score)) / 2

    def covariance(self, fit: SubsetFit) -> Float[np.ndarray, "active active"]:
        inverse = self.whitener(fit, fit.active)
        return inverse.T @ inverse

    def _information(self, fit: SubsetFit, columns: Chosen) -> np.ndarray:
        if fit.information is None or not np.isin(columns, fit.columns).all():
            return _gram(self.features[columns], fit.bends)
        places = np.searchsorted(fit.columns, columns)
        return fit.information[np.ix_(places, places)]

    def whitener(self, fit: SubsetFit, columns: Chosen) -> np.ndarray:
        """W, where WᵀW is the covariance of these columns' weights."""
        information = self._information(fit, columns) + np.diag(self.ridge[columns])
        norms = np.sqrt(np.diag(information))
        return np.linalg.inv(_root(information / norms / norms[:, None])) / norms

    def _projected(self, fit: SubsetFit, tried: np.ndarray, given: Chosen | None) -> tuple[np.ndarray, np.ndarray]:
        given = fit.active if given is None else given
        white = self.whitener(fit, given) @ self.features[given]
        products = (np.vstack([fit.slopes, white * fit.bends]).astype(tried.dtype) @ tried.T).astype(float)
        return products[0] - (white @ fit.slopes) @ products[1:], products[1:]

    def _step(self, weights: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        if not self.design.link.signed:
            # A column that no event has met has no curvature. This much takes it to zero, and not far beyond.
            information = information + np.diag(np.minimum(gradient, 0) ** 2 / (5 + np.abs(gradient) * weights))
        norms = np.sqrt(np.diag(information))
        root = _root(information / norms / norms[:, None])
        pull = scipy.linalg.solve_triangular(root, gradient / norms, lower=True)
        if self.design.link.signed:
            return scipy.linalg.solve_triangular(root.T, pull) / norms
        aim = scipy.optimize.nnls(root.T, root.T @ (weights * norms) + pull, maxiter=100 * norms.size)[0]
        return aim / norms - weights


def _root(correlations: np.ndarray) -> np.ndarray:
    """The Cholesky factor. Rounding over many columns that are alike can leave an eigenvalue just under zero."""
    identity = np.eye(len(correlations))
    try:
        return np.linalg.cholesky(correlations + 1e-9 * identity)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(correlations + (1e-6 - 2 * np.linalg.eigvalsh(correlations)[0]) * identity)


def _gram(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In float32, whose rounding the small ridge outweighs."""
    roots, total = np.sqrt(weights), np.zeros((len(features),) * 2)
    for first in range(0, roots.size, step := max(_CACHED // max(len(features), 1), 1)):
        scaled = features[:, first : first + step] * roots[first : first + step]
        norms = np.maximum(np.maximum(scaled.max(axis=1), -scaled.min(axis=1)), 1e-100)
        scaled = np.multiply(scaled, 1 / norms[:, None], out=np.empty(scaled.shape, np.float32), casting="same_kind")
        total += (scaled @ scaled.T) * norms * norms[:, None]
    return total * (1 + 1e-5 * np.eye(len(total)))


@jax.jit
def _evaluate(design: Design, origin: Float[Array, " row"], shift: Float[Array, " row"]) -> tuple[Scalar, Array, Array]:
    cuts = np.cumsum([rows.size for rows in design.rows[:2]])
    old, change = (Rows(*jax.numpy.split(rows, cuts)) for rows in (origin, shift))
    slopes, bends = design.row_derivatives(old.plus(change))
    return design.gain(old, change), jax.numpy.concatenate(slopes), jax.numpy.concatenate(bends)
