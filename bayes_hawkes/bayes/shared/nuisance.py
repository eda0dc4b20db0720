"""The prior of the nuisance weights. Its mean is what all pairs share: the pull of the population's rate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.priors.spike_slab import NUISANCE_GUESS
from bayes_hawkes.bayes.shared.base import Draws, Settled, Shared, TargetPrior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales


@dataclass(frozen=True)
class NuisancePrior(Shared):
    mean: Float[np.ndarray, "kind basis"]  # in the weights' natural units; the kinds are other nodes, and itself
    scale: Float[np.ndarray, "kind basis"]
    learns: bool

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        size = given.problem.columns.n_nuisance
        if fixed := given.prior.given_nuisance(size, given.problem.link.signed):
            return cls(*fixed, learns=False)
        return cls(np.zeros((2, size)), np.ones((2, size)), learns=size > 0)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        slow, kinds = problem.columns.nuisance_slice, problem.columns.nuisance_kinds(target)
        centre, spread = prior.centre.copy(), prior.spread.copy()
        centre[slow], spread[slow] = (part[kinds].ravel() * prior.scales.unit[slow] for part in (self.mean, self.scale))
        return prior._replace(centre=centre, spread=spread)

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        """An EM step under the conjugate prior, which counts as one more pair of nodes."""
        if not self.learns:
            return self
        columns, slow = problem.columns, problem.columns.nuisance_slice
        moments = np.zeros((3, *self.mean.shape))
        for target, own in draws.items():
            scales = target_scales(problem, target)
            weights = (own[:, slow] / scales.unit[slow]).reshape(len(own), -1, columns.n_nuisance)
            members = (columns.nuisance_kinds(target) == [[0], [1]]) & scales.free[slow][:: columns.n_nuisance]
            moments += [members @ (weights**power).mean(axis=0) for power in range(3)]
        count, total, squares = moments[0] + 1, moments[1], moments[2] + NUISANCE_GUESS**2
        mean = total / count * problem.link.signed
        return replace(self, mean=mean, scale=np.sqrt(squares / count - mean**2))

    def record(self, settled: Settled) -> Settled:
        if not self.learns:
            return settled
        return settled._replace(prior=settled.prior._with(nuisance=np.array([self.mean, self.scale])))
