"""The chance of an edge. It has one value between nodes and one for self-edges: the "kind" axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc, betaincinv

from bayes_hawkes.bayes.priors.spike_slab import SpikeSlab, sparsities
from bayes_hawkes.bayes.shared.base import (
    Conditional,
    Hyperparameter,
    Named,
    Points,
    Targets,
    by_kind,
    for_each,
    overrelaxed,
)
from bayes_hawkes.likelihood.problem import Problem


@dataclass(frozen=True)
class Sparsity(Hyperparameter):
    learned: Bool[np.ndarray, " kind"]
    absences: Float[np.ndarray, " kind"]  # the b of the Beta(1, b) priors
    matrix: Float[np.ndarray, "target source"] | None  # if the user gave one

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        given, absences, learned = prior.given()[:, 0], sparsities(problem.whole.columns), prior.learns_inclusion()
        values = for_each(chains, {"inclusion": np.where(np.isnan(given), 1 / (1 + absences), given)})
        return cls(values, learned, absences, prior.given_matrix(), sampled=bool(learned.any()))

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        if self.matrix is not None:
            return prior._replace(inclusion=targets.of_pairs(self.matrix[None]))
        return prior._replace(inclusion=targets.by_block(self.values["inclusion"]))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        on = targets.totals(targets.columns.blocks(points).any(axis=3))
        counts = 1 + on, self.absences + np.array([targets.possible.sum(), targets.kinds[..., 1].sum()]) - on
        drawn = betaincinv(*counts, overrelaxed(betainc(*counts, self.values["inclusion"]), rng))
        return {"inclusion": np.where(self.learned, drawn, self.values["inclusion"])}

    def variables(self) -> Named:
        return by_kind(self.values, {"inclusion": self.learned})

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        between, own = self.typical()["inclusion"].tolist()
        filled = {"inclusion": between} if np.isscalar(prior.inclusion) or self.learned[0] else {}
        return prior if self.matrix is not None else prior._with(**filled, self_inclusion=own)
