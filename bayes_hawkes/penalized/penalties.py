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
from bayes_hawkes.penalized.descent import Descent
from bayes_hawkes.penalized.target import Target
from bayes_hawkes.penalized.terms import Grouped, Separable, Term
from bayes_hawkes.results.base import Result

__all__ = ["PO", "AdaptiveLasso", "ElasticNet", "GroupLasso", "Lasso", "Nuclear", "Ridge"]


class Penalty(Part, ABC):
    """A penalty on the edges' weights."""

    strength: Any = None

    def __post_init__(self) -> None:
        remedy = "Give a number, one for each target, or None to choose it from the data."
        self._set(strength=_checks.positive("strength", self.strength, remedy, allow_zero=True))

    @abstractmethod
    def term(self, target: Target) -> Term:
        """The convex part that acts on this target alone, at strength one."""

    @property
    def searches(self) -> bool:
        """Whether the strength is chosen along a path."""
        return self.strength is None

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
    """Σ |weight|, over every edge and basis function.

    With one basis function it equals a Laplace prior of scale 1 / strength. With several, that prior
    is `GroupLasso(standardize=False)`.

    Example:
        >>> Lasso(strength=20.0)
        Lasso(strength=20)
    """

    def term(self, target: Target) -> Term:
        return _separable(target, 1.0, 0.0)


class AdaptiveLasso(Penalty):
    """Σ |weight| / |unpenalized weight| ** exponent, which shrinks strong edges less.

    The first fit has a faint ridge, so that it exists even with more weights than events.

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
        pilot = Descent(target).solve(1e-3, precision=target.ridge)
        first = np.abs(target.problem.columns.blocks(pilot.coefficients))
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


class Nuclear(Penalty):
    """mix · Σ |weight| + (1 - mix) · the sum of the weight matrix's singular values: sparse and of low rank.

    The matrix has a row for each target, and a column for each source, mark channel and basis
    function. It ties the targets together, so they share one strength.

    Args:
        strength: One number; None chooses it by the selection rule summed over the targets.
        mix: The lasso's share, from 0 up to but not including 1.

    Example:
        >>> int(np.linalg.matrix_rank(bh.fit(events, model, penalty=Nuclear(20.0)).params.weights))
        1
    """

    mix: float = field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        _checks.positive_number("strength", self.strength, "All targets share it.", allow_zero=True)
        super().__post_init__()
        self._set(mix=0.0 if self.mix == 0 else _checks.fraction("mix, unless it is 0,", self.mix))

    def term(self, target: Target) -> Term:
        return _separable(target, self.mix, 0.0)


class PO(Penalty):
    """Goda's P-O estimator: fit, set small amplitudes to zero, and fit the rest again without a penalty.

    An amplitude is a weight times the peak of its basis function: weight · decay for an exponential.
    Given its first estimate x, it is dropped if (θ - x)² + strength · (ε + |x|)^-gamma · |θ|^q is least
    at θ = 0, where ε = 1e-5 / √T and T is the observed time. This is defined in the paper's units,
    where rates are of order one, so **the edges found depend on the unit of time**.

    Args:
        strength: One number or one per target; None takes the paper's T^(-(1 + a) / 2).
        q: The exponent, in (0, 1].
        gamma: How much more a small first estimate is penalized; above q - 1.
        a: The rate in the default strength, between 0 and 1 - q + gamma.
        first: A result on the same nodes to take the first estimate from, such as a posterior for
            its mean. By default it is the unpenalized fit.

    Example:
        >>> fit = bh.fit(events, model, penalty=PO(q=0.5))
        >>> fit.edges().query("selected")[["source", "target"]].to_numpy().tolist()
        [['cause', 'effect']]
    """

    q: float = field(default=1.0, kw_only=True)
    gamma: float = field(default=1.0, kw_only=True)
    a: float = field(default=0.5, kw_only=True)
    first: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.q <= 1:
            raise ValueError(f"q must be above 0 and at most 1, got {self.q!r}.")
        if not self.q - 1 < self.gamma < np.inf:
            raise ValueError(f"gamma must be finite and above q - 1 = {self.q - 1:g}, got {self.gamma!r}.")
        if self.strength is None and not 0 < self.a < 1 - self.q + self.gamma:
            raise ValueError(f"a must lie between 0 and 1 - q + gamma = {1 - self.q + self.gamma:g}, got {self.a!r}.")
        if self.first is not None:
            _checks.instance("first", self.first, Result, "the result of sample(events, model)")
        self._set(q=float(self.q), gamma=float(self.gamma), a=float(self.a))

    def __repr__(self) -> str:
        text = Part.__repr__(self._with(first=None))
        return text if self.first is None else f"{text[:-1]}, first=<{type(self.first).__name__}>)"

    @property
    def searches(self) -> bool:
        return False

    def term(self, target: Target) -> Term:
        return _separable(target, 0.0, 0.0)

    def strengths(self, n_nodes: int, duration: float) -> np.ndarray:
        """(target,)"""
        return np.full(n_nodes, duration ** (-(1 + self.a) / 2) if self.strength is None else self.strength)

    def kept(self, amplitudes: np.ndarray, duration: float) -> np.ndarray:
        """Which first estimates (target, block, basis) survive."""
        q, size = self.q, np.abs(amplitudes)
        strength = self.strengths(len(size), duration)[:, None, None]
        kappa = strength * (1e-5 / np.sqrt(duration) + size) ** -self.gamma
        # At this size the minimum away from zero is as low as the value at zero.
        return size > (1 - q / 2) * (kappa * (1 - q) ** (q - 1)) ** (1 / (2 - q))
