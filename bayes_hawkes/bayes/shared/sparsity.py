"""The chance of an edge. It has one value between nodes and one for self-edges: the "kind" axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.priors.spike_slab import sparsities
from bayes_hawkes.bayes.shared.base import (
    Named,
    Settled,
    Shared,
    Summaries,
    TargetPrior,
    by_kind,
    kinds_of,
    setting_out,
)
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@dataclass(frozen=True)
class Sparsity(Shared):
    learned: Bool[np.ndarray, " kind"]
    absences: Float[np.ndarray, " kind"]  # the b of the Beta(1, b) priors
    matrix: Float[np.ndarray, "target source"] | None  # if the user gave one

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        fixed, absences = given.prior.given()[:, 0], sparsities(given.problem.columns)
        learned, reference = given.prior.learns_inclusion(), np.where(np.isnan(fixed), 1 / (1 + absences), fixed)
        values = {"inclusion": reference}
        return cls(values, setting_out(values, learned.any()), learned, absences, given.prior.given_matrix())

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        if self.matrix is not None:
            return prior._replace(inclusion=np.repeat(self.matrix[target], problem.columns.n_channels))
        return prior._replace(inclusion=self.reference["inclusion"][1 * problem.columns.is_self(target)])

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        """How many blocks of each kind are on, and how many are off."""
        on, kinds = problem.columns.blocks(draws).any(axis=2), 1.0 * kinds_of(problem, target).T
        return np.hstack([on @ kinds, ~on @ kinds])

    def slopes(self, values: Named) -> np.ndarray:
        return np.log(np.hstack([values["inclusion"], 1 - values["inclusion"]]))[:, None]

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        counts = summaries.sum(axis=1)
        drawn = rng.beta(1 + counts[:, :2], self.absences + counts[:, 2:])
        return {"inclusion": np.where(self.learned, drawn, self.reference["inclusion"])}

    def variables(self) -> Named:
        return by_kind(self.walkers, {"inclusion": self.learned})

    def record(self, settled: Settled) -> Settled:
        between, own = self.typical()["inclusion"].tolist()
        filled = {"inclusion": between} if np.isscalar(settled.prior.inclusion) or self.learned[0] else {}
        return (
            settled
            if self.matrix is not None
            else settled._replace(prior=settled.prior._with(**filled, self_inclusion=own))
        )
