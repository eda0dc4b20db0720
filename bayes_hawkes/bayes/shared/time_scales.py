"""The prior over time scales: how likely an edge is to use each basis function of a `Multiscale` kernel."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.priors.spike_slab import basis_counts
from bayes_hawkes.bayes.shared.base import Draws, Settled, Shared, TargetPrior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@dataclass(frozen=True)
class TimeScales(Shared):
    chances: Float[np.ndarray, "kind basis"] | None  # between nodes, and for self-edges
    learns: bool

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        columns = given.problem.columns
        fixed = given.prior.given_basis_inclusion(columns)
        if fixed is not None or not columns.selects_basis:
            return cls(fixed, learns=False)
        used, unused = basis_counts(columns)
        return cls(np.full((2, columns.n_basis), used / (used + unused)), learns=True)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        if self.chances is None:
            return prior
        return prior._replace(basis_inclusion=self.chances[1 * problem.columns.is_self(target)])

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        """EM for the mode of the log odds. The missing data are the edges that came out empty and were drawn again."""
        if self.chances is None or not self.learns:
            return self
        columns, (used, unused) = problem.columns, basis_counts(problem.columns)
        uses, edges = np.zeros_like(self.chances), np.zeros((2, 1))
        for target, own in draws.items():
            on, kinds = columns.blocks(own) != 0, columns.is_self(target) == [[False], [True]]
            uses += kinds @ on.mean(axis=0)
            edges += kinds @ on.any(axis=2, keepdims=True).mean(axis=0)
        chances = self.chances
        for _ in range(500):  # slow where every edge uses just one, but each step is trivial
            chances = (uses + used) / (edges / (1 - np.prod(1 - chances, axis=1, keepdims=True)) + used + unused)
        return replace(self, chances=chances)

    def record(self, settled: Settled) -> Settled:
        return settled._replace(prior=settled.prior._with(basis_inclusion=self.chances))
