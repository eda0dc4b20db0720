"""Gibbs sampling of a network: a round advances every target's chains, and then draws each chain's hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from bayes_hawkes.bayes.gibbs.course import Chains, Given, advance
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem

SHORTEST_ROUND = 3  # iterations. Fewer would change the coefficients too little to be worth a call
_AT_ONCE = 2**19  # coefficients in one step of the hyperparameters, which then stay in the cache


class State(NamedTuple):
    hyperparameters: list[Hyperparameter]
    chains: list[Chains]  # of each target
    grid: ShapeGrid | None = None  # if a shape is sampled
    cells: Int[np.ndarray, " chain"] | None = None
    rounds: int = 0  # so far

    @property
    def coupled(self) -> bool:
        """Whether anything that is sampled ties the targets together."""
        return self.grid is not None or any(each.sampled for each in self.hyperparameters)

    @property
    def points(self) -> np.ndarray:
        return np.array([each.points for each in self.chains], dtype=float)


History = Named  # the hyperparameters' values that go with each draw, and the shape's "cells": each (chain, draw, ...)


@dataclass(frozen=True)
class Gibbs:
    """Without `workers`, this is itself one target's task, and runs where it is."""

    problem: Problem
    targets: Targets
    schedule: Schedule
    workers: Workers | None = None
    progress: Callable[[float], Any] = float  # hears of the iterations made

    def each(self, task: Callable[..., Any], state: State, *per_target: Sequence[Any], **options: Any) -> list[Any]:
        """`task(problem, target, given, ...)` for each target."""
        prior, index = self.targets.always_on, self.targets.nodes.tolist()
        for hyperparameter in state.hyperparameters:
            prior = hyperparameter.give(self.targets, prior)
        priors, resident = BlockPrior.of(self.targets, prior, self.schedule.chains), self.workers is not None
        arguments = [[Given(priors.take(k), resident, state.grid, state.cells) for k in range(len(index))], *per_target]
        if self.workers is None:
            return [task(self.problem, *each) for each in zip(index, *arguments, strict=True)]
        by_target = (dict(zip(index, each, strict=True)) for each in arguments)
        return self.workers.map(task, self.problem, *by_target, targets=index, **options)

    def generator(self, state: State, purpose: int = 0) -> np.random.Generator:
        return self.schedule.generator(self.problem.events.n_nodes + purpose, state.rounds)

    def run(self, state: State, draws: int, rounds: int) -> tuple[State, list[Trace], History]:
        """So many draws of each chain. With no `rounds`, the hyperparameters stay as they are."""
        if self.workers is None or self.workers.checkpoint is None:
            return self._run(state, draws, rounds)
        # A round is too short to be worth a file.
        unkept = replace(self, workers=replace(self.workers, checkpoint=None))
        return self.workers.checkpoint.whole(partial(unkept._run, state, draws, rounds))

    def refreshed(self, state: State, traces: list[Trace], history: History) -> History:
        """With one more Gibbs step for each draw, given its own coefficients, so that a round's draws all differ.

        The chains do not go on from these. Each is still a draw of the joint posterior.
        """
        rng, (chains, draws, size), pieces = self.generator(state, 2), traces[0].draws.shape, []
        for part in np.array_split(np.arange(draws), min(-(-len(traces) * chains * draws * size // _AT_ONCE), draws)):
            points = np.array([each.draws[:, part].reshape(-1, size) for each in traces], dtype=float)
            pieces.append({name: own[:, part] for name, own in history.items()})
            for each in _with_draws(state, pieces[-1]):
                pieces[-1] |= _by_chain(each.draw(self.targets, points, rng), chains) if each.sampled else {}
        return joined(pieces)

    def _run(self, state: State, draws: int, rounds: int) -> tuple[State, list[Trace], History]:
        learns, rounds = bool(rounds) and state.coupled, max(rounds * state.coupled, 1)
        thinnings, pieces, states = [max(each.thinning, least_thinning(rounds, draws)) for each in state.chains], [], []
        for done in range(rounds):
            steps = [
                np.arange(done * draws * each // rounds, (done + 1) * draws * each // rounds) for each in thinnings
            ]
            kept = [(own + 1) % each == 0 for own, each in zip(steps, thinnings, strict=True)]
            outcomes = self.each(partial(advance, schedule=self.schedule), state, state.chains, kept)
            chains, traces, fits = map(list, zip(*outcomes, strict=True))
            pieces.append(traces)
            values = {name: own for each in state.hyperparameters if each.sampled for name, own in each.values.items()}
            states.append(values if state.cells is None else values | {"cells": state.cells})
            state = state._replace(chains=chains, rounds=state.rounds + 1)
            state = self._drawn(state, fits) if learns else state
            self.progress(sum(map(len, steps)))
        # Whatever its thinning, a target makes its kth draw in this round.
        made_in = -(-np.arange(1, draws + 1) * rounds // draws) - 1
        history = {name: np.stack([each[name] for each in states], axis=1)[:, made_in] for name in states[0]}
        return state, [Trace.join(list(own)) for own in zip(*pieces, strict=True)], history

    def _drawn(self, state: State, fits: list[Any]) -> State:
        rng, points = self.generator(state), state.points
        drawn = [
            replace(each, values=each.draw(self.targets, points, rng)) if each.sampled else each
            for each in state.hyperparameters
        ]
        if state.grid is None:
            return state._replace(hyperparameters=drawn)
        heights = np.nan_to_num(np.sum(fits, axis=0, dtype=float), nan=-np.inf)
        return state._replace(hyperparameters=drawn, cells=(heights + rng.gumbel(size=heights.shape)).argmax(axis=1))


def least_thinning(rounds: int, draws: int) -> int:
    return -(-rounds * SHORTEST_ROUND // draws) if rounds > 1 else 1


def joined(pieces: Sequence[History]) -> History:
    return {name: np.concatenate([each[name] for each in pieces], axis=1) for name in pieces[0]}


def named_draws(state: State, history: History) -> tuple[list[Hyperparameter], Named]:
    """The hyperparameters with all their draws as their values, and the variables (chain, draw, ...) that users see."""
    drawn, chains = _with_draws(state, history), len(state.chains[0].points)
    variables = _by_chain(
        {name: own for each in drawn if each.sampled for name, own in each.variables().items()}, chains
    )
    if state.grid is not None:
        variables[state.grid.label] = np.exp(state.grid.logs[history["cells"]])
    return drawn, variables


def _with_draws(state: State, history: History) -> list[Hyperparameter]:
    flat = {name: own.reshape(-1, *own.shape[2:]) for name, own in history.items()}
    return [
        replace(each, values={k: flat[k] for k in each.values}) if each.sampled else each
        for each in state.hyperparameters
    ]


def _by_chain(values: Named, chains: int) -> History:
    return {name: own.reshape(chains, -1, *own.shape[1:]) for name, own in values.items()}
