"""A target's log-likelihood, reduced to a size that does not grow with the events.

Some rows of its Poisson regression are kept exactly. Each of the others is replaced by a parabola in its predictor,
and their sum is a quadratic in the coefficients. With the Hessian written as AᵀA, that quadratic is a linear term and
the normal rows -½ (A · coefficients - centre)². So a summary is again a set of rows, each linear in the coefficients:

    exact rows | normal rows | a row for each always-on weight, which its prior reads | the linear term

The normal rows hold the Hessian exactly for the likeliest columns. Of what that leaves, only each switch's own block is
kept (Snelson and Ghahramani 2006). So a summary grows with the columns, and not with their square.

Where shapes are sampled, the features at their `knots` count as further columns, whose coefficients are the weights
times the chain's share of each knot. A *switch* is a set of weights that are on or off together.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, array_module


class Summary(NamedTuple):
    """The rows' predictor is the `origin` plus the features times the weights. The last switch is a blank one."""

    always_on: Float[Array, "knot always_on row"]
    switched: Float[Array, "knot switch+1 basis row"]
    origin: Float[Array, " row"]
    shifts: Float[Array, "knot row"]  # of the origin
    residual: Float[Array, "knot·knot switch+1 basis basis"]  # the Hessian that the normal rows leave
    counts: Float[Array, " exact"]
    exposures: Float[Array, " exact"]
    heights: Float[Array, " exact"]  # each row's usual term, which is taken off so that float32 suffices
    slopes: Float[Array, " exact"]
    curvatures: Float[Array, " exact"]

    @property
    def normal(self) -> slice:
        return slice(self.counts.size, self.of_prior.start)

    @property
    def of_prior(self) -> slice:
        return slice(self.origin.size - 1 - self.always_on.shape[1], -1)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of exact and of normal rows."""
        return self.counts.size, self.normal.stop - self.normal.start

    def stiffness(self, precision: Float[Array, " always_on"]) -> Float[Array, " row"]:
        """Minus the usual curvature of each row's term, given the precision of the always-on weights' prior."""
        xp, ones = array_module(self, precision), np.ones(self.origin[self.normal].size)
        return xp.concatenate([self.curvatures, ones, precision, np.zeros(1)]).astype(self.origin.dtype)

    def coordinates(self, points: Float[np.ndarray, "k column"]) -> Float[np.ndarray, "k always_on"]:
        """Of the always-on weights, in the summary's own basis."""
        own, lead = self.of_prior, self.always_on.shape[1]
        given = self.origin[own] + points[:, lead:] @ self.switched[0, :-1, :, own].reshape(-1, lead)
        return np.linalg.solve(self.always_on[0, :, own].T.astype(float), (points[:, :lead] - given).T).T

    def predictor(self, point: Float[np.ndarray, " column"]) -> Float[np.ndarray, " row"]:
        """At the first knot."""
        [always_on], weights = self.coordinates(point[None]), point[self.always_on.shape[1] :].astype(self.origin.dtype)
        return self.origin + always_on @ self.always_on[0] + weights @ self.switched[0, :-1].reshape(weights.size, -1)

    def at_shape(self, shares: Float[Array, " knot"], switches_too: bool = True) -> "Summary":
        """With the one knot that these shares of the knots make."""
        if shares.size == 1:
            return self
        xp, row = array_module(self, shares), shares[None].astype(self.origin.dtype)
        mix = np.tensordot if xp is np else partial(xp.tensordot, precision="highest")
        return self._replace(
            always_on=mix(row, self.always_on, 1),
            switched=mix(row, self.switched, 1) if switches_too else self.switched,
            origin=self.origin + mix(row[0], self.shifts, 1),
            shifts=self.shifts[:1],
            residual=mix((row * row.T).reshape(1, -1), self.residual, 1),
        )

    def padded(self, n_exact: int, n_normal: int) -> "Summary":
        """The same likelihood, on more rows."""
        extra = n_exact - self.sizes[0], n_normal - self.sizes[1]
        if not any(extra):
            return self

        def widened(values: Array) -> np.ndarray:
            exact, normal, rest = np.split(values, [self.normal.start, self.normal.stop], axis=-1)
            first, second = (np.zeros((*values.shape[:-1], count), values.dtype) for count in extra)
            return np.concatenate([exact, first, normal, second, rest], axis=-1)

        by_row = (np.pad(each, (0, extra[0])) for each in self[5:])
        return Summary._make([*map(widened, self[:4]), self.residual, *by_row])

    def decorrelated(self, mean: np.ndarray, precision: Array, free: Bool[Array, " always_on"]) -> "Summary":
        """The same likelihood, in coordinates where the always-on weights are white and give way to every other weight.

        Most features are positive, so a weight that rose alone would raise the whole intensity and be pushed back. Let
        UᵀU be the Hessian of the always-on weights a, and G the regression of the other features on theirs. The
        coordinates are v = U (a - ā + G (w - w̄)) and w itself, where ā and w̄ are the `mean`. The Jacobian is constant,
        and a switch is still off where its w is zero. U and G are those of the first knot.
        """
        always_on, flat = self.always_on.astype(float), self.switched.reshape(len(self.switched), -1, self.origin.size)
        always_on[:, ~free, : self.of_prior.start] = 0  # what is held at zero gives no way
        weighted = always_on[0] * self.stiffness(precision)
        root = np.linalg.cholesky(weighted @ always_on[0].T * (1 + 1e-5 * np.eye(free.size)))
        inverse = scipy.linalg.solve_triangular(root, np.eye(free.size), lower=True)
        white, (levels, weights) = inverse @ always_on, np.split(mean, [free.size])
        given_way = (flat[0] @ (inverse @ weighted).T) @ white
        shifts = levels @ always_on + weights @ given_way[:, : weights.size]
        origin, shifts[0] = self.origin + shifts[0], 0.0
        changed = white, (flat - given_way).reshape(self.switched.shape), origin, shifts
        return Summary._make([*(each.astype(flat.dtype) for each in changed), *self[4:]])

    def efficient(self, gradient: Float[np.ndarray, " column"]) -> Float[np.ndarray, "switch basis"]:
        """A gradient in the model's coefficients, as one in the switches' weights with the summary's others held."""
        lead, giving_way = self.always_on.shape[1], self.switched[0, :-1, :, self.of_prior]
        return gradient[lead:].reshape(giving_way.shape[:2]) + giving_way @ gradient[:lead]
