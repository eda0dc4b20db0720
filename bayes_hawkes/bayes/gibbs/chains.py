"""The chains of all targets. An iteration moves every target's weights, and then draws each chain's hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes.bayes.gibbs.groups import Group, Member, Outcome, Sizes, group_width, planned
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.review import Tuning
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem

_ACCEPTANCE, _LONGEST_STEP = 0.75, 0.8  # of the Hamiltonian move
_COEFFICIENTS_A_DRAW = 2**18  # of all chains. With more, several iterations share a draw of the hyperparameters


class Chains(NamedTuple):
    points: Float[np.ndarray, "target chain column"]
    hyperparameters: list[Hyperparameter]
    cells: Int[np.ndarray, " chain"]  # of a sampled shape
    steps: Float[np.ndarray, " target"]  # of the Hamiltonian move
    efforts: Float[np.ndarray, " target"]  # its moves in an iteration, as a multiple of the usual number
    restarts: Int[np.ndarray, "target chain"]
    compiled: tuple[Sizes, ...] = ()
    iterations: int = 0  # so far


class Trace(NamedTuple):
    """Of some iterations."""

    draws: list[scipy.sparse.csr_array]  # of each target: (iteration · chain, column)
    stats: Float[np.ndarray, "iteration target chain 3"]  # those of an `Outcome`, with the jumps as a share
    history: Named  # of the hyperparameters, and of the shape's "cells": each (iteration, chain, ...)

    @classmethod
    def join(cls, traces: list["Trace"]) -> "Trace":
        draws = [scipy.sparse.vstack(own, format="csr") for own in zip(*(each.draws for each in traces), strict=True)]
        history = {name: np.concatenate([each.history[name] for each in traces]) for name in traces[0].history}
        return cls(draws, np.concatenate([each.stats for each in traces]), history)

    def of_target(self, target: int, iterations: Int[np.ndarray, " draw"]) -> scipy.sparse.csr_array:
        """(chain · draw, column), with the chains laid end to end."""
        chains = self.stats.shape[2]
        return self.draws[target][(iterations * chains + np.arange(chains)[:, None]).ravel()]


@dataclass(frozen=True)
class Sampler:
    """What stays the same from one iteration to the next."""

    problem: Problem
    targets: Targets
    schedule: Schedule
    workers: Workers
    tunings: list[Tuning]
    grid: ShapeGrid | None = None  # if a shape is sampled
    on_iteration: Callable[[], Any] = int

    @property
    def shares(self) -> Float[np.ndarray, "cell knot"]:
        return np.ones((1, 1)) if self.grid is None else self.grid.shares()

    def costs(self, chains: Chains) -> Float[np.ndarray, " target"]:
        """Of an iteration at the usual effort."""
        link, columns, members = (
            self.problem.link,
            self.problem.columns,
            self.members(chains._replace(efforts=1 + 0 * chains.efforts)),
        )
        return np.array([each.sizes(columns).cost(link, columns, each.leaps, each.jumps) for each in members])

    def prior(self, chains: Chains) -> SwitchPrior:
        return SwitchPrior.of(self.targets, chains.hyperparameters, self.schedule.chains)

    def members(self, chains: Chains) -> list[Member]:
        """A target's jumps grow with its switches that are on, and with its effort.

        Where the always-on weights are many, jumps cost little beside the Hamiltonian move, and so more are made.
        """
        columns, repeats = self.problem.columns, np.ceil(chains.efforts / 2)
        on = columns.switches.blocks(chains.points).any(axis=3).sum(axis=2).mean(axis=1)
        leaps, jumps = np.clip(1.8 / chains.steps, 4, 12) + on / 10, 4 * (on + 3) + columns.n_always_on / 3
        counts = np.column_stack([leaps, jumps * chains.efforts / repeats, repeats]).astype(int).tolist()
        own = zip(self.tunings, chains.points, counts, strict=True)
        return [
            Member(each.summary, each.proposals, points, *moves, not chains.iterations) for each, points, moves in own
        ]

    def run(
        self, chains: Chains, length: int, ahead: float, adaptation: float = 0.0, held: int = 0
    ) -> tuple[Chains, Trace]:
        """So many iterations, with about `ahead` expected at their sizes.

        The steps adapt at the rate `adaptation`, and the hyperparameters are `held` for the first few iterations.
        """

        def work(chains: Chains = chains) -> tuple[Chains, Trace]:
            first, traces = chains.iterations, []
            while left := first + length - chains.iterations:
                chains, trace = self._until_crowded(chains, left, ahead, adaptation, first + held)
                traces.append(trace)
            return chains, Trace.join(traces)

        return work() if self.workers.checkpoint is None else self.workers.checkpoint.whole(work)

    def _groups(self, chains: Chains, ahead: float) -> tuple[list[Group], tuple[Sizes, ...]]:
        """Of targets with the same sizes and about as many moves. The costliest come first."""
        link, columns, members = self.problem.link, self.problem.columns, self.members(chains)
        plan, groups = planned(link, columns, members, chains.compiled, ahead * self.schedule.chains), list[Group]()
        for sizes in sorted(set(plan), reverse=True):
            own = [target for target, each in enumerate(plan) if each == sizes]
            own.sort(key=lambda target: (-members[target].repeats, -members[target].jumps))
            width = group_width(sizes, len(plan), self.workers)
            for first in range(0, len(own), width):
                with self.workers.context(len(groups)):
                    groups.append(
                        Group(link, columns, sizes, width, {k: members[k] for k in own[first : first + width]})
                    )
        return groups, tuple(dict.fromkeys([*chains.compiled, *plan]))

    def _until_crowded(
        self, chains: Chains, length: int, ahead: float, adaptation: float, held: int
    ) -> tuple[Chains, Trace]:
        """It ends early if a chain is about to run out of slots."""
        (groups, compiled), columns = self._groups(chains, ahead), self.problem.columns
        rng, *streams = self.schedule.generator(len(self.tunings), chains.iterations).spawn(1 + len(groups))
        shares = self.shares
        every = int(np.clip(chains.points.size // _COEFFICIENTS_A_DRAW, 1, 8))
        chains, prior, outcomes, history = chains._replace(compiled=compiled), self.prior(chains), [], []
        with self.workers.repeatedly(len(groups)) as run:
            for done in range(1, length + 1):
                given = prior, shares, shares[chains.cells] @ np.arange(shares.shape[1]), chains.steps
                outcomes.append(run([partial(g.advance, *given, own) for g, own in zip(groups, streams, strict=True)]))
                pairs = list(zip(groups, outcomes[-1], strict=True))
                crowded = any(group.is_crowded(outcome) for group, outcome in pairs)
                steps, chains = chains.steps.copy(), chains._replace(iterations=chains.iterations + 1)
                for group, outcome in pairs if adaptation else ():
                    steps[group.targets] *= np.exp(adaptation * (outcome.stats[..., 1].mean(axis=1) - _ACCEPTANCE))
                chains = chains._replace(steps=np.minimum(steps, _LONGEST_STEP))
                # The values that are recorded are those that the weights were drawn under, and go with their fits.
                values = {
                    name: own for each in chains.hyperparameters if each.sampled for name, own in each.values.items()
                }
                history.append(values | {"cells": chains.cells})
                if self.grid is not None and chains.iterations > held:
                    heights = np.nan_to_num(
                        sum(each.fits.sum(axis=0, dtype=float) for each in outcomes[-1]), nan=-np.inf
                    )
                    chains = chains._replace(cells=(heights + rng.gumbel(size=heights.shape)).argmax(axis=1))
                if done % every == 0 or done == length or crowded:
                    chains = chains._replace(points=_points(pairs, chains.points.shape, columns.n_always_on))
                    if chains.iterations > held and values:
                        drawn = [
                            replace(each, values=each.draw(self.targets, chains.points, rng)) if each.sampled else each
                            for each in chains.hyperparameters
                        ]
                        prior = self.prior(chains := chains._replace(hyperparameters=drawn))
                self.on_iteration()
                if crowded:
                    break
        draws, stats = [None] * len(self.tunings), np.zeros((done, *chains.points.shape[:2], 3), np.float32)
        for group, own in zip(groups, zip(*outcomes, strict=True), strict=True):
            stacked = Outcome._make(map(np.stack, zip(*own, strict=True)))
            stats[:, group.targets] = stacked.stats / [1, 1, group.jumps]
            for lane, target in enumerate(group.targets):
                draws[target] = _sparse(Outcome._make(each[:, lane] for each in stacked), columns.size)
        return chains, Trace(draws, stats, {name: np.stack([each[name] for each in history]) for name in history[0]})


def _entries(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values (..., entry) of the weights. Those of the blank switch lie past the last column."""
    *shape, lead = outcome.always_on.shape
    size = outcome.weights.shape[-1]
    switched = (lead + size * outcome.switches[..., None] + np.arange(size, dtype=np.int32)).reshape(*shape, -1)
    places = np.concatenate([np.broadcast_to(np.arange(lead, dtype=np.int32), (*shape, lead)), switched], axis=-1)
    return places, np.concatenate([outcome.always_on, outcome.weights.reshape(*shape, -1)], axis=-1)


def _points(pairs: list[tuple[Group, Outcome]], shape: tuple[int, ...], lead: int) -> np.ndarray:
    points = np.zeros((*shape[:2], shape[2] + pairs[0][1].weights.shape[-1]))
    for group, outcome in pairs:
        places, values = _entries(outcome)
        points[group.targets[:, None, None], np.arange(shape[1])[:, None], places] = values
    return points[..., : shape[2]]


def _sparse(outcome: Outcome, size: int) -> scipy.sparse.csr_array:
    places, values = (each.reshape(-1, each.shape[-1]) for each in _entries(outcome))
    on = values != 0
    starts = np.append(0, np.cumsum(on.sum(axis=1))).astype(np.int32)
    return scipy.sparse.csr_array((values[on], places[on], starts), (len(on), size)).sorted_indices()
