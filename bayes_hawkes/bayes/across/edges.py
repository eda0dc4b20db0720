"""The chains' edges, and the moves that leave them on or off in the same recordings.

A move visits one edge of every target in every chain. All are judged by the exact likelihood, and its curvature only
sets the length of steps. What no recording uses is integrated out, and drawn from the prior when a visit needs it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.bayes.across.prior import EdgePrior, led, log_spread, of_kinds
from bayes_hawkes.bayes.across.stack import Blocks, Position, Weights
from bayes_hawkes.bayes.shared.base import Named

Rng = np.random.Generator


class Edges(NamedTuple):
    """Led by (chain, target, source), or in a visit by (chain, target)."""

    kernels: Float[np.ndarray, "... basis"]
    sizes: Float[np.ndarray, "... size"]
    picks: Int[np.ndarray, "... recording"]  # which size each recording has, from one; zero if it lacks the edge

    @property
    def factors(self) -> Float[np.ndarray, "... recording"]:
        firsts = np.arange(0, self.sizes.size, self.sizes.shape[-1]).reshape(*self.sizes.shape[:-1], 1)
        return self.sizes.take(firsts + self.picks - 1) * (self.picks > 0)

    @property
    def weights(self) -> Float[np.ndarray, "... recording basis"]:
        return self.factors[..., None] * self.kernels[..., None, :]

    @property
    def members(self) -> Bool[np.ndarray, "... recording size"]:
        return self.picks[..., None] == 1 + np.arange(self.sizes.shape[-1])

    @property
    def in_use(self) -> Bool[np.ndarray, "... size"]:
        shape = self.picks.shape[:-1]
        seen = np.zeros((*shape, 1 + self.sizes.shape[-1]), bool)
        seen.put(np.arange(0, seen.size, seen.shape[-1]).reshape(*shape, 1) + self.picks, True)
        return seen[..., 1:]

    @property
    def on(self) -> Bool[np.ndarray, "..."]:
        return self.picks.max(axis=-1) > 0


@dataclass
class Chains:
    """Moves change it in place."""

    edges: Edges
    prior: EdgePrior
    position: Position
    rng: Rng

    def visit(self, sources: Blocks) -> "Visit":
        at = np.arange(len(sources))[:, None], self.position.targets, sources
        old = Edges(*(each[at] for each in self.edges))
        return Visit(self, at, old, old.weights)

    def learn(self, members: Bool[np.ndarray, "target source kind"], spread: bool) -> None:
        """The prior, given what is in use."""
        (kernels, sizes, _), n_chains = self.edges, len(self.edges.picks)
        in_use = self.edges.in_use
        self._recentre(in_use)
        kernels = (kernels * self.edges.on[..., None]).reshape(n_chains, -1, kernels.shape[-1])
        sizes = (sizes * in_use).reshape(n_chains, -1)
        self.prior.learn(kernels, sizes, members.reshape(-1, 2), self.rng)
        if spread:
            self.prior.learn_spread(sizes, self.rng)

    def _recentre(self, in_use: Bool[np.ndarray, "chain target source size"]) -> None:
        """A kernel times any number, with its sizes divided by it, gives the same weights. This draws that number."""
        at = np.nonzero(self.edges.on)
        (kernels, sizes, _), prior, in_use = (each[at] for each in self.edges), self.prior, in_use[at]
        own, used = (at[0], 1 * (at[1] == at[2])), kernels != 0
        width, spread = prior.width[own], prior.spread[at[0]]
        logs = np.log(np.abs(kernels), out=np.zeros(used.shape), where=used)
        pull = (used * (prior.centre[own][:, None] - logs)).sum(axis=1) / width**2
        pull += (in_use * np.log(np.abs(sizes))).sum(axis=1) / spread**2
        precision = used.sum(axis=1) / width**2 + in_use.sum(axis=1) / spread**2
        factors = np.exp(self.rng.normal(pull / precision, precision**-0.5))
        if prior.signed:
            chances = (prior.positive[own], np.sign(kernels)), (1 - prior.flips[at[0], None], np.sign(sizes) * in_use)
            as_it_is = sum((signs * np.log(each / (1 - each))).sum(axis=1) for each, signs in chances)
            factors *= np.where(self.rng.logistic(size=factors.size) < as_it_is, 1.0, -1.0)
        self.edges.kernels[at], self.edges.sizes[at] = kernels * factors[:, None], sizes / factors[:, None]


class Visit(NamedTuple):
    chains: Chains
    at: tuple[np.ndarray, np.ndarray, Blocks]
    old: Edges
    weights: Float[np.ndarray, "chain target recording basis"]

    @property
    def kinds(self) -> Int[np.ndarray, "chain target"]:
        return 1 * (self.at[1] == self.at[2])

    @property
    def information(self) -> Float[np.ndarray, "chain target recording basis basis"]:
        return self.chains.position.stack.edges.information[self.at[1:]]

    def refreshed(self) -> Edges:
        """With what is not in use drawn from the prior."""
        (kernels, sizes, picks), prior, rng = self.old, self.chains.prior, self.chains.rng
        kernels = np.where(self.old.on[..., None], kernels, prior.draw_kernels(self.kinds, rng))
        return Edges(kernels, np.where(self.old.in_use, sizes, prior.draw_sizes(sizes.shape, rng)), picks)

    def gains(self, weights: Float[np.ndarray, "chain target candidate recording basis"]) -> np.ndarray:
        position = self.chains.position
        return position.gains(position.stack.edges, self.at[2], weights - self.weights[:, :, None])

    def gain(self, new: Edges) -> Float[np.ndarray, "chain target recording"]:
        return self.gains(new.weights[:, :, None])[:, :, 0]

    def accept(self, new: Edges, where: Bool[np.ndarray, "chain target"]) -> None:
        new = Edges(*(np.where(where[..., None], *both) for both in zip(new, self.old, strict=True)))
        self.chains.position.shift(self.chains.position.stack.edges, self.at[2], new.weights - self.weights)
        for whole, part in zip(self.chains.edges, new, strict=True):
            whole[self.at] = part

    def judge(self, new: Edges, log_ratio: Float[np.ndarray, "chain target"]) -> None:
        """Metropolis and Hastings' test, where the edge is on. `log_ratio` has all but the likelihood."""
        passed = -self.chains.rng.exponential(size=log_ratio.shape) < log_ratio + self.gain(new).sum(axis=2)
        self.accept(new, passed & self.old.on)

    def judge_kernels(self, kernels: np.ndarray, hastings: np.ndarray | float = 0.0) -> None:
        old, new = (self.chains.prior.log_kernels(each, self.kinds) for each in (self.old.kernels, kernels))
        self.judge(self.old._replace(kernels=np.where(np.isfinite(new)[..., None], kernels, 1.0)), new - old + hastings)


