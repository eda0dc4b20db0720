"""The coefficients of `priors.EdgeCovariates`: a logistic regression of the edges on their pairs' covariates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit

from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.priors.structure import COEFFICIENT_SPREAD
from bayes_hawkes.bayes.shared.base import WALKERS, Named, Settled, Summaries, random_walk
from bayes_hawkes.bayes.shared.structure import PairChances
from bayes_hawkes.execution.workers import Workers

_STEPS = 3  # of the random walk in one draw


@dataclass(frozen=True)
class Coefficients(PairChances):
    covariates: Any  # the prior's part
    design: Float[np.ndarray, "term target source"]  # ones, and then the standardized covariates
    absences: float  # the b of the Beta(1, b) prior on the chance at the mean covariates

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        covariates, absences = given.prior.inclusion, sparsity(given.problem.columns.n_blocks)
        design = np.insert(covariates.standardized(), 0, 1.0, axis=0)
        walkers = {"terms": np.tile(-np.log(absences) * np.eye(len(design))[0], (WALKERS, 1))}
        return cls.setting_out(given.problem, walkers, covariates=covariates, design=design, absences=absences)

    def chances(self, values: Named) -> np.ndarray:
        return expit(self.slopes(values))

    def slopes(self, values: Named) -> np.ndarray:
        return np.tensordot(values["terms"], self.design, 1)

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        design, blocks = self.design.reshape(len(self.design), -1), self.blocks.ravel()
        totals = summaries.reshape(len(summaries), -1) @ design.T

        def log_density(terms: Float[np.ndarray, "walker term"]) -> np.ndarray:
            prior = log_expit(terms[:, 0]) + self.absences * log_expit(-terms[:, 0])
            prior -= (terms[:, 1:] ** 2).sum(axis=1) / (2 * COEFFICIENT_SPREAD**2)
            return prior + (terms * totals).sum(axis=1) - np.log1p(np.exp(np.minimum(terms @ design, 700))) @ blocks

        chances = self.reference["inclusion"].ravel()
        information = (design * blocks * chances * (1 - chances)) @ design.T + np.eye(len(design))
        steps = rng.standard_normal((_STEPS, *totals.shape)) @ np.linalg.inv(np.linalg.cholesky(information))
        return {"terms": random_walk(self.walkers["terms"], log_density, 2.2 * steps / np.sqrt(len(design)), rng)}

    def variables(self) -> Named:
        """The chance at the mean covariates, and the change in the log odds for each unit of a covariate."""
        terms = self.walkers["terms"].T
        slopes = zip(self.covariates.names, terms[1:] / self.covariates.spreads()[:, None], strict=True)
        return {"inclusion": expit(terms[0])} | {f"coefficient_{name}": values for name, values in slopes}
