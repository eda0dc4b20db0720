"""The prior of the nuisance weights. Its mean is what all pairs share: the pull of the population's rate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Int

from bayes_hawkes.bayes.priors.spike_slab import SpikeSlab, nuisance_hyperprior
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Points, Targets, for_each
from bayes_hawkes.likelihood.problem import Problem

# Each is (kind, basis), in the weights' natural units. The kinds are other nodes, and the target itself.
_NAMES = ("nuisance_mean", "nuisance_scale")


@dataclass(frozen=True)
class NuisancePrior(Hyperparameter):
    signed: bool
    multiplicative: bool
    used: Bool[np.ndarray, "kind 1"]  # pools have no kind of their own

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        columns, signed = problem.columns, problem.link.signed
        given, shape = prior.given_nuisance(columns.n_nuisance, signed), (2, columns.n_nuisance)
        values = dict(zip(_NAMES, given or (np.zeros(shape), np.ones(shape)), strict=True))
        used = np.isin([[0], [1]], columns.nuisance_kinds(0))
        return cls(for_each(chains, values), signed, problem.link.multiplicative, used, sampled=not given)

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        kinds, unit = _kinds(targets), targets.unit[:, None, targets.columns.nuisance_slice]

        def joined(first: np.ndarray, name: str) -> np.ndarray:
            slow = self.values[name][:, kinds].swapaxes(0, 1).reshape(len(kinds), -1, unit.shape[2]) * unit
            return np.concatenate([first[..., : targets.columns.n_baseline].repeat(slow.shape[1], 1), slow], axis=2)

        return prior._replace(centre=joined(prior.centre, _NAMES[0]), spread=joined(prior.spread, _NAMES[1]))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        """Under the conjugate prior, which counts as further pairs of nodes."""
        slow, size = targets.columns.nuisance_slice, targets.columns.n_nuisance
        weights = (points[..., slow] / targets.unit[:, None, slow]).reshape(*points.shape[:2], -1, size)
        members = 1.0 * (_kinds(targets)[:, None] == [[0], [1]]) * targets.free[:, None, slow][..., ::size]
        count, total, squares = ((members[:, None] @ weights**power).sum(axis=0) for power in range(3))
        further, guess = nuisance_hyperprior(targets.nodes.size, self.signed, self.multiplicative)
        count, squares = count + further, squares + further * guess**2
        centre = total / count * self.signed
        scale = rng.gamma(count / 2, 2 / (squares - centre * total)) ** -0.5
        mean = rng.normal(centre, scale / np.sqrt(count)) * self.signed
        return dict(zip(_NAMES, (mean * self.used, np.where(self.used, scale, guess)), strict=True))

    def variables(self) -> Named:
        return {name: values[:, self.used[:, 0]] for name, values in list(self.values.items())[not self.signed :]}

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        return prior._with(nuisance=np.array([*self.typical().values()]))


def _kinds(targets: Targets) -> Int[np.ndarray, "target source"]:
    return np.array([targets.columns.nuisance_kinds(target) for target in targets.nodes])
