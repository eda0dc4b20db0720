"""Goda's thresholding between two unpenalized fits."""

from dataclasses import field
from typing import Any, Self

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.model.part import Part
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.penalties.base import Penalty, separable
from bayes_hawkes.results.base import Result


class PO(Penalty):
    """Goda's P-O estimator: fit, set small amplitudes to zero, and fit the rest again without a penalty.

    An amplitude is a weight times the peak of its basis function: weight · decay for an exponential.
    Given its first estimate x, it is dropped if `(θ - x)² + strength · (ε + |x|)^-gamma · |θ|^q` is least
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
        text = Part.__repr__(self.recorded())
        return text if self.first is None else f"{text[:-1]}, first=<{type(self.first).__name__}>)"

    @property
    def searches(self) -> bool:
        return False

    @property
    def cuts(self) -> bool:
        return True

    @property
    def earlier_result(self) -> Result | None:
        return self.first

    def recorded(self) -> Self:
        return self._with(first=None)

    def term(self, target: Target) -> Term:
        return separable(target, 0.0, 0.0)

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
