"""Each row's term of the log-likelihood as a parabola, fitted to some draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.poisson_rows import PoissonRows, log_terms_and_derivatives, tiles
from bayes_hawkes.model.links import Link

_TILE = 1024  # rows


class Parabolas(NamedTuple):
    centre: Float[np.ndarray, " row"]  # the mean of the predictor
    height: Float[np.ndarray, " row"]  # the mean of the term
    slope: Float[np.ndarray, " row"]
    curvature: Float[np.ndarray, " row"]
    remainders: Float[np.ndarray, "draw row"]  # the term less the parabola, less its mean
    log_likelihood: Float[np.ndarray, " draw"]

    @classmethod
    def fit(cls, link: Link, rows: PoissonRows, draws: Float[np.ndarray, "draw column"]) -> "Parabolas":
        used, program = np.flatnonzero(draws.any(axis=0)), quickly_compiled(_parabolas)
        weights = draws[:, used].astype(rows.features.dtype)
        parts = [program(link, weights @ x, *own) for x, *own in tiles(_TILE, rows.features[used], *rows[1:3])]
        *by_row, deviations = zip(*jax.device_get(parts), strict=True)
        centre, height, *others = (np.concatenate(each, axis=-1)[..., : rows.counts.size] for each in by_row)
        fits = np.sum(deviations, axis=0, dtype=float) + height.sum(dtype=float) - draws @ rows.totals
        return cls._make([centre, height, *others, fits])

    def error(self, fits: Float[np.ndarray, " draw"]) -> tuple[float, float]:
        """That of a summary which gave the draws these `fits`, and the constant that it lacks.

        A draw that is e⁵ times too likely is as wrong as an impossible one, so none counts for more.
        """
        differences = np.nan_to_num(self.log_likelihood - fits, nan=-1e30, neginf=-1e30)
        constant = float(np.median(differences))
        return float(np.maximum(differences - constant, -5.0).std()), constant


def _parabolas(link: Link, predictors: Array, counts: Array, exposures: Array) -> tuple[Array, ...]:
    """The slope is the mean slope, and the curvature is that slope's regression on the predictor.

    For normal draws these are the least squares (Stein's lemma), and they see a corner too. Where the draws hardly
    differ, the curvature at their mean takes over.
    """

    def mean(values: Array) -> Array:
        return dot(jnp.full(len(values), 1 / len(values)), jnp.where(jnp.isfinite(values), values, 0.0))

    terms, slopes, _ = log_terms_and_derivatives(link, counts, exposures, predictors)
    centre, height, slope = mean(predictors), mean(terms), mean(slopes)
    shifts, least = predictors - centre, (1e-4 * centre) ** 2 + 1e-30
    curvature = mean((slope - slopes) * shifts) + least * log_terms_and_derivatives(link, counts, exposures, centre)[2]
    curvature = jnp.maximum(curvature / (mean(shifts**2) + least), 0.0)
    remainders = terms - height - shifts * (slope - curvature * shifts / 2)
    return centre, height, slope, curvature, remainders - mean(remainders), (terms - height).sum(axis=1)
