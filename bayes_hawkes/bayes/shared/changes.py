"""How often edges change between two conditions.

Each pair of nodes has three channels: a weight in both conditions, one before only, and one after only. The last two
are never on together, so a pair is in one of four states: absent, the same, in one condition only, or changed in size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import Named, Settled, Shared, Summaries, TargetPrior, setting_out
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem

_NEVER = -1e4  # log odds
_EDGE_COUNTS = (2.0, 0.25, 0.25)  # of the Dirichlet prior, for the states with an edge: four in five stay the same


@dataclass(frozen=True)
class ChangeRates(Shared):
    counts: Float[np.ndarray, " state"]

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        counts = np.array([sparsity(given.problem.columns.n_nodes) * sum(_EDGE_COUNTS), *_EDGE_COUNTS])
        reference = {"states": counts / counts.sum()}
        return cls(reference, setting_out(reference), counts)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        same, once, resized = np.log(self.reference["states"][1:] / self.reference["states"][0] / [1, 2, 2])
        # A signed weight after can go both ways by itself, and one before would only repeat it.
        joins = [_NEVER, resized + np.log(2) - same - once] if problem.link.signed else [resized - same - once] * 2
        coupling = np.array([[0.0, *joins], [joins[0], 0.0, _NEVER], [joins[1], _NEVER, 0.0]])
        size = problem.columns.n_nodes
        return prior._replace(
            inclusion=np.tile(expit([same, once, once]), size), coupling=np.kron(np.eye(size), coupling)
        )

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        on = problem.columns.by_edge(draws).any(axis=3)[:, problem.allowed[target]]
        return np.eye(4)[on[..., 0] + 2 * on[..., 1:].any(axis=2)].sum(axis=1)

    def slopes(self, values: Named) -> np.ndarray:
        return np.log(values["states"])[:, None]

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        gammas = np.maximum(rng.gamma(self.counts + summaries.sum(axis=1)), 1e-30)
        return {"states": gammas / gammas.sum(axis=1, keepdims=True)}

    def typical(self) -> Named:
        """The mean, which for a state that is never seen is far above the median."""
        return {"states": self.walkers["states"].mean(axis=0)} if self.walkers else self.reference

    def record(self, settled: Settled) -> Settled:
        return settled
