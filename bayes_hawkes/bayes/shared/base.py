"""What the Gibbs sampler asks of a hyperparameter.

Given the hyperparameters, the targets are independent. So a round of Gibbs sampling advances every target by itself,
and then draws each hyperparameter given the targets' coefficients. Every chain has values of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales

_REFLECTION = 0.85

Named = dict[str, np.ndarray]
Points = Float[np.ndarray, "target chain column"]


class Conditional(NamedTuple):
    """The coefficients' prior given the hyperparameters. Each array broadcasts to its shape.

    A block is on with its `inclusion`. What is on is normal, cut off at zero unless the link is signed.
    A `concentration` over one then draws an edge's size towards the typical one.
    """

    centre: Float[np.ndarray, "target chain always_on"]
    spread: Float[np.ndarray, "target chain always_on"]
    inclusion: Float[np.ndarray, "target chain block"] = np.zeros(1)
    scale: Float[np.ndarray, "target chain block"] = np.ones(1)
    concentration: Float[np.ndarray, "target chain block"] = np.ones(1)
    log_height: Float[np.ndarray, "target chain block"] = np.zeros(1)  # the slab's normalizing constant, for a switch
    basis_inclusion: Float[np.ndarray, "target chain block basis"] | None = None  # if each is on or off by itself


class Targets(NamedTuple):
    """Those that are sampled together, as the hyperparameters see them. Two *kinds* are other nodes, and the target."""

    nodes: Int[np.ndarray, " target"]
    columns: Columns
    signed: bool
    unit: Float[np.ndarray, "target column"]
    free: Bool[np.ndarray, "target column"]
    is_self: Bool[np.ndarray, "target block"]
    kinds: Float[np.ndarray, "target block kind"]  # one for a block of that kind that can be on
    always_on: Conditional
    sources: Int[np.ndarray, "target source"]  # the nodes that its blocks come from
    possible: Float[np.ndarray, "target node"]  # blocks from each other node. Those that it has no column for are off

    @classmethod
    def of(cls, problem: Problem, prior: SpikeSlab, index: Sequence[int]) -> "Targets":
        columns, signed = problem.columns, problem.link.signed
        scales = [target_scales(problem, target) for target in index]
        unit, free = np.array([each.unit for each in scales]), np.array([each.free for each in scales])
        is_self = np.array([columns.is_self(target) for target in index])
        kinds = 1.0 * (is_self[..., None] == [False, True]) * columns.blocks(free)[..., :1]
        always_on = np.array([prior.always_on(columns, each, signed) for each in scales]).swapaxes(0, 1)
        sources = np.array([problem.sources(target) for target in index])
        possible = (problem.allowed & ~np.eye(len(problem.allowed), dtype=bool))[list(index)] * 1.0 * columns.n_channels
        first = Conditional(*always_on[:, :, None])
        return cls(np.array(index), columns, signed, unit, free, is_self, kinds, first, sources, possible)

    def of_pairs(self, values: Float[np.ndarray, "chain node node"]) -> Float[np.ndarray, "target chain block"]:
        return values[:, self.nodes[:, None], self.sources].swapaxes(0, 1).repeat(self.columns.n_channels, axis=2)

    def by_block(self, values: Float[np.ndarray, "chain kind ..."]) -> Float[np.ndarray, "target chain block ..."]:
        is_self = self.is_self.reshape(len(self.is_self), 1, -1, *[1] * (values.ndim - 2))
        return np.where(is_self, values[:, None, 1], values[:, None, 0])

    def totals(self, values: Float[np.ndarray, "target chain block"]) -> Float[np.ndarray, "chain kind"]:
        return (values @ self.kinds).sum(axis=0)


@dataclass(frozen=True)
class Hyperparameter(ABC):
    """Immutable: a step returns a new one."""

    values: Named  # each led by the chain, or by the draw once a run is over
    sampled: bool = field(default=True, kw_only=True)  # false if it is given

    @classmethod
    @abstractmethod
    def start(cls, problem: Problem, prior: SpikeSlab, chains: int) -> Self:
        """What the user gave, and a first guess at the rest."""

    @abstractmethod
    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        """The coefficients' prior, with this part filled in."""

    @abstractmethod
    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        """The values, after a step that leaves their full conditional invariant."""

    def record(self, prior: SpikeSlab) -> SpikeSlab:
        """With the typical values filled in."""
        return prior

    def searched(self, targets: Targets, points: Points, rng: np.random.Generator) -> Self:
        """Between stages of burn-in, a conditional with several modes may look for the best."""
        return self

    def variables(self) -> Named:
        """The values as users see them. What is given is left out."""
        return self.values

    def typical(self) -> Named:
        return {name: np.median(values, axis=0) for name, values in self.values.items()}


def overrelaxed(level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The next quantile level of a full conditional, on the other side of its median (Adler 1981).

    A uniform level stays uniform. Where the weights follow a hyperparameter closely, this nearly doubles its pace.
    """
    score = ndtri(np.clip(level, 1e-9, 1 - 1e-9))
    score = -_REFLECTION * score + np.sqrt(1 - _REFLECTION**2) * rng.normal(size=score.shape)
    return np.clip(ndtr(score), 1e-9, 1 - 1e-9)


def for_each(chains: int, values: Named) -> Named:
    return {name: np.broadcast_to(value, (chains, *np.shape(value))) for name, value in values.items()}


def by_kind(values: Named, learned: Mapping[str, Bool[np.ndarray, " kind"]]) -> Named:
    """From (chain, kind) to a variable for each kind that is learned."""
    return {
        prefix + name: each[:, kind]
        for name, each in values.items()
        for kind, prefix in enumerate(("", "self_"))
        if learned[name][kind]
    }
