"""The prior over time scales: how likely an edge is to use each basis function of a `Multiscale` kernel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit

from bayes_hawkes.bayes.priors.spike_slab import SpikeSlab, basis_counts
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Points, Targets, for_each
from bayes_hawkes.bayes.shared.slab import lattice_step
from bayes_hawkes.likelihood.problem import Problem

_NAME = "basis_inclusion"  # (kind, basis): between nodes, and for self-edges
_STEPS = 4  # of data augmentation in one draw


@dataclass(frozen=True)
class TimeScales(Hyperparameter):
    counts: tuple[float, float]  # of each chance's beta prior

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        columns = problem.columns
        given, counts = prior.given_basis_inclusion(columns), basis_counts(columns)
        values = {_NAME: np.full((2, columns.n_basis), counts[0] / sum(counts)) if given is None else given}
        return cls(for_each(chains, values), counts, sampled=given is None and columns.n_basis > 1)

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        return prior._replace(basis_inclusion=targets.by_block(self.values[_NAME]))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        """Conjugate, once the edges that came out empty and were drawn again are filled in.

        Where most edges use one time scale, that hardly moves the chances' common level, which gets a step of its own.
        """
        on, chances = targets.columns.blocks(points) != 0, self.values[_NAME]
        uses, edges = (targets.kinds.mT[:, None] @ on).sum(axis=0), targets.totals(on.any(axis=3))[..., None]
        log_odds, (a, b) = logit(chances), self.counts

        def log_density(shift: np.ndarray) -> np.ndarray:
            shifted = log_odds + shift[..., None]
            minus_log_none = np.logaddexp(0, shifted).sum(axis=-1)
            patterns = edges[..., 0] * (minus_log_none + np.log(-np.expm1(-minus_log_none)))
            return ((a + uses) * shifted).sum(axis=-1) - (a + b) * minus_log_none - patterns

        information = (a + uses).sum(axis=2) - edges[..., 0]
        shift = lattice_step(0 * information, log_density, information, (1e-30, 1e30), rng)
        chances = np.clip(expit(log_odds + shift[..., None]), 1e-9, 1 - 1e-9)
        for _ in range(_STEPS):
            some = -np.expm1(np.log1p(-chances).sum(axis=2, keepdims=True))
            tries = edges + rng.poisson(rng.gamma(edges) * (1 - some) / some)  # a negative binomial, even of no edges
            chances = np.clip(rng.beta(a + uses, b + tries - uses), 1e-9, 1 - 1e-9)
        return {_NAME: chances}

    def typical(self) -> Named:
        """The mean, which for a basis function that no edge uses is well above the median."""
        return {_NAME: self.values[_NAME].mean(axis=0)} if self.sampled else super().typical()

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        return prior._with(**self.typical())
