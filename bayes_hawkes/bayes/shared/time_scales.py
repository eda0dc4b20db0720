"""The prior over time scales: how likely an edge is to use each basis function of a `Multiscale` kernel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logit

from bayes_hawkes.bayes.priors.spike_slab import basis_counts
from bayes_hawkes.bayes.shared.base import Named, Settled, Shared, Summaries, TargetPrior, kinds_of, setting_out
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem

_NAME = "basis_inclusion"  # (kind, basis): between nodes, and for self-edges


@dataclass(frozen=True)
class TimeScales(Shared):
    counts: tuple[float, float]  # of each chance's beta prior

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        columns = given.problem.columns
        fixed, counts = given.prior.given_basis_inclusion(columns), basis_counts(columns)
        if not columns.selects_basis:
            return cls({}, {}, counts)
        reference = {_NAME: np.full((2, columns.n_basis), counts[0] / sum(counts)) if fixed is None else fixed}
        return cls(reference, setting_out(reference, fixed is None and columns.n_basis > 1), counts)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        if not self.reference:
            return prior
        return prior._replace(basis_inclusion=self.reference[_NAME][1 * problem.columns.is_self(target)])

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        """For each kind, the uses of each basis function and then the number of edges."""
        on = problem.columns.blocks(draws) != 0
        uses = np.concatenate([on, on.any(axis=2, keepdims=True)], axis=2)
        return (1.0 * kinds_of(problem, target) @ uses).reshape(len(draws), -1)

    def slopes(self, values: Named) -> np.ndarray:
        none = np.log1p(-values[_NAME]).sum(axis=2, keepdims=True)
        slopes = np.concatenate([logit(values[_NAME]), none - np.log(-np.expm1(none))], axis=2)
        return slopes.reshape(len(slopes), 1, -1)

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        """Conjugate, once the edges that came out empty and were drawn again are filled in."""
        totals = summaries.sum(axis=1).reshape(len(summaries), 2, -1)
        uses, edges = totals[..., :-1], totals[..., -1:]
        some = -np.expm1(np.log1p(-self.walkers[_NAME]).sum(axis=2, keepdims=True))
        tries = edges + rng.poisson(rng.gamma(edges) * (1 - some) / some)  # a negative binomial that allows no edges
        return {_NAME: np.clip(rng.beta(self.counts[0] + uses, self.counts[1] + tries - uses), 1e-9, 1 - 1e-9)}

    def typical(self) -> Named:
        """The mean, which for a basis function that no edge uses is well above the median."""
        return {_NAME: self.walkers[_NAME].mean(axis=0)} if self.walkers else self.reference

    def record(self, settled: Settled) -> Settled:
        return settled._replace(prior=settled.prior._with(**self.typical()))
