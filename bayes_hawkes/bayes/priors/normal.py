"""The normal prior, whose mode is the ridge."""

from typing import Any

from bayes_hawkes._arrays import Values
from bayes_hawkes.bayes.priors.base import Prior, Setting, given_or_learned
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
        return given_or_learned("scale", self.scale, setting.typical / 2, 1.5, setting), 1.0

    def penalty(self) -> Penalty:
        return Ridge(self.scale and self.scale**-2)
