"""A target's log-likelihood, reduced to a size that does not grow with the events.

Some rows of its Poisson regression are kept exactly. Each of the others is replaced by a parabola in its predictor,
and their sum is a quadratic in the coefficients. With the Hessian written as AᵀA, that quadratic is a linear term and
the normal rows -½ (A · coefficients - centre)². So a summary is again a set of rows, each linear in the coefficients:

    exact rows | normal rows | a row for each always-on weight, which its prior reads | the linear term

The normal rows hold the Hessian exactly for the likeliest columns. Of what that leaves, only each switch's own block is
kept (Snelson and Ghahramani 2006). So a summary grows with the columns, and not with their square.

Where a shape is sampled, the features at its knots count as further columns, whose coefficients are the weights times
the chain's share of each knot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.poisson_rows import PoissonRows, log_terms_and_derivatives, tiles
from bayes_hawkes.model.links import Link

SIZES = 2 ** np.arange(7, 15)  # the numbers of exact rows that a summary may have
_TILE = 2048  # rows
_ROUNDING = 1e-6  # of a Hessian in float32, relative to its diagonal


class Summary(NamedTuple):
    """The rows' predictor is the `origin` plus the features times the weights. The last switch is a blank one."""

    always_on: Float[Array, "knot always_on row"]
    switched: Float[Array, "knot switch+1 basis row"]
    origin: Float[Array, " row"]
    residual: Float[Array, "knot switch+1 basis basis"]  # the Hessian that the normal rows leave
    counts: Float[Array, " exact"]
    exposures: Float[Array, " exact"]
    typical: Float[Array, " exact"]  # each row's usual term, which is taken off so that float32 suffices
    curvatures: Float[Array, " exact"]
    rises: Float[Array, " exact"]

    @property
    def normal(self) -> slice:
        return slice(self.counts.shape[-1], self.of_prior.start)

    @property
    def of_prior(self) -> slice:
        return slice(self.origin.shape[-1] - 1 - self.always_on.shape[-2], -1)

    def stiffness(self, precision: Float[Array, " always_on"]) -> Float[Array, " row"]:
        """Minus the usual curvature of each row's term, given the precision of the always-on weights' prior."""
        xp = jnp if isinstance(precision, jax.Array) else np
        return xp.concatenate([self.curvatures, xp.ones_like(self.origin[self.normal]), precision, 0 * precision[:1]])

    def slopes(self, columns, mean, prior):
        at = self.origin + self.coordinates(columns, mean[None])[0] @ self.always_on[0] + mean[columns.n_always_on :] @ self.switched[0, :-1].reshape(-1, self.origin.size)
        return np.concatenate([self.rises, -at[self.normal], prior.precision * (prior.centre - at[self.of_prior]), [1.0]])

    def coordinates(self, columns: Columns, points: Float[np.ndarray, "k column"]) -> Float[np.ndarray, "k always_on"]:
        """Of the always-on weights, in the summary's own basis."""
        own, lead = self.of_prior, columns.n_always_on
        given = self.origin[own] + points[:, lead:] @ self.switched[0, :-1, :, own].reshape(-1, lead)
        return np.linalg.solve(self.always_on[0, :, own].T.astype(float), (points[:, :lead] - given).T).T

    def at_shape(self, shares: Float[np.ndarray, " knot"]) -> "Summary":
        """With the one knot that these shares of the knots make."""
        names = ("always_on", "switched", "residual") if shares.size > 1 else ()
        return self._replace(
            **{k: np.tensordot(shares[None].astype(self.origin.dtype), getattr(self, k), 1) for k in names}
        )

    def padded(self, n_exact: int, n_normal: int) -> "Summary":
        """The same likelihood, on more rows."""
        extra = n_exact - self.counts.size, n_normal - self.origin[self.normal].size
        places = np.repeat([self.normal.start, self.normal.stop], extra)
        by_row = (np.insert(each, places, 0, axis=-1) for each in self[:3])
        return Summary(*by_row, self.residual, *(np.pad(each, (0, extra[0])) for each in self[4:]))


