"""The ridge, alone and mixed with the lasso."""

from dataclasses import field

from bayes_hawkes import _checks
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.penalties.base import Penalty, separable


class Ridge(Penalty):
    """½ Σ weight². It equals a normal prior of variance 1 / strength, and does not select edges.

    Example:
        >>> Ridge(100.0)
        Ridge(strength=100)
    """

    @property
    def selects(self) -> bool:
        return False

    @property
    def depth(self) -> float:
        return 1e-6

    def term(self, target: Target) -> Term:
        return separable(target, 0.0, 1.0)


class ElasticNet(Penalty):
    """`mix · Σ |weight| + (1 - mix) · ½ Σ weight² / unit`, which keeps similar sources together.

    The unit is one under the linear link, and under the exp link the weight of an e-fold effect.

    Example:
        >>> ElasticNet(mix=0.9)
        ElasticNet(mix=0.9)
    """

    mix: float = field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(mix=_checks.fraction("mix", self.mix))

    def term(self, target: Target) -> Term:
        return separable(target, self.mix, (1 - self.mix) / target.scales.weight)
