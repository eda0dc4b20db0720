"""What the Gibbs sampler asks of a quantity that all targets share.

Given the shared quantities, the targets are independent. So each samples by itself, under one *reference* value of
every quantity, and sends a few numbers for each draw: its summaries. From those, `joint` samples the quantities
and corrects the targets' draws for them. Between rounds of warm-up, the reference moves to where that leads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.shapes.search import Learned

WALKERS = 32  # short chains of the shared quantities, which advance together as arrays

Draws = Mapping[int, Float[np.ndarray, "draw column"]]  # by target
Named = dict[str, np.ndarray]
Summaries = Float[np.ndarray, "walker target summary"]  # of the draw that each walker has of each target


class TargetPrior(NamedTuple):
    """A block is on with its `inclusion`. What is on is normal, cut off at zero unless the link is signed.

    A `concentration` over one then draws an edge's size towards the typical one.
    """

    centre: Float[np.ndarray, " column"]
    spread: Float[np.ndarray, " column"]
    inclusion: Float[np.ndarray, " block"]
    concentration: Float[np.ndarray, " block"]
    scales: Scales
    basis_inclusion: Float[np.ndarray, "block basis"] | None = None  # if each is on or off by itself
    coupling: Float[np.ndarray, "block block"] | None = None  # what each block that is on adds to the others' log odds


class Settled(NamedTuple):
    """The model and the prior, with what has been learned filled in. A result keeps both."""

    learned: Learned
    prior: SpikeSlab

    @property
    def problem(self) -> Problem:
        return self.learned.problem


@dataclass(frozen=True)
class Shared(ABC):
    """Immutable: a step returns a new one."""

    reference: Named
    walkers: Named  # each led by the walker; empty if the quantity is given, or plugged in

    needs_every_target: ClassVar[bool] = False  # in warm-up, where otherwise some of a large network are enough
    changes_features: ClassVar[bool] = False  # and not only the prior

    @classmethod
    @abstractmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        """What the user gave, and a first guess at the rest."""

    @abstractmethod
    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        """A target's prior, with this quantity's part filled in at the reference."""

    @abstractmethod
    def summarize(
        self, problem: Problem, target: int, draws: Float[np.ndarray, "draw column"]
    ) -> Float[np.ndarray, "draw summary"]:
        """All that this quantity needs to know of a target's draws."""

    @abstractmethod
    def slopes(self, values: Named) -> Float[np.ndarray, "walker target summary"]:
        """The log density of a target's draw is slopes · summaries, but for terms that are free of one or the other.

        Slopes that all targets have in common may come with a target axis of length one.
        """

    @abstractmethod
    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        """The walkers, after a step that leaves their conditional given the summaries invariant."""

    @abstractmethod
    def record(self, settled: Settled) -> Settled:
        """With the typical values filled in."""

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        """With a new reference, once the walkers have seen a round of warm-up."""
        return replace(self, reference=self.typical())

    def at(self, walker: int) -> Self:
        """With one walker's values as the reference."""
        return replace(self, reference=self.reference | {name: each[walker] for name, each in self.walkers.items()})

    def finish(self, problem: Problem, draws: Sequence[scipy.sparse.csr_array], workers: Workers) -> Self:
        """Ready to summarize the draws that are kept."""
        return self

    def variables(self) -> Named:
        """The walkers as users see them. What is given is left out."""
        return self.walkers

    def typical(self) -> Named:
        """Shaped like the reference."""
        return {name: np.median(values, axis=0) for name, values in self.walkers.items()} or self.reference

    def reference_slopes(self) -> Float[np.ndarray, "1 target summary"]:
        return self.slopes({name: value[None] for name, value in self.reference.items()})


def setting_out(reference: Named, learns: bool | np.bool_ = True) -> Named:
    """Walkers that all stand at the reference."""
    return {name: np.repeat(value[None], WALKERS, axis=0) for name, value in reference.items() if learns}


def kinds_of(problem: Problem, target: int) -> Bool[np.ndarray, "kind block"]:
    """Which of a target's blocks can be on, of those from other nodes and of those from itself."""
    columns = problem.columns
    return (columns.is_self(target) == [[False], [True]]) & np.repeat(problem.allowed[target], columns.n_channels)


def by_kind(walkers: Named, learned: Mapping[str, Bool[np.ndarray, " kind"]]) -> Named:
    """From (walker, kind) to a variable for each kind that is learned."""
    return {
        prefix + name: values[:, kind]
        for name, values in walkers.items()
        for kind, prefix in enumerate(("", "self_"))
        if learned[name][kind]
    }


def random_walk(
    points: Float[np.ndarray, "*chain axis"],
    log_density: Callable[[np.ndarray], Float[np.ndarray, " *chain"]],
    steps: Float[np.ndarray, "step *chain axis"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "*chain axis"]:
    """Metropolis, with symmetric steps that the caller has drawn."""
    heights = log_density(points)
    for step, slack in zip(steps, rng.exponential(size=steps.shape[:-1]), strict=True):
        tried = log_density(points + step)
        accepted = tried > heights - slack
        points, heights = points + step * accepted[..., None], np.where(accepted, tried, heights)
    return points


def target_prior(settled: Settled, quantities: Sequence[Shared], target: int) -> TargetPrior:
    problem = settled.problem
    columns, scales = problem.columns, target_scales(problem, target)
    always_on = settled.prior.always_on(columns, scales, problem.link.signed)
    centre, spread = (np.pad(part, (0, columns.size - part.size)) for part in always_on)
    prior = TargetPrior(centre, spread, np.zeros(columns.n_blocks), np.ones(columns.n_blocks), scales)
    for quantity in quantities:
        prior = quantity.give(problem, target, prior)
    return prior
