"""What the priors on the network's structure have in common: each gives every pair of nodes its own chance."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Points, Targets

Pairs = Float[np.ndarray, "chain target source"]


@dataclass(frozen=True)
class PairChances(Hyperparameter):
    """Its typical value is the mean `inclusion` (target, source). Self-edges are left to `Sparsity`."""

    @abstractmethod
    def chances(self, values: Named) -> Pairs:
        """Of an edge."""

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        chances = self.chances(self.values) if self.sampled else self.values["inclusion"]
        own = targets.of_pairs(chances)
        return prior._replace(inclusion=np.where(targets.is_self[:, None], prior.inclusion, own))

    def typical(self) -> Named:
        if not self.sampled:
            return {"inclusion": self.values["inclusion"][0]}
        spaced = {name: values[:: -(-len(values) // 256)] for name, values in self.values.items()}
        return {"inclusion": self.chances(spaced).mean(axis=0)}

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        matrix = self.typical()["inclusion"].copy()
        np.fill_diagonal(matrix, prior.self_inclusion)
        return prior._with(inclusion=matrix)


def pair_counts(targets: Targets, points: Points) -> tuple[Pairs, Float[np.ndarray, "target source"]]:
    """How many of each pair's blocks are on, and how many can be. A target that is not sampled has none."""
    size = targets.possible.shape[1]
    on, blocks = np.zeros((points.shape[1], size, size)), np.zeros((size, size))
    blocks[targets.nodes] = targets.possible
    on[:, targets.nodes[:, None], targets.sources] = (
        targets.columns.by_edge(points).any(axis=4).sum(axis=3).swapaxes(0, 1)
    )
    return on * (blocks > 0), blocks
