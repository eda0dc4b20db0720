"""Learning the spike-and-slab's hyperparameters from the whole network (empirical Bayes).

Each has one value for pairs of different nodes and one for a node with itself: the "kind" axis.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from bayes_hawkes.bayes.gibbs.blocks import BlockPrior
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import Setting, sparsity
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales, weight_unit


class Shared(NamedTuple):
    """A prior with the values that all targets share."""

    prior: SpikeSlab
    slab: np.ndarray  # (kind, 2): inclusion and scale
    nuisance: np.ndarray  # (2, kind, basis): the weights' mean and scale, in their natural units

    @classmethod
    def of(cls, problem: Problem, prior: SpikeSlab) -> "Shared":
        """With a first guess for whatever is learned."""
        guess = np.column_stack([1 / (1 + _sparsities(problem.columns)), [_typical(problem)] * 2])
        ones = np.ones((2, problem.columns.n_nuisance))
        return cls(prior, _held(problem, guess, prior.given()), np.array([0 * ones, ones]))

    def updated(self, problem: Problem, draws: Mapping[int, np.ndarray]) -> "Shared":
        """Given some targets' draws (draw, column) under the current values."""
        given = self.prior.given()
        slab = _held(problem, _slab(problem, self.slab, given, draws), given) if np.isnan(given).any() else given
        return Shared(self.prior, slab, _nuisance(problem, draws) if self.nuisance.size else self.nuisance)

    def block_prior(self, problem: Problem, target: int) -> BlockPrior:
        columns, signed, scales = problem.columns, problem.link.signed, target_scales(problem, target)
        inclusion, scale = self.slab[columns.is_self(target).astype(int)].T
        centre, spread = (part[: columns.n_baseline] for part in self.prior.always_on(columns, scales, signed))
        unit = scales.unit[columns.n_baseline : columns.n_baseline + columns.n_nuisance]
        slow_centre, slow_spread = self.nuisance[:, 1 * (np.arange(columns.n_nodes) == target)] * unit
        height = (1 if signed else 2) / (scale * np.sqrt(2 * np.pi))
        return BlockPrior(
            precision=columns.join(spread, slow_spread, scale[:, None]) ** -2.0,
            centre=columns.join(centre, slow_centre, 0.0),
            log_odds=logit(inclusion) + columns.n_basis * np.log(height),
            free=scales.free,
        )


def _typical(problem: Problem) -> float:
    return Setting(problem.columns, weight_unit(problem), None, None).typical


def _held(problem: Problem, slab: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), np.maximum(slab, [0.0, problem.model.min_scale or 0.0]), given)


def _nuisance(problem: Problem, draws: Mapping[int, np.ndarray]) -> np.ndarray:
    """An EM step. The mean is what all pairs share: the pull of the population's rate."""
    columns = problem.columns
    slow = slice(columns.n_baseline, columns.n_always_on)
    moments = np.zeros((3, 2, columns.n_nuisance))
    for target, own in draws.items():
        scales = target_scales(problem, target)
        weights = (own[:, slow] / scales.unit[slow]).reshape(len(own), columns.n_nodes, -1)
        itself, free = np.arange(columns.n_nodes) == target, scales.free[slow][:: columns.n_nuisance]
        moments += [(np.array([~itself, itself]) & free) @ (weights**power).mean(axis=0) for power in range(3)]
    # One more pair, at ±0.3 units, steadies the estimate where there are few.
    count, total, squares = moments[0] + 1, moments[1], moments[2] + 0.3**2
    mean = total / count * problem.link.signed
    return np.array([mean, np.sqrt(squares / count - mean**2)])


def _slab(problem: Problem, current: np.ndarray, given: np.ndarray, draws: Mapping[int, np.ndarray]) -> np.ndarray:
    """The posterior mean of logit inclusion and log scale, on a grid around the current values.

    A target's marginal likelihood, relative to its current one, is the mean over its draws of the
    ratio of the priors. Targets are independent, so these multiply.
    """
    updated, columns, allowed, typical = current.copy(), problem.columns, problem.allowed, _typical(problem)
    for kind, (inclusion, scale) in enumerate(current):
        steps = np.linspace(-1, 1, 21) * np.abs(np.linspace(-1, 1, 21))  # finest at the centre
        odds = logit(inclusion) + (2.0 * steps if np.isnan(given[kind, 0]) else np.zeros(1))[:, None]
        scales = scale * np.exp(1.5 * steps if np.isnan(given[kind, 1]) else np.zeros(1))
        log_density = (
            log_expit(odds) + _sparsities(columns)[kind] * log_expit(-odds) - np.log(scales / typical) ** 2 / 2
        )
        log_density -= 1e9 * (scales < min(0.999 * (problem.model.min_scale or 0.0), scale))
        log_density += np.log(_cell_widths(odds[:, 0])[:, None] * _cell_widths(np.log(scales)))
        for target, own in draws.items():
            blocks = (columns.is_self(target) == kind) & np.repeat(allowed[target], columns.n_channels)
            squares = (columns.blocks(own)[:, blocks].astype(float) ** 2).sum(axis=-1)[..., None, None]
            ratios = (squares > 0).sum(axis=1) * (odds - logit(inclusion) - columns.n_basis * np.log(scales / scale))
            ratios -= squares.sum(axis=1) * (scales**-2.0 - scale**-2.0) / 2
            log_density += logsumexp(ratios, axis=0) + blocks.sum() * log_expit(-odds)
        mass = softmax(log_density)
        updated[kind] = expit((mass * odds).sum()), np.exp((mass * np.log(scales)).sum())
    return updated


def _sparsities(columns: Columns) -> np.ndarray:
    return np.array([sparsity(columns.n_blocks), 2.0])


def _cell_widths(grid: np.ndarray) -> np.ndarray:
    return np.gradient(grid) if grid.size > 1 else np.ones(1)
