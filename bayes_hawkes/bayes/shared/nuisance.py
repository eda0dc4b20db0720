"""The prior of the nuisance weights. Its mean is what all pairs share: the pull of the population's rate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool

from bayes_hawkes.bayes.priors.spike_slab import NUISANCE_GUESS
from bayes_hawkes.bayes.shared.base import Named, Settled, Shared, Summaries, TargetPrior, setting_out
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales

# Each is (kind, basis), in the weights' natural units. The kinds are other nodes, and the target itself.
_NAMES = ("nuisance_mean", "nuisance_scale")


@dataclass(frozen=True)
class NuisancePrior(Shared):
    signed: bool
    used: Bool[np.ndarray, "kind 1"]  # pools have no kind of their own

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        columns, signed = given.problem.columns, given.problem.link.signed
        fixed, shape = given.prior.given_nuisance(columns.n_nuisance, signed), (2, columns.n_nuisance)
        reference = dict(zip(_NAMES, fixed or (np.zeros(shape), np.ones(shape)), strict=True))
        used = np.isin([[0], [1]], columns.nuisance_kinds(0))
        return cls(reference, setting_out(reference, not fixed and columns.n_nuisance > 0), signed, used)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        slow, kinds = problem.columns.nuisance_slice, problem.columns.nuisance_kinds(target)
        centre, spread = prior.centre.copy(), prior.spread.copy()
        centre[slow], spread[slow] = (self.reference[name][kinds].ravel() * prior.scales.unit[slow] for name in _NAMES)
        return prior._replace(centre=centre, spread=spread)

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        """The number of weights, their sum and the sum of their squares."""
        columns, slow, scales = problem.columns, problem.columns.nuisance_slice, target_scales(problem, target)
        weights = (draws[:, slow] / scales.unit[slow]).reshape(len(draws), -1, columns.n_nuisance)
        members = (columns.nuisance_kinds(target) == [[0], [1]]) & scales.free[slow][:: columns.n_nuisance]
        return np.hstack([1.0 * members @ weights**power for power in range(3)]).reshape(len(draws), -1)

    def slopes(self, values: Named) -> np.ndarray:
        mean, precision = values["nuisance_mean"], values["nuisance_scale"] ** -2.0
        slopes = np.hstack([(np.log(precision) - precision * mean**2) / 2, precision * mean, -precision / 2])
        return slopes.reshape(len(slopes), 1, -1)

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        """Under the conjugate prior, which counts as one more pair of nodes."""
        count, total, squares = np.moveaxis(summaries.sum(axis=1).reshape(len(summaries), 3, 2, -1), 1, 0)
        centre = total / (count + 1) * self.signed
        scale = rng.gamma((count + 1) / 2, 2 / (NUISANCE_GUESS**2 + squares - centre * total)) ** -0.5
        mean = rng.normal(centre, scale / np.sqrt(count + 1)) * self.signed
        return dict(zip(_NAMES, (mean * self.used, np.where(self.used, scale, NUISANCE_GUESS)), strict=True))

    def variables(self) -> Named:
        return {name: values[:, self.used[:, 0]] for name, values in list(self.walkers.items())[not self.signed :]}

    def record(self, settled: Settled) -> Settled:
        if not self.reference["nuisance_mean"].size:
            return settled
        return settled._replace(prior=settled.prior._with(nuisance=np.array([*self.typical().values()])))
