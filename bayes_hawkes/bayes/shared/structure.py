"""What the priors on the network's structure have in common: each gives every pair of nodes its own chance."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import Named, Settled, Shared, TargetPrior
from bayes_hawkes.likelihood.problem import Problem


@dataclass(frozen=True)
class PairChances(Shared):
    """Its reference is the walkers' mean `inclusion` (target, source). Self-edges are left to `Sparsity`."""

    blocks: Float[np.ndarray, "target source"]  # how many of each pair's blocks can be on

    needs_every_target = True

    @abstractmethod
    def chances(self, values: Named) -> Float[np.ndarray, "walker target source"]:
        """Of an edge."""

    @classmethod
    def setting_out(cls, problem: Problem, walkers: Named, **fields: object) -> Self:
        columns = problem.columns
        blocks = 1.0 * columns.n_channels * problem.allowed * ~np.eye(columns.n_nodes, dtype=bool)
        flat = np.full(blocks.shape, 1 / (1 + sparsity(columns.n_blocks)))
        return cls({"inclusion": flat}, walkers, blocks, **fields)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        own = np.repeat(self.reference["inclusion"][target], problem.columns.n_channels)
        return prior._replace(inclusion=np.where(problem.columns.is_self(target), prior.inclusion, own))

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        """How many blocks from each source are on. They are small integers, as there are many."""
        on = problem.columns.by_edge(draws).any(axis=3).sum(axis=2) * (self.blocks[target] > 0)
        return on.astype(np.min_scalar_type(-1 - problem.columns.n_channels))

    def slopes(self, values: Named) -> np.ndarray:
        return logit(self.chances(values))

    def at(self, walker: int) -> Self:
        if not self.walkers:
            return self
        return replace(self, reference={"inclusion": self.chances(self.walkers)[walker]})

    def reference_slopes(self) -> np.ndarray:
        return logit(self.reference["inclusion"])[None]

    def typical(self) -> Named:
        if not self.walkers:
            return self.reference
        spaced = {name: values[:: -(-len(values) // 256)] for name, values in self.walkers.items()}
        return {"inclusion": self.chances(spaced).mean(axis=0)}

    def record(self, settled: Settled) -> Settled:
        matrix = self.typical()["inclusion"].copy()
        np.fill_diagonal(matrix, settled.prior.self_inclusion)
        return settled._replace(prior=settled.prior._with(inclusion=matrix))
