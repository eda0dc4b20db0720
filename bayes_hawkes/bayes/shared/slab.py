"""The slab's scale and concentration. Each has one value between nodes and one for self-edges: the "kind" axis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from bayes_hawkes.bayes.priors.base import typical_weight
from bayes_hawkes.bayes.priors.slab import CONCENTRATION_SPREAD, MOST_CONCENTRATION
from bayes_hawkes.bayes.shared.base import (
    Draws,
    Named,
    Settled,
    Shared,
    Summaries,
    TargetPrior,
    by_kind,
    kinds_of,
    random_walk,
    setting_out,
)
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import weight_unit

_NAMES = ("scale", "concentration")
_STEPS = 4  # of the random walk in one draw, which then about crosses the conditional
# The quantile of the concentration that is its reference. A pool must hold the small weights that a lower
# concentration would have: weights on it have a finite variance only down to half of the reference.
_CAUTION = 0.15


@dataclass(frozen=True)
class Slab(Shared):
    learned: Bool[np.ndarray, "kind name"]
    dimension: int  # weights that are on or off together
    guess: float  # the centre of the scale's log-normal prior
    floor: float

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        problem, fixed = given.problem, given.prior.given()[:, 1:]
        guess, floor = typical_weight(problem.columns, weight_unit(problem)), problem.model.min_scale or 0.0
        learned = np.isnan(fixed)
        reference = dict(zip(_NAMES, np.where(learned, [max(guess, 1.01 * floor), 1.0], fixed).T, strict=True))
        dimension = problem.columns.switches.n_basis
        return cls(reference, setting_out(reference, learned.any()), learned, dimension, guess, floor)

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        columns = problem.columns
        scale, concentration = (self.reference[name][1 * columns.is_self(target)] for name in _NAMES)
        spread = np.append(prior.spread[: columns.n_always_on], np.repeat(scale, columns.n_basis))
        return prior._replace(spread=spread, concentration=concentration)

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        """Over what is on of each kind: its number, and the sums of its squared size's log and of that itself."""
        columns = problem.columns
        squares = (columns.switches.blocks(draws / self.guess) ** 2).sum(axis=2)
        kinds = np.repeat(1.0 * kinds_of(problem, target).T, squares.shape[1] // columns.n_blocks, axis=0)
        logs = np.log(squares, out=np.zeros_like(squares), where=squares > 0)
        return np.hstack([each @ kinds for each in (squares > 0, logs, squares)])

    def slopes(self, values: Named) -> np.ndarray:
        return np.hstack(self._slopes(values["scale"] / self.guess, values["concentration"]))[:, None]

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        count, logs, squares = np.split(summaries.sum(axis=1), 3, axis=1)
        lowest = np.log([max(self.floor / self.guess, 1e-30), 1.0])

        def log_density(points: Float[np.ndarray, "walker kind name"]) -> np.ndarray:
            slopes = self._slopes(np.exp(points[..., 0]), np.exp(points[..., 1]))
            prior = -(points[..., 0] ** 2 + (points[..., 1] / CONCENTRATION_SPREAD) ** 2) / 2
            outside = (points < lowest) | (points > [np.inf, np.log(MOST_CONCENTRATION)])
            density = prior + slopes[0] * count + slopes[1] * logs + slopes[2] * squares
            return np.where((outside & self.learned).any(axis=-1), -np.inf, density)

        # The two logs are orthogonal, with this information. The reference stands in for the state, so that steps
        # are symmetric.
        information = np.stack([1 + 2 * count * self.dimension * self.reference["concentration"], 1 + count / 2], -1)
        steps = 1.5 * rng.standard_normal((_STEPS, *information.shape)) * self.learned / np.sqrt(information)
        points = np.log(np.stack([self.walkers["scale"] / self.guess, self.walkers["concentration"]], axis=-1))
        drawn = np.exp(random_walk(points, log_density, steps, rng)) * [self.guess, 1.0]
        drawn[..., 1] = np.maximum(drawn[..., 1], 1.0)  # against rounding
        return {
            name: np.where(self.learned[:, k], drawn[..., k], self.reference[name]) for k, name in enumerate(_NAMES)
        }

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        if not self.walkers:
            return self
        cautious = np.quantile(self.walkers["concentration"], _CAUTION, axis=0, method="lower")
        return replace(self, reference=self.typical() | {"concentration": cautious})

    def variables(self) -> Named:
        return by_kind(self.walkers, dict(zip(_NAMES, self.learned.T, strict=True)))

    def record(self, settled: Settled) -> Settled:
        typical = self.typical()
        filled = {
            prefix + name: typical[name][kind].item() for name in _NAMES for kind, prefix in enumerate(("", "self_"))
        }
        return settled._replace(prior=settled.prior._with(**filled))

    def _slopes(self, scale: np.ndarray, concentration: np.ndarray) -> list[np.ndarray]:
        """A squared size has a gamma law."""
        shape, rate = concentration * self.dimension / 2, concentration / (2 * scale**2)
        return [shape * np.log(rate) - gammaln(shape), shape, -rate]
