"""One recording's part in the run: its columns among everyone's, and the prior of its always-on coefficients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes.bayes.across.stack import Piece, oriented
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.stepwise import sparse_pilot

_ROUNDING = 0.2  # of the mean rate: the width of the ReLU's corner, where a curvature is needed


@dataclass
class Background:
    problem: Problem
    place: int
    nodes: Int[np.ndarray, " target"]
    targets: Targets
    hyperparameters: list[Hyperparameter]
    quadratures: tuple[Level, ...]
    quadrature_error: float
    rest: Float[np.ndarray, "target column"]
    pilot: Float[np.ndarray, "target column"]  # a sparse fit of this recording by itself

    @classmethod
    def of(cls, problem: Problem, place: int, nodes: np.ndarray, chains: int, workers: Workers) -> "Background":
        quadratures, pilots, errors = zip(*workers.map(_first_fit, problem), strict=True)
        targets = Targets.of(problem, SpikeSlab(), range(nodes.size))
        learned: Any = [NuisancePrior.start(problem, SpikeSlab(), chains)] if problem.columns.n_nuisance else []
        rest = np.array([target_scales(problem, target).rest for target in range(nodes.size)])
        pilot = np.array(pilots, float)
        if problem.link.has_corner or not problem.link.signed:  # off the boundary
            pilot = 0.95 * pilot + 0.05 * rest
        return cls(problem, place, nodes, targets, learned, quadratures, max(errors), rest, pilot)

    @property
    def lead(self) -> int:
        return self.problem.columns.n_always_on

    @property
    def own(self) -> tuple[Any, ...]:
        """Its entries in arrays (..., target, recording, always-on)."""
        return ..., self.nodes, self.place, slice(self.lead)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Its entries in arrays (target, source, recording)."""
        return self.nodes[:, None], self.nodes, self.place

    def points(self, levels: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "target draw column"]:
        """From (draw, target, recording, always-on) and (draw, target, source, recording, basis)."""
        edges = weights[:, *self.pairs].reshape(len(weights), self.nodes.size, -1)
        return np.concatenate([levels[self.own], edges], axis=2).swapaxes(0, 1)

    def prior(self) -> Conditional:
        prior = self.targets.always_on
        for each in self.hyperparameters:
            prior = each.give(self.targets, prior)
        return prior

    def learn(self, levels: np.ndarray, rng: np.random.Generator) -> None:
        points = levels[self.own].swapaxes(0, 1)
        self.hyperparameters = [replace(x, values=x.draw(self.targets, points, rng)) for x in self.hyperparameters]

    def variables(self) -> Named:
        return {name: values for each in self.hyperparameters for name, values in each.variables().items()}

    def pieces(self, probes: Float[np.ndarray, "target probe column"], workers: Workers) -> list[Piece]:
        precision = np.zeros(self.rest.shape)
        precision[:, : self.lead] = (self.prior().spread ** -2.0).mean(axis=1)
        found = workers.map(partial(_oriented, lead=self.lead), self.problem, self.quadratures, probes, precision)
        return [Piece(node, self.place, self.nodes, *each) for node, each in zip(self.nodes, found, strict=True)]


def _first_fit(problem: Problem, target: int) -> tuple[Level, np.ndarray, float]:
    _, level, pilot, error = settle(problem, target, sparse_pilot)
    return level, np.asarray(pilot.coefficients), error


def _oriented(problem: Problem, target: int, level: Level, probes: np.ndarray, precision: np.ndarray, lead: int) -> Any:
    design, rounding = problem.design(target, level).summed(), np.float64(_ROUNDING * problem.rates[target])
    return jax.device_get(oriented(design, rounding, probes, precision, target_scales(problem, target).free, lead))
