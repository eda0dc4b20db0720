"""What the Gibbs sampler asks of a quantity that all targets share.

Given the shared quantities, the targets are independent. So warm-up alternates: every target samples by itself,
and then each quantity is updated from their draws. That is Monte Carlo empirical Bayes (Casella 2001). The last
values are plugged in, and the draws that are kept are exact given them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.shapes.search import Learned

Draws = Mapping[int, Float[np.ndarray, "draw column"]]  # by target


class TargetPrior(NamedTuple):
    """A block is on with its `inclusion`. What is on is normal, cut off at zero unless the link is signed."""

    centre: Float[np.ndarray, " column"]
    spread: Float[np.ndarray, " column"]
    inclusion: Float[np.ndarray, " block"]
    scales: Scales
    basis_inclusion: Float[np.ndarray, "block basis"] | None = None  # if each is on or off by itself


class Settled(NamedTuple):
    """The model and the prior, with what has been learned filled in. A result keeps both."""

    learned: Learned
    prior: SpikeSlab

    @property
    def problem(self) -> Problem:
        return self.learned.problem


@dataclass(frozen=True)
class Shared(ABC):
    """Immutable: an update returns a new one."""

    @classmethod
    @abstractmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        """What the user gave, and a first guess at the rest."""

    @abstractmethod
    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        """A target's prior, with this quantity's part filled in."""

    @abstractmethod
    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        """From some targets' draws under the current values."""

    @abstractmethod
    def record(self, settled: Settled) -> Settled:
        """With the current values filled in."""


def target_prior(settled: Settled, quantities: Sequence[Shared], target: int) -> TargetPrior:
    problem = settled.problem
    columns, scales = problem.columns, target_scales(problem, target)
    always_on = settled.prior.always_on(columns, scales, problem.link.signed)
    centre, spread = (np.pad(part, (0, columns.size - part.size)) for part in always_on)
    prior = TargetPrior(centre, spread, np.zeros(columns.n_blocks), scales)
    for quantity in quantities:
        prior = quantity.give(problem, target, prior)
    return prior
