"""The Laplace prior, whose mode is the lasso."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayes_hawkes._arrays import Values
from bayes_hawkes.bayes.priors.base import Named, Prior, Setting, given_or_learned, log_normal, sample_each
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
        scale = given_or_learned("scale", self.scale, *_scale_law(setting), setting)
        variance = sample_each("_local", dist.Gamma((setting.columns.n_basis + 1) / 2, 0.5), setting.is_self.shape)
        return scale * jnp.sqrt(variance), 1.0

    def log_hyperpriors(self, setting: Setting, values: Named) -> Named:
        return log_normal(values, "scale", *_scale_law(setting))

    def log_weight_priors(self, setting: Setting, target: int, blocks: np.ndarray) -> Named:
        return {} if self.scale is None else {"weight": -np.linalg.norm(blocks, axis=2) / self.scale}

    def penalty(self) -> Penalty:
        return GroupLasso(self.scale and 1 / self.scale, standardize=False)


def _scale_law(setting: Setting) -> tuple[Values, float]:
    return setting.typical / 3, 1.5
