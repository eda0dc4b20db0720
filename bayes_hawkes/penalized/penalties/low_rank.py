"""The nuclear norm with a lasso."""

from dataclasses import field

from bayes_hawkes import _checks
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.penalties.base import Penalty, separable


class Nuclear(Penalty):
    """`mix · Σ |weight|` + (1 - mix) · the sum of the weight matrix's singular values: sparse and of low rank.

    The matrix has a row for each target, and a column for each source, mark channel and basis
    function. It ties the targets together, so they share one strength.

    Args:
        strength: One number; None chooses it by the selection rule summed over the targets.
        mix: The lasso's share, from 0 up to but not including 1.

    Example:
        >>> import numpy as np
        >>> int(np.linalg.matrix_rank(bh.fit(events, model, penalty=Nuclear(20.0)).params.weights))
        1
    """

    mix: float = field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        _checks.positive_number("strength", self.strength, "All targets share it.", allow_zero=True)
        super().__post_init__()
        self._set(mix=0.0 if self.mix == 0 else _checks.fraction("mix, unless it is 0,", self.mix))

    @property
    def ties_targets(self) -> bool:
        return True

    def term(self, target: Target) -> Term:
        return separable(target, self.mix, 0.0)