class Tie(ABC):
    """The prior of which recordings have an edge, and of which of its sizes they have."""

    spread: ClassVar[float | None]  # of the sizes' logs; None learns it

    present: Bool[np.ndarray, "target source recording"]  # whether a recording has both nodes, and the edge may exist
    members: Bool[np.ndarray, "target source kind"]  # of the edges that may exist

    def __init__(self, present: np.ndarray, chains: int) -> None:
        self.present = present
        self.members = present.any(axis=2, keepdims=True) & (np.eye(len(present))[..., None] == [0, 1])

    @property
    @abstractmethod
    def n_sizes(self) -> int:
        """Of an edge."""

    @abstractmethod
    def picks(self, on: Bool[np.ndarray, "chain target source recording"]) -> np.ndarray:
        """For a start with these edges."""

    @abstractmethod
    def switch(self, visit: Visit) -> None:
        """Draw the picks of all recordings at once."""

    @abstractmethod
    def moves(self, n_basis: int) -> list[Callable[[Visit], None]]:
        """For an edge that is on, and stays so."""

    @abstractmethod
    def learn(self, edges: Edges, rng: Rng) -> None:
        """Draw its own hyperparameters."""

    @abstractmethod
    def population(self, edges: Edges) -> tuple[Float[np.ndarray, "... basis"], np.ndarray]:
        """Each edge's typical kernel and its prevalence, or zeros if it is none of the population's."""

    @abstractmethod
    def variables(self) -> Named:
        """The hyperparameters, each (chain, kind)."""


