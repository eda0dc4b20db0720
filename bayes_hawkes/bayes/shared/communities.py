"""The memberships of `priors.Communities`: a stochastic block model, by Gibbs (Nowicki and Snijders 2001)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.optimize
from jaxtyping import Int

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.priors.structure import SHARE_COUNT
from bayes_hawkes.bayes.shared.base import Named, Points, Targets, for_each
from bayes_hawkes.bayes.shared.structure import PairChances, Pairs, pair_counts
from bayes_hawkes.likelihood.problem import Problem

_STARTS, _SEARCH_STEPS = 8, 30  # of each chain's search for the best mode


@dataclass(frozen=True)
class Memberships(PairChances):
    """Chains have `labels` (node,) and `between` (target's community, source's community)."""

    count: int
    absences: float  # the b of the Beta(1, b) prior on the chance of an edge between two communities

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        """All nodes are in one community, until burn-in has found some edges."""
        count, absences = prior.inclusion.count, sparsity(problem.whole.columns.n_blocks)
        values = {"labels": np.zeros(problem.events.n_nodes, int), "between": np.ones((count, count)) / (1 + absences)}
        return cls(for_each(chains, values), count, absences)

    def chances(self, values: Named) -> np.ndarray:
        return _of_pairs(values["between"], values["labels"])

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        return self._step(self.values, *pair_counts(targets, points), rng)

    def searched(self, targets: Targets, points: Points, rng: np.random.Generator) -> Self:
        """Merged communities seldom part. So each chain tries random labels too, and keeps what fits its edges best."""
        on, blocks = pair_counts(targets, points)
        chains, on = len(on), np.tile(on, (_STARTS, 1, 1))
        # Edges within a community are favoured at first, to break the symmetry.
        between = np.tile((0.3 + np.eye(self.count)) / (1.3 + self.absences), (len(on), 1, 1))
        tried = {"labels": rng.integers(self.count, size=on.shape[:2]), "between": between}
        tried = {name: np.concatenate([self.values[name], each[chains:]]) for name, each in tried.items()}
        for _ in range(_SEARCH_STEPS):
            tried = self._step(tried, on, blocks, rng)
        chances = self.chances(tried)
        fits = (on * np.log(chances) + (blocks - on) * np.log1p(-chances)).sum(axis=(1, 2))
        best = fits.reshape(_STARTS, chains).argmax(axis=0) * chains + np.arange(chains)
        return replace(self, values={name: each[best] for name, each in tried.items()})

    def variables(self) -> Named:
        """Communities have no order of their own, so each draw's are matched to the usual ones (Stephens 2000)."""
        members, between = np.eye(self.count, dtype=np.int8)[self.values["labels"]], self.values["between"]
        usual = members[-1].astype(float)
        for _ in range(3):
            order = np.array([scipy.optimize.linear_sum_assignment(each, True)[1] for each in usual.T @ members])
            matched = np.take_along_axis(members, order[:, None], axis=2)
            usual = matched.mean(axis=0)
        return {"membership": matched, "community_inclusion": _of_pairs(between, order)}

    def _step(self, values: Named, on: Pairs, blocks: np.ndarray, rng: np.random.Generator) -> Named:
        """Each node's label in turn, with the communities' shares summed out; and then the chances between them."""
        between, identity = values["between"], np.eye(self.count)
        members, logs = identity[values["labels"]], np.log([between, 1 - between])
        # For each node: its edges in, and those that it lacks; and the same of its edges out.
        seen = np.stack([on, blocks - on, on.mT, blocks.T - on.mT], axis=2)
        slopes = np.concatenate([*logs.mT, *logs], axis=1)
        sizes = members.sum(axis=1)
        for node, noise in enumerate(rng.gumbel(size=(len(blocks), *sizes.shape))):
            sizes -= members[:, node]
            fit = (seen[:, node] @ members).reshape(len(on), 1, -1) @ slopes
            members[:, node] = identity[(fit[:, 0] + np.log(sizes + SHARE_COUNT) + noise).argmax(axis=1)]
            sizes += members[:, node]
        edges, possible = members.mT @ on @ members, members.mT @ blocks @ members
        return {"labels": members.argmax(axis=2), "between": rng.beta(1 + edges, self.absences + possible - edges)}


def _of_pairs(between: np.ndarray, labels: Int[np.ndarray, "chain node"]) -> np.ndarray:
    rows = np.take_along_axis(between, labels[:, :, None], axis=1)
    return rows @ np.eye(between.shape[1])[labels].mT