class Parabolas(NamedTuple):
    """Each row's term as a parabola about its mean predictor, fitted to some draws."""

    centre: Float[np.ndarray, " row"]
    height: Float[np.ndarray, " row"]  # the mean of the term
    slope: Float[np.ndarray, " row"]
    curvature: Float[np.ndarray, " row"]
    misfit: Float[np.ndarray, " row"]  # the standard deviation of the term less the parabola

    def times(self, factors: Float[np.ndarray, " row"]) -> "Parabolas":
        return Parabolas(self.centre, *(each * factors for each in self[1:]))


def fit_parabolas(
    link: Link, rows: PoissonRows, draws: Float[np.ndarray, "draw column"], rank: Int[np.ndarray, " row"] | None = None
) -> tuple[Parabolas, Float[np.ndarray, " draw"], Float[np.ndarray, " size"]]:
    """Also each draw's log-likelihood, and the error in nats if each of the `SIZES` rows of first `rank` were exact."""
    used, parts = np.flatnonzero(draws.any(axis=0)), []
    rank = np.zeros(rows.counts.size, np.int32) if rank is None else rank.astype(np.int32)
    for features, *own in tiles(_TILE, rows.features[used], rows.counts, rows.exposures, rank):
        predictors = draws[:, used].astype(features.dtype) @ features
        parts.append(quickly_compiled(_parabolas)(link, predictors, *own))
    by_row, deviations, remainders = zip(*jax.device_get(parts), strict=True)
    parabolas = Parabolas(*np.hstack(by_row)[:, : rank.size])
    log_likelihood = np.sum(deviations, axis=0, dtype=float) + parabolas.height.sum(dtype=float) - draws @ rows.totals
    return parabolas, log_likelihood, np.sum(remainders, axis=0, dtype=float).std(axis=0)


def _parabolas(link: Link, predictors: Array, counts: Array, exposures: Array, rank: Array) -> tuple[Array, ...]:
    """The slope is the mean slope, and the curvature is that slope's regression on the predictor.

    For normal draws these are the least squares (Stein's lemma), and they see a corner too. Where the draws hardly
    differ, the curvature at them takes over.
    """

    def mean(values: Array) -> Array:
        return dot(jnp.full(len(values), 1 / len(values)), values)

    terms, slopes, curvatures = log_terms_and_derivatives(link, counts, exposures, predictors)
    centre, height, slope = mean(predictors), mean(terms), mean(slopes)
    shifts, least = predictors - centre, (1e-4 * centre) ** 2 + 1e-30
    curvature = jnp.maximum(mean((slope - slopes) * shifts + least * curvatures) / mean(shifts**2 + least), 0.0)
    remainders = terms - height - shifts * (slope - curvature * shifts / 2)
    misfit = jnp.sqrt(mean((remainders - mean(remainders)) ** 2))
    left_out = (rank[:, None] >= SIZES).astype(terms.dtype)
    by_row = jnp.stack([centre, height, slope, curvature, misfit])
    return by_row, dot(terms - height, jnp.ones_like(height)), dot(remainders, left_out)


