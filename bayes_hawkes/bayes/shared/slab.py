"""The slab's scale and concentration. Each has one value between nodes and one for self-edges: the "kind" axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, softmax

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import typical_weight
from bayes_hawkes.bayes.priors.slab import CONCENTRATION_SPREAD, MOST_CONCENTRATION, log_height
from bayes_hawkes.bayes.shared.base import (
    Conditional,
    Hyperparameter,
    Named,
    Points,
    Targets,
    by_kind,
    for_each,
    overrelaxed,
)
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import weight_unit

_NAMES = ("scale", "concentration")
_LATTICE = 64  # points, about half a standard deviation apart

ByKind = Float[np.ndarray, "chain kind"]


@dataclass(frozen=True)
class Slab(Hyperparameter):
    learned: Bool[np.ndarray, "kind name"]
    guess: float  # the centre of the scale's log-normal prior
    floor: float

    @classmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        given = prior.given()[:, 1:]
        guess, floor = typical_weight(problem.columns, weight_unit(problem)), problem.model.min_scale or 0.0
        learned = np.isnan(given)
        values = dict(zip(_NAMES, np.where(learned, [max(guess, 1.01 * floor), 1.0], given).T, strict=True))
        return cls(for_each(chains, values), learned, guess, floor, sampled=bool(learned.any()))

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        (scale, concentration), dimension = (self.values[name] for name in _NAMES), targets.columns.switches.n_basis
        height = dimension * np.log((1 if targets.signed else 2) / (scale * np.sqrt(2 * np.pi)))
        by_block = map(targets.by_block, (scale, concentration, height + log_height(concentration, dimension)))
        return prior._replace(**dict(zip((*_NAMES, "log_height"), by_block, strict=True)))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        """A squared size has a gamma law. Its sufficient statistics are a count, a sum of logs and a sum."""
        columns, half = targets.columns, targets.columns.switches.n_basis / 2
        sizes = np.vecdot(*[columns.switches.blocks(points)] * 2)
        target, chain, switch = np.nonzero(sizes)
        sizes = sizes[target, chain, switch] / self.guess**2
        kind = 2 * chain + targets.is_self[target, switch // columns.switches_per_edge]
        terms = (np.ones(sizes.size), np.log(sizes), sizes)
        count, logs, squares = (np.bincount(kind, each, 2 * points.shape[1]).reshape(-1, 2) for each in terms)

        def log_density(scale: np.ndarray, concentration: np.ndarray) -> np.ndarray:
            """Of their logs."""
            shape, rate = np.exp(concentration) * half, np.exp(concentration - 2 * scale) / 2
            prior = -(scale**2 + (concentration / CONCENTRATION_SPREAD) ** 2) / 2
            return prior + count * (shape * np.log(rate) - gammaln(shape)) + shape * logs - rate * squares

        # The two logs are orthogonal, so drawing them in turn mixes at once.
        scale, concentration = np.log(self.values["scale"] / self.guess), np.log(self.values["concentration"])
        information, bounds = 1 + 4 * count * half * np.exp(concentration), (max(self.floor / self.guess, 1e-30), 1e30)
        drawn = lattice_step(scale, lambda at: log_density(at, concentration), information, bounds, rng)
        scale, bounds = np.where(self.learned[:, 0], drawn, scale), (1.0, MOST_CONCENTRATION)
        drawn = lattice_step(concentration, lambda at: log_density(scale, at), 1 + count / 2, bounds, rng)
        both = zip(_NAMES, self.learned.T, (np.exp(scale) * self.guess, np.exp(drawn)), strict=True)
        return {name: np.where(learned, new, self.values[name]) for name, learned, new in both}

    def variables(self) -> Named:
        return by_kind(self.values, dict(zip(_NAMES, self.learned.T, strict=True)))

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        typical = self.typical()
        kinds = list(enumerate(("", "self_")))
        return prior._with(**{prefix + name: typical[name][kind].item() for name in _NAMES for kind, prefix in kinds})


def lattice_step(
    logs: ByKind,
    log_density: Callable[[np.ndarray], np.ndarray],
    information: ByKind,
    bounds: tuple[float, float],
    rng: np.random.Generator,
) -> ByKind:
    """Gibbs steps among evenly spaced points, of which the present one is any with equal chance (Tjelmeland 2004).

    A density that is pressed against a bound is far narrower than its `information` says, so a finer step follows.
    """
    for spacing in (1.0, 4 / _LATTICE):
        places = np.arange(_LATTICE)[:, None, None] - rng.integers(_LATTICE, size=logs.shape)
        lattice = logs + places * spacing * rng.uniform(0.25, 0.75, logs.shape) / np.sqrt(information)
        inside = np.clip(lattice, *np.log(bounds))
        heights = np.where(inside == lattice, log_density(inside), -np.inf)
        chances = softmax(heights, axis=0)
        level = (chances * ((places < 0) + (places == 0) * rng.random(logs.shape))).sum(axis=0)
        chosen = (chances.cumsum(axis=0) < overrelaxed(level, rng)).sum(axis=0)
        logs = np.take_along_axis(inside, chosen[None], axis=0)[0]
    return logs
