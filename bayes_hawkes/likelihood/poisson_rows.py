"""A target's likelihood as a Poisson regression, with a row for each event and grid point (Berman and Turner 1992).

    log L = Σ count · log intensity(predictor) - exposure · intensity(predictor) - totals · coefficients

The rows are kept on the host, unpadded. Programs read them in tiles of one size, so one serves every target.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array
from bayes_hawkes.likelihood.design import log_intensities
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.model.links import Link


class PoissonRows(NamedTuple):
    features: Float[np.ndarray, "column row"]
    counts: Float[np.ndarray, " row"]  # one for an event
    exposures: Float[np.ndarray, " row"]  # the time that a grid point stands for
    totals: Float[np.ndarray, " column"]  # whatever is linear in the coefficients

    @classmethod
    def of(cls, problem: Problem, target: int, level: Level = COARSE, shaped: Problem | None = None) -> "PoissonRows":
        """The linear link has no grid points. Under the exp link, the events are linear and so have no rows.

        The features may be those of a problem with other shapes, `shaped`, on the same quadrature.
        """
        design = problem.design(target, level) if shaped is None else problem.reshaped_design(target, level, shaped)
        assert design.decay is None, "The ReLU's closed form has no rows. Use `Problem.pointwise`."
        at_events, at_grid, whole = map(np.asarray, design.rows)
        widths = np.asarray(design.widths, at_events.dtype)
        at_events, totals = at_events[:, : np.count_nonzero(design.counts)], whole[:, 0].astype(float)
        if problem.link.is_identity:
            return cls(at_events, np.ones_like(at_events[0]), np.zeros_like(at_events[0]), totals)
        totals, used = 0 * totals, np.flatnonzero(widths).max(initial=0) + 1
        if problem.link.multiplicative:
            at_events, totals = at_events[:, :0], -at_events.sum(axis=1, dtype=float)
        counts = np.append(np.ones_like(at_events[0]), np.zeros_like(widths[:used]))
        exposures = np.append(np.zeros_like(at_events[0]), widths[:used])
        return cls(np.hstack([at_events, at_grid[:, :used]]), counts, exposures, totals)


def log_terms(link: Link, counts: Float[Array, " row"], exposures: Float[Array, " row"], predictor: Array) -> Array:
    """Each row's term of the log-likelihood. A row of padding has neither a count nor an exposure."""
    if link.is_identity:
        return log_intensities(link, predictor, counts)
    if link.multiplicative:
        return -exposures * link.intensity(predictor)
    return jnp.where(counts > 0, counts * link.log_intensity(_possible(link, counts, predictor)), 0.0) - (
        exposures * link.intensity(predictor)
    )


def _possible(link: Link, counts: Float[Array, " row"], predictor: Array) -> Array:
    """Only where the intensity can be zero must the grid points be kept from the logarithm."""
    return jnp.where(counts > 0, predictor, 1.0) if link.has_corner else predictor


def log_terms_and_derivatives(link: Link, counts: Array, exposures: Array, predictor: Array) -> tuple[Array, ...]:
    """The terms, their slopes in the predictor, and minus their curvatures."""

    def with_slopes(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: log_terms(link, counts, exposures, at), (at,), (jnp.ones_like(at),))

    (terms, slopes), (_, curvatures) = jax.jvp(with_slopes, (predictor,), (jnp.ones_like(predictor),))
    return terms, slopes, jnp.maximum(-curvatures, 0.0)


def tiles(size: int, *arrays: Array) -> Iterator[list[np.ndarray]]:
    """The arrays cut along their last axis into pieces of `size` rows. The last piece is padded with zeros."""
    for first in range(0, max(arrays[0].shape[-1], 1), size):
        pieces = [np.zeros((*each.shape[:-1], size), each.dtype) for each in arrays]
        for piece, each in zip(pieces, arrays, strict=True):
            piece[..., : each.shape[-1] - first] = each[..., first : first + size]
        yield pieces