def summarize(
    rows: PoissonRows,
    columns: Columns,
    parabolas: Parabolas,
    exact: Int[np.ndarray, " exact"],
    mean: Float[np.ndarray, " knot·column"],
    pivots: Int[np.ndarray, " pivot"],
    unit: Float[np.ndarray, " column"],
) -> Summary:
    """About the `mean` coefficients, with the Hessian exact for the `pivots`."""
    features, lead, dtype = rows.features, columns.n_always_on, rows.features.dtype
    others = np.ones(rows.counts.size, dtype)
    others[exact] = 0
    linear, blocks = np.zeros(mean.size) - rows.totals, np.zeros((1, 1, 1, 1))
    cross = np.zeros((pivots.size, mean.size))
    for part in (slice(first, first + _TILE) for first in range(0, others.size * others.any(), _TILE)):
        scaled = features[:, part] * np.sqrt(parabolas.curvature * others)[part]
        own = columns.blocks(np.moveaxis(scaled.reshape(-1, columns.size, scaled.shape[1]), 2, 1)).transpose(0, 2, 3, 1)
        linear += features[:, part] @ (parabolas.slope * others)[part]
        cross += scaled[pivots] @ scaled.T
        blocks = blocks + np.vecdot(own[:, :, None], own[:, :, :, None])
    normal = _normal_rows(cross, pivots, unit[pivots % unit.size]).reshape(pivots.size, -1, columns.size)
    own = columns.blocks(normal).transpose(1, 2, 3, 0)
    values, vectors = np.linalg.eigh(blocks - own @ own.mT)
    residual = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
    weights = columns.blocks(mean.reshape(-1, columns.size).sum(axis=0))
    pulls = (residual @ weights[..., None])[..., 0]
    linear = linear.reshape(-1, columns.size) + np.pad(pulls.reshape(len(pulls), -1), ((0, 0), (lead, 0)))

    identity = np.broadcast_to(np.eye(columns.size, lead), (*linear.shape, lead))
    parts = features[:, exact].reshape(*linear.shape, -1), normal.transpose(1, 2, 0), identity, linear[..., None]
    table, origin = np.concatenate(parts, axis=2, dtype=dtype), np.zeros(exact.size + pivots.size + lead + 1)
    origin[exact.size : -lead - 1], origin[-1] = -normal.reshape(pivots.size, -1) @ mean, -linear.ravel() @ mean
    switched = table[:, lead:].reshape(len(table), columns.n_blocks, columns.n_basis, -1)
    blank = ((0, 0), (0, 1), (0, 0), (0, 0))
    by_row = (each[exact] for each in (rows.counts, rows.exposures, parabolas.height, parabolas.curvature, parabolas.slope))
    summary = Summary(table[:, :lead].copy(), np.pad(switched, blank), origin, np.pad(residual, blank), *by_row)
    return Summary._make(each.astype(dtype, copy=False) for each in summary)


def _normal_rows(
    cross: Float[np.ndarray, "pivot column"], pivots: np.ndarray, unit: np.ndarray
) -> Float[np.ndarray, "pivot column"]:
    """A, such that AᵀA has these rows of a Hessian. What rounding could have made is left out."""
    norms = np.sqrt(cross[np.arange(pivots.size), pivots] + 1 / unit**2)
    if not cross.any():
        return cross
    values, vectors = np.linalg.eigh(cross[:, pivots] / norms / norms[:, None])
    scales = np.where(values > _ROUNDING, values, np.inf) ** -0.5
    return (vectors * scales).T @ (cross / norms[:, None])


def decorrelated(summary: Summary, mean: Float[np.ndarray, " column"], prior: SwitchPrior) -> Summary:
    """The same likelihood, in coordinates where the always-on weights are white and give way to every other weight.

    Most features are positive, so a weight that rose alone would raise the whole intensity and be pushed back. Let UᵀU
    be the Hessian of the always-on weights a, and G the regression of the other features on theirs. The coordinates are
    v = U (a - ā + G (w - w̄)) and w itself. The Jacobian is constant, and a switch is still off where its w is zero.
    """
    [always_on], [switched], precision = summary.always_on.astype(float), summary.switched, prior.precision
    always_on[~prior.free, : summary.of_prior.start] = 0  # what is held at zero gives no way
    flat, weighted = switched.reshape(-1, switched.shape[-1]), always_on * summary.stiffness(precision)
    hessian = weighted @ always_on.T
    root = np.linalg.cholesky(hessian * (1 + 10 * _ROUNDING * np.eye(len(hessian))))
    white, weighted = (scipy.linalg.solve_triangular(root, each, lower=True) for each in (always_on, weighted))
    given_way = (flat @ weighted.T) @ white
    origin = summary.origin + mean[: len(white)] @ always_on + mean[len(white) :] @ given_way[: mean.size - len(white)]
    changed = white[None], (flat - given_way).reshape(summary.switched.shape), origin
    return Summary(*(each.astype(switched.dtype) for each in changed), *summary[3:])
