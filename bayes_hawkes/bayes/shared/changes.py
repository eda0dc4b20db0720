"""How often edges change between two conditions.

Each pair of nodes has three channels: a weight in both conditions, one before only, and one after only. The last two
are never on together, so a pair is in one of four states: absent, the same, in one condition only, or changed in size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Points, Targets, for_each
from bayes_hawkes.likelihood.problem import Problem

_NEVER = -1e4  # log odds
_EDGE_COUNTS = (2.0, 0.25, 0.25)  # of the Dirichlet prior, for the states with an edge: four in five stay the same


@dataclass(frozen=True)
class ChangeRates(Hyperparameter):
    counts: Float[np.ndarray, " state"]

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        counts = np.array([sparsity(problem.columns.n_nodes) * sum(_EDGE_COUNTS), *_EDGE_COUNTS])
        return cls(for_each(chains, {"states": counts / counts.sum()}), counts)

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        states, size = self.values["states"], targets.columns.n_nodes
        same, once, resized = np.log(states[:, 1:] / states[:, :1] / [1, 2, 2]).T
        # A signed weight after can go both ways by itself, and one before would only repeat it.
        coupling = np.tile(_NEVER * (1 - np.eye(3)), (len(states), 1, 1))
        for channel in (2,) if targets.signed else (1, 2):
            coupling[:, 0, channel] = coupling[:, channel, 0] = resized + np.log(2) * targets.signed - same - once
        inclusion = np.tile(expit([same, once, once]).T, size)
        return prior._replace(inclusion=inclusion[None], coupling=np.kron(np.eye(size), coupling))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        on, allowed = targets.columns.by_edge(points).any(axis=4), targets.columns.by_edge(targets.free)[..., 0, 0]
        seen = np.eye(4)[on[..., 0] + 2 * on[..., 1:].any(axis=3)] * allowed[:, None, :, None]
        gammas = np.maximum(rng.gamma(self.counts + seen.sum(axis=(0, 2))), 1e-30)
        return {"states": gammas / gammas.sum(axis=1, keepdims=True)}

    def typical(self) -> Named:
        """The mean, which for a state that is never seen is far above the median."""
        return {"states": self.values["states"].mean(axis=0)}
