"""Penalties on the edges' weights. Baselines and the nuisance kernel are never penalized.

`fit` minimizes loss + strength · penalty, where the loss is minus the log-likelihood of all the
events. A `strength` of None follows a path for each target and picks from it by `select`.
"""

from abc import ABC, abstractmethod
from dataclasses import field
from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.gram import gram_matrix
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.target import Target
from bayes_hawkes.penalized.terms import Grouped, Separable, Term

__all__ = ["AdaptiveLasso", "ElasticNet", "GroupLasso", "Lasso", "Ridge"]


class Penalty(Part, ABC):
    """A convex penalty that acts on each target by itself."""

    strength: Any = None

    def __post_init__(self) -> None:
        remedy = "Give a number, one for each target, or None to choose it from the data."
        self._set(strength=_checks.positive("strength", self.strength, remedy, allow_zero=True))

    @abstractmethod
    def term(self, target: Target) -> Term:
        """The penalty at strength one."""

    @property
    def selects(self) -> bool:
        """Whether it sets weights to zero."""
        return True

    @property
    def depth(self) -> float:
        """The weakest strength on the default path, as a fraction of the strongest."""
        return 1e-4


def _separable(target: Target, absolute: Any, squared: Any) -> Separable:
    ones = np.ones((target.problem.columns.n_blocks, target.problem.columns.n_basis))
    return Separable(absolute * ones, squared * ones)


class Lasso(Penalty):
    """Σ |weight|, over every edge and basis function. It equals a Laplace prior of scale 1 / strength.

    Example:
        >>> Lasso(strength=20.0)
        Lasso(strength=20)
    """

    def term(self, target: Target) -> Term:
        return _separable(target, 1.0, 0.0)


class AdaptiveLasso(Penalty):
    """Σ |weight| / |unpenalized weight| ** exponent, which shrinks strong edges less.

    Example:
        >>> AdaptiveLasso(exponent=1.0)
        AdaptiveLasso(exponent=1)
    """

    exponent: float = field(default=2.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(exponent=_checks.positive_number("exponent", self.exponent))

    @property
    def depth(self) -> float:
        return 1e-8

    def term(self, target: Target) -> Term:
        first = np.abs(target.problem.columns.blocks(target.pilot(within=1e-3).coefficients))
        return _separable(target, np.maximum(first, 1e-6 * target.scales.weight) ** -self.exponent, 0.0)


class GroupLasso(Penalty):
    """Σ over edges of a norm of the edge's weights, so that whole edges are kept or dropped.

    Args:
        strength: None chooses it.
        standardize: True takes the root mean square over time of the edge's drive (Cai, Zhang and
            Guan); False takes the Euclidean norm of its weights.

    Example:
        >>> GroupLasso(standardize=False)
        GroupLasso(standardize=False)
    """

    standardize: bool = field(default=True, kw_only=True)

    def term(self, target: Target) -> Term:
        problem, columns = target.problem, target.problem.columns
        identity = np.tile(np.eye(columns.n_basis), (columns.n_blocks, 1, 1))
        if not self.standardize:
            return Grouped(identity)
        index = columns.blocks(np.arange(columns.size))
        grams = gram_matrix(problem, target.index)[index[:, :, None], index[:, None, :]] / problem.duration
        size = np.trace(grams, axis1=1, axis2=2)[:, None, None]
        return Grouped(grams + identity * np.where(size > 0, 1e-6 * size, 1.0))


class ElasticNet(Penalty):
    """mix · Σ |weight| + (1 - mix) · ½ Σ weight² / unit, which keeps similar sources together.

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
        return _separable(target, self.mix, (1 - self.mix) / target.scales.weight)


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
        return _separable(target, 0.0, 1.0)
