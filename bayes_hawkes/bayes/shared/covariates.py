"""The coefficients of `priors.EdgeCovariates`: a logistic regression of the edges on their pairs' covariates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.priors.structure import COEFFICIENT_SPREAD
from bayes_hawkes.bayes.shared.base import Named, Points, Targets, for_each
from bayes_hawkes.bayes.shared.structure import PairChances, pair_counts
from bayes_hawkes.likelihood.problem import Problem

_STEPS = 5  # of the random walk in one draw, for each term


@dataclass(frozen=True)
class Coefficients(PairChances):
    covariates: Any  # the prior's part
    design: Float[np.ndarray, "term target source"]  # ones, and then the standardized covariates
    absences: float  # the b of the Beta(1, b) prior on the chance at the mean covariates

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        design = np.insert(prior.inclusion.standardized(), 0, 1.0, axis=0)
        absences = sparsity(problem.whole.columns.n_blocks)
        terms = -np.log(absences) * np.eye(len(design))[0]
        return cls(for_each(chains, {"terms": terms}), prior.inclusion, design, absences)

    def chances(self, values: Named) -> np.ndarray:
        return expit(np.tensordot(values["terms"], self.design, 1))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        """Random-walk Metropolis. Its steps are scaled by the edges and not by the terms, and so are symmetric."""
        (on, blocks), terms = pair_counts(targets, points), self.values["terms"]
        design, on, blocks = self.design[:, blocks > 0], on[:, blocks > 0], blocks[blocks > 0]
        totals = on @ design.T

        def log_density(terms: Float[np.ndarray, "chain term"]) -> np.ndarray:
            prior = log_expit(terms[:, 0]) + self.absences * log_expit(-terms[:, 0])
            prior -= (terms[:, 1:] ** 2).sum(axis=1) / (2 * COEFFICIENT_SPREAD**2)
            return prior + (terms * totals).sum(axis=1) - np.log1p(np.exp(np.minimum(terms @ design, 700))) @ blocks

        variances = on * (1 - on.sum(axis=1, keepdims=True) / max(blocks.sum(), 1))
        information = (design * variances[:, None]) @ design.T + np.eye(len(design))
        roots, heights = 2.2 * np.linalg.inv(np.linalg.cholesky(information * len(design))), log_density(terms)
        for _ in range(_STEPS * len(design)):
            tried = terms + (rng.standard_normal(terms.shape)[:, None] @ roots)[:, 0]
            accepted = (reached := log_density(tried)) > heights - rng.exponential(size=len(terms))
            terms, heights = np.where(accepted[:, None], tried, terms), np.where(accepted, reached, heights)
        return {"terms": terms}

    def variables(self) -> Named:
        """The chance at the mean covariates, and the change in the log odds for each unit of a covariate."""
        terms = self.values["terms"].T
        slopes = zip(self.covariates.names, terms[1:] / self.covariates.spreads()[:, None], strict=True)
        return {"inclusion": expit(terms[0])} | {f"coefficient_{name}": values for name, values in slopes}