def steps(shape: tuple[int, ...], rng: Rng) -> np.ndarray:
    """In standard errors. Most have two humps, which wastes none near zero (Yang and Rodríguez 2013)."""
    humps = np.where(rng.random(shape) < 0.5, 2.2, -2.2) + 0.7 * rng.standard_normal(shape)
    return humps * np.where(rng.random(shape) < 0.8, 1.0, np.exp(rng.uniform(-2.5, 1.5, shape)))


def pick(logs: Float[np.ndarray, "... choice"], rng: Rng) -> Int[np.ndarray, "..."]:
    return (logs + rng.gumbel(size=logs.shape)).argmax(axis=-1)


def move_levels(chains: Chains, level: int) -> None:
    """One always-on coefficient, in every recording by itself."""
    position, rng = chains.position, chains.rng
    lines, blocks = position.stack.levels, np.full(position.levels.shape[:2], level)
    errors = position.stack.free[..., level] / np.sqrt(np.maximum(lines.information[:, level, :, 0, 0], 1e-300))
    change = (errors * steps(position.levels.shape[:3], rng))[..., None]
    passed = -rng.exponential(size=change.shape[:3]) < position.gains(lines, blocks, change[:, :, None])[:, :, 0]
    position.shift(lines, blocks, change * passed[..., None])


def size_information(visit: Visit) -> Float[np.ndarray, "chain target recording"]:
    return np.einsum("ctb,ctrbd,ctd->ctr", visit.old.kernels, visit.information, visit.old.kernels).clip(0.0)


def move_sizes(visit: Visit) -> None:
    """Each size acts in recordings of its own, so each is judged by itself."""
    old, prior, rng, members = visit.old, visit.chains.prior, visit.chains.rng, 1.0 * visit.old.members
    precision = (size_information(visit)[:, :, None] @ members)[:, :, 0] + led(prior.spread, 3) ** -2.0
    sizes = old.sizes + steps(precision.shape, rng) / np.sqrt(precision) * old.in_use
    log_ratio = (visit.gain(old._replace(sizes=sizes))[:, :, None] @ members)[:, :, 0]
    passed = -rng.exponential(size=sizes.shape) < log_ratio + prior.log_sizes(sizes) - prior.log_sizes(old.sizes)
    visit.accept(old._replace(sizes=np.where(passed, sizes, old.sizes)), old.on)


def _precision(visit: Visit) -> Float[np.ndarray, "chain target basis basis"]:
    """Of the kernel, roughly. It does not depend on the kernel."""
    prior, identity = visit.chains.prior, np.eye(visit.old.kernels.shape[-1])
    information = (visit.old.factors[..., None, None] ** 2 * visit.information).sum(axis=2)
    stiffness = of_kinds(np.exp(prior.centre) * prior.width, visit.kinds)[..., None, None] ** -2.0
    return information * (1 + 1e-4 * identity) + stiffness * identity


def _among(precision: np.ndarray, chosen: Bool[np.ndarray, "chain target basis"]) -> np.ndarray:
    return np.where(chosen[..., None] & chosen[..., None, :], precision, np.eye(chosen.shape[-1]))


def _compensated(visit: Visit, new: np.ndarray, moved: Bool[np.ndarray, "chain target basis"]) -> np.ndarray:
    """The other weights that are used give way, by regression. That is a shear, so its Jacobian is one."""
    precision, others = _precision(visit), (visit.old.kernels != 0) & ~moved
    pull = precision @ (new - visit.old.kernels)[..., None] * others[..., None]
    return new - np.linalg.solve(_among(precision, others), pull)[..., 0] * others


