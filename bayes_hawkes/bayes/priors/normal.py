"""The normal prior, whose mode is the ridge."""

from typing import Any

import numpy as np

from bayes_hawkes._arrays import Values
from bayes_hawkes.bayes.priors.base import Named, Prior, Setting, given_or_learned, log_normal
from bayes_hawkes.penalized.penalties import Ridge
from bayes_hawkes.penalized.penalties.base import Penalty


class Normal(Prior):
    """Every weight is Normal(0, scale). It shrinks, but does not favour sparse networks.

    Args:
        scale: None gives each target a log-normal one; for a MAP, `select` picks it.
        baseline_scale: As for `SpikeSlab`.

    Example:
        >>> Normal(scale=0.2)
        Normal(scale=0.2)
    """

    scale: Any = None

    def block_scales(self, setting: Setting) -> tuple[Values, Values]:
        return given_or_learned("scale", self.scale, *_scale_law(setting), setting), 1.0

    def log_hyperpriors(self, setting: Setting, values: Named) -> Named:
        return log_normal(values, "scale", *_scale_law(setting))

    def log_weight_priors(self, setting: Setting, target: int, blocks: np.ndarray) -> Named:
        return {} if self.scale is None else {"weight": -((blocks / self.scale) ** 2).sum(axis=2) / 2}

    def penalty(self) -> Penalty:
        return Ridge(self.scale and self.scale**-2)


def _scale_law(setting: Setting) -> tuple[Values, float]:
    return setting.typical / 2, 1.5
