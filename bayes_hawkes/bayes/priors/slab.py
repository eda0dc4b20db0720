"""The law of an edge's weights when it is on.

At a concentration of one they are independent normals. A higher one keeps their direction and their mean square, and
narrows the law of their size: its square is a gamma variable whose shape is that many times higher. The density then
vanishes at zero, so that an edge is either absent or of some size. These are the moment priors of Johnson and Rossell
(2010), with a power that need not be whole.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Values, array_module

# The prior of the concentration's log is half-normal: its median is near 2.5, and a tenth of it is under 1.2.
CONCENTRATION_SPREAD = 1.5
MOST_CONCENTRATION = 20.0  # single weights then vary by 16% of their mean, and proposals still hit the slab


def tilt(squares: Values, concentration: Values, dimension: int) -> Values:
    """The log of the slab's density over the normal's, less `log_height`. `squares` sums (weight / scale)²."""
    xp = array_module(squares, concentration)
    ratio = xp.where(squares > 0, squares / dimension, 1.0)  # what is off has no tilt
    return (concentration - 1) * dimension / 2 * (xp.log(ratio) - ratio + 1)


def log_slab(precision: Values, concentration: Values, weights: Float[Array, "... basis"], blur: Values = 0) -> Values:
    """Up to its normalizing constant. A `blur`, in squared weights, fills in the hole that it has at zero."""
    squares = precision * (weights**2).sum(axis=-1)
    return tilt(squares + precision * blur, concentration, weights.shape[-1]) - squares / 2


def log_height(concentration: Values, dimension: int) -> Values:
    """The log of that ratio at its peak, the typical size."""
    xp = array_module(concentration)
    gammaln = (scipy.special if xp is np else jax.scipy.special).gammaln
    shape, plain = concentration * dimension / 2, dimension / 2
    return shape * (xp.log(shape) - 1) - gammaln(shape) - (plain * (np.log(plain) - 1) - scipy.special.gammaln(plain))


def stretched(normals: Float[Array, "... basis"], gammas: Float[Array, "..."], concentration: Values) -> Array:
    """A draw, from standard normals and standard gamma variables of shape concentration · basis / 2."""
    return normals * (2 * gammas / concentration / (normals**2).sum(axis=-1))[..., None] ** 0.5


class Concentrated(dist.Distribution):
    """Normal scores (target, column), of which the edges' follow the slab. It serves NumPyro."""

    def __init__(self, scores: dist.Distribution, concentration: Float[Array, "target block"], dimension: int) -> None:
        self.scores, self.concentration, self.dimension = scores, concentration, dimension
        self.lead = scores.batch_shape[1] - concentration.shape[1] * dimension
        super().__init__(event_shape=scores.batch_shape)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return dist.constraints.independent(self.scores.support, 2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        scores = jnp.asarray(self.scores.sample(first, sample_shape))
        normals = self._normals(scores)
        gammas = jax.random.gamma(second, self.concentration * self.dimension / 2, normals.shape[:-1])
        edges = stretched(normals, gammas, self.concentration).reshape(*scores.shape[:-1], -1)
        return scores.at[..., self.lead :].set(edges * self.scores.scale[:, self.lead :])

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        slab = tilt((self._normals(value) ** 2).sum(axis=-1), self.concentration, self.dimension)
        slab += log_height(self.concentration, self.dimension)
        return self.scores.log_prob(value).sum(axis=(-2, -1)) + slab.sum(axis=(-2, -1))

    def _normals(self, scores: Array) -> Array:
        return (scores / self.scores.scale)[..., self.lead :].reshape(*scores.shape[:-1], -1, self.dimension)