def move_kernels(visit: Visit) -> None:
    """A random walk of the weights that are used."""
    kernels, used, rng = visit.old.kernels, visit.old.kernels != 0, visit.chains.rng
    roots = np.linalg.cholesky(_among(_precision(visit), used))
    direction = rng.standard_normal(used.shape) * used
    direction *= steps((*used.shape[:2], 1), rng) / np.linalg.norm(direction, axis=2, keepdims=True)
    visit.judge_kernels(kernels + used * np.linalg.solve(roots.swapaxes(2, 3), direction[..., None])[..., 0])


def toggle_basis(visit: Visit) -> None:
    """One basis function is dropped, or gets a weight from the prior."""
    kernels, prior, rng = visit.old.kernels, visit.chains.prior, visit.chains.rng
    chosen = np.arange(kernels.shape[2]) == rng.integers(kernels.shape[2], size=(*kernels.shape[:2], 1))
    new = np.where(chosen, prior.draw_weights(visit.kinds, rng) * (kernels == 0), kernels)
    back, forth = (prior.log_weights(each * chosen, visit.kinds).sum(axis=2) for each in (kernels, new))
    visit.judge_kernels(_compensated(visit, new, chosen), back - forth)


def regroup_basis(visit: Visit) -> None:
    """A used basis function and another, mostly a near one, keep their sum: it goes to either, or is split anew."""
    kernels, signed, rng = visit.old.kernels, visit.chains.prior.signed, visit.chains.rng
    places, shape = np.arange(kernels.shape[2]), (*kernels.shape[:2], 1)
    nearness = (places[:, None] != places) / np.maximum(np.abs(places[:, None] - places), 1) ** 2

    def pair_chances(each: np.ndarray) -> np.ndarray:
        return (nearness * ((each != 0)[..., None] | (each != 0)[..., None, :])).reshape(*shape[:2], -1)

    with np.errstate(divide="ignore"):
        pair = np.divmod(pick(np.log(pair_chances(kernels)), rng), places.size)
    first, second = (places == each[..., None] for each in pair)
    total, how = (kernels * (first | second)).sum(axis=2, keepdims=True), rng.integers(4, size=shape)
    split = 0.5 + rng.standard_cauchy(shape) / 2 if signed else rng.random(shape)
    share = np.where(how < 2, how, split)
    new = np.where(first, share * total, np.where(second, (1 - share) * total, kernels))

    def log_chance(each: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Of proposing it from that start, beside that of giving all to one."""
        own = (each * first).sum(axis=2) / total[..., 0]
        density = (2 / np.pi / (1 + (2 * own - 1) ** 2) if signed else 1.0) / np.abs(total[..., 0])
        both = (each * (first | second) != 0).sum(axis=2) == 2
        return np.log(np.where(both, 2 * density, 1.0) / pair_chances(start).sum(axis=2))

    visit.judge_kernels(_compensated(visit, new, first | second), log_chance(kernels, new) - log_chance(new, kernels))


# For kernels of several basis functions.
BASIS_MOVES = [toggle_basis, move_kernels, regroup_basis, toggle_basis, move_kernels]


def stretch_sizes(chains: Chains) -> Weights:
    """The sizes' spread, with all their logs in proportion. Weak data leave it no other way to move far.

    It leaves the predictors behind, and returns the weights to make them anew from.
    """
    old, prior, rng = chains.edges, chains.prior, chains.rng
    change = 0.6 * rng.standard_normal(prior.spread.size) * np.exp(rng.uniform(-2, 0, prior.spread.size))
    new = old._replace(sizes=np.sign(old.sizes) * np.abs(old.sizes) ** led(np.exp(change), 4))
    new = old._replace(sizes=np.where(old.in_use, new.sizes, old.sizes))
    before, logs = old.weights, np.log(prior.spread)
    difference = new.weights - before
    log_ratio = chains.position.gain_of_all(difference).sum(axis=(1, 2)) + log_spread(logs + change) - log_spread(logs)
    passed = -rng.exponential(size=change.size) < log_ratio
    old.sizes[passed], prior.spread = new.sizes[passed], np.exp(logs + change * passed)
    difference *= led(passed, 5)
    chains.position.levels = chains.position.levels + chains.position.stack.given_way(difference)
    return before + difference
