"""The Laplace prior, whose mode is the lasso."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from bayes_hawkes._arrays import Values
from bayes_hawkes.bayes.priors.base import Prior, Setting, given_or_learned, sample_each
from bayes_hawkes.penalized.penalties import GroupLasso
from bayes_hawkes.penalized.penalties.base import Penalty


class Laplace(Prior):
    """A density proportional to exp(-‖an edge's weights‖ / scale): the Bayesian (group) lasso.

    Args:
        scale: None gives each target a log-normal one; for a MAP, `select` picks it.
        baseline_scale: As for `SpikeSlab`.

    Example:
        >>> Laplace(scale=0.05)
        Laplace(scale=0.05)
    """

    scale: Any = None

    def block_scales(self, setting: Setting) -> tuple[Values, Values]:
        scale = given_or_learned("scale", self.scale, setting.typical / 3, 1.5, setting)
        variance = sample_each("_local", dist.Gamma((setting.columns.n_basis + 1) / 2, 0.5), setting.is_self.shape)
        return scale * jnp.sqrt(variance), 1.0

    def penalty(self) -> Penalty:
        return GroupLasso(self.scale and 1 / self.scale, standardize=False)
