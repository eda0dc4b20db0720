"""The memberships of `priors.Communities`: a stochastic block model, by Gibbs (Nowicki and Snijders 2001)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.optimize
from jaxtyping import Int
from scipy.special import logit

from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.priors.structure import SHARE_COUNT
from bayes_hawkes.bayes.shared.base import WALKERS, Draws, Named, Settled, Summaries
from bayes_hawkes.bayes.shared.structure import PairChances
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem


@dataclass(frozen=True)
class Memberships(PairChances):
    """Walkers have `labels` (node,) and `between` (target's community, source's community)."""

    count: int
    absences: float  # the b of the Beta(1, b) prior on the chance of an edge between two communities

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        """The labels are drawn in the first step, and it favours edges within a community, to break the symmetry."""
        part: Any = given.prior.inclusion
        columns, absences = given.problem.columns, sparsity(given.problem.columns.n_blocks)
        between = np.tile((0.3 + np.eye(part.count)) / (1 + absences), (WALKERS, 1, 1))
        labels = np.random.default_rng(0).integers(part.count, size=(WALKERS, columns.n_nodes))
        walkers = {"labels": labels, "between": between}
        return cls.setting_out(given.problem, walkers, count=part.count, absences=absences)

    def chances(self, values: Named) -> np.ndarray:
        return _of_pairs(values["between"], values["labels"])

    def slopes(self, values: Named) -> np.ndarray:
        return _of_pairs(logit(values["between"]), values["labels"])

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        """Each node's label in turn, with the communities' shares summed out; and then the chances between them."""
        on, between, identity = summaries.astype(float), self.walkers["between"], np.eye(self.count)
        members, logs = identity[self.walkers["labels"]], np.log([between, 1 - between])
        # For each node: its edges in, and those that it lacks; and the same of its edges out.
        seen = np.stack([on, self.blocks - on, on.mT, self.blocks.T - on.mT], axis=2)
        slopes = np.concatenate([*logs.mT, *logs], axis=1)
        sizes = members.sum(axis=1)
        for node, noise in enumerate(rng.gumbel(size=(len(self.blocks), *sizes.shape))):
            sizes -= members[:, node]
            fit = (seen[:, node] @ members).reshape(len(on), 1, -1) @ slopes
            members[:, node] = identity[(fit[:, 0] + np.log(sizes + SHARE_COUNT) + noise).argmax(axis=1)]
            sizes += members[:, node]
        edges, blocks = members.mT @ on @ members, members.mT @ self.blocks @ members
        return {"labels": members.argmax(axis=2), "between": rng.beta(1 + edges, self.absences + blocks - edges)}

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        """Walkers that have merged two communities seldom part them, so the worse half joins the better."""
        on = np.array([self.summarize(problem, target, draws[target]).mean(axis=0) for target in range(len(draws))])
        chances = self.chances(self.walkers)
        fits = (on * np.log(chances) + (self.blocks - on) * np.log1p(-chances)).sum(axis=(1, 2))
        better = np.resize(np.argsort(-fits)[: WALKERS // 2], WALKERS)
        chosen = replace(self, walkers={name: values[better] for name, values in self.walkers.items()})
        return replace(chosen, reference=chosen.typical())

    def variables(self) -> Named:
        """Communities have no order of their own, so each draw's are matched to the usual ones (Stephens 2000)."""
        members, between = np.eye(self.count, dtype=np.int8)[self.walkers["labels"]], self.walkers["between"]
        usual = members[-1].astype(float)
        for _ in range(3):
            order = np.array([scipy.optimize.linear_sum_assignment(each, True)[1] for each in usual.T @ members])
            matched = np.take_along_axis(members, order[:, None], axis=2)
            usual = matched.mean(axis=0)
        return {"membership": matched, "community_inclusion": _of_pairs(between, order)}


def _of_pairs(between: np.ndarray, labels: Int[np.ndarray, "walker node"]) -> np.ndarray:
    rows = np.take_along_axis(between, labels[:, :, None], axis=1)
    return rows @ np.eye(between.shape[1])[labels].mT
