"""The kernel's shapes, such as its decay."""

from dataclasses import dataclass
from typing import Self

from bayes_hawkes.bayes.shared.base import Draws, Settled, Shared, TargetPrior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.shapes.search import Learned, learn_shapes, refine_shapes


@dataclass(frozen=True)
class KernelShapes(Shared):
    learned: Learned
    warm: bool = False  # the first round's draws still show where the chains started, and are passed over

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        return cls(learn_shapes(given.problem, workers, sparse=True))

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        """Shapes reach a target through its features."""
        return prior

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        return type(self)(refine_shapes(self.learned, workers, draws) if self.warm else self.learned, warm=True)

    def record(self, settled: Settled) -> Settled:
        return settled._replace(learned=self.learned)
