"""The sparsity and the slab's scale. Each has one value between nodes and one for self-edges: the "kind" axis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from bayes_hawkes.bayes.priors.base import typical_weight
from bayes_hawkes.bayes.priors.spike_slab import sparsities
from bayes_hawkes.bayes.shared.base import Draws, Settled, Shared, TargetPrior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import weight_unit

_STEPS = np.linspace(-1, 1, 21) * np.abs(np.linspace(-1, 1, 21))  # of the grid: finest at the current values
# Its reach in log odds and in log scale. Further out, draws under the current values would say too little.
_REACH = (2.0, 1.5)


@dataclass(frozen=True)
class Slab(Shared):
    values: Float[np.ndarray, "kind 2"]  # inclusion and scale
    given: Float[np.ndarray, "kind 2"]  # NaN for what is learned

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        problem = given.problem
        guess = np.column_stack([1 / (1 + sparsities(problem.columns)), [_typical(problem)] * 2])
        return cls(guess, given.prior.given())._held(problem)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        columns = problem.columns
        inclusion, scale = self.values[columns.is_self(target).astype(int)].T
        spread = np.append(prior.spread[: columns.n_always_on], np.repeat(scale, columns.n_basis))
        return prior._replace(spread=spread, inclusion=inclusion)

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        if not np.isnan(self.given).any():
            return self
        return replace(self, values=np.array([self._mean(problem, kind, draws) for kind in (0, 1)]))._held(problem)

    def record(self, settled: Settled) -> Settled:
        names = ("inclusion", "scale", "self_inclusion", "self_scale")
        filled = dict(zip(names, self.values.ravel().tolist(), strict=True))
        return settled._replace(prior=settled.prior._with(**filled))

    def _held(self, problem: Problem) -> Self:
        floored = np.maximum(self.values, [0.0, problem.model.min_scale or 0.0])
        return replace(self, values=np.where(np.isnan(self.given), floored, self.given))

    def _mean(self, problem: Problem, kind: int, draws: Draws) -> tuple[float, float]:
        """The posterior mean of logit inclusion and log scale, on a grid around the current values.

        A target's marginal likelihood, relative to its current one, is the mean over its draws of the ratio of
        the priors (Geyer and Thompson 1992). Targets are independent, so these multiply.
        """
        columns, (inclusion, scale) = problem.columns, self.values[kind]
        shifts = [
            reach * _STEPS if np.isnan(value) else np.zeros(1)
            for reach, value in zip(_REACH, self.given[kind], strict=True)
        ]
        odds, scales = logit(inclusion) + shifts[0][:, None], scale * np.exp(shifts[1])
        # The priors of `SpikeSlab` on these two scales: Beta(1, b), and a log-normal cut off at `min_scale`.
        log_density = log_expit(odds) + sparsities(columns)[kind] * log_expit(-odds)
        log_density = log_density - np.log(scales / _typical(problem)) ** 2 / 2
        log_density -= 1e9 * (scales < min(0.999 * (problem.model.min_scale or 0.0), scale))
        log_density += np.log(_cell_widths(shifts[0])[:, None] * _cell_widths(shifts[1]))
        for target, own in draws.items():
            blocks = (columns.is_self(target) == kind) & np.repeat(problem.allowed[target], columns.n_channels)
            weights = columns.blocks(own)[:, blocks, :, None, None].astype(float)
            ratios = weights.any(axis=2).sum(axis=1) * shifts[0][:, None] - (weights != 0).sum(axis=(1, 2)) * shifts[1]
            ratios -= (weights**2).sum(axis=(1, 2)) * (scales**-2.0 - scale**-2.0) / 2
            log_density += logsumexp(ratios, axis=0) + blocks.sum() * log_expit(-odds)
        mass = softmax(log_density)
        return expit((mass * odds).sum()), np.exp((mass * np.log(scales)).sum())


def _typical(problem: Problem) -> float:
    return typical_weight(problem.columns, weight_unit(problem))


def _cell_widths(grid: np.ndarray) -> np.ndarray:
    return np.gradient(grid) if grid.size > 1 else np.ones(1)
