"""Burn-in, in stages. After each, the moves are tuned, stuck chains restart, and shapes follow the draws."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_hawkes.bayes.gibbs.chains import absent, possible, restarted, tuned
from bayes_hawkes.bayes.gibbs.course import Chains, Given
from bayes_hawkes.bayes.gibbs.rounds import SHORTEST_ROUND, Gibbs, State
from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import poisson_information
from bayes_hawkes.shapes.search import Learned, refine_shapes

_ROUND = 8  # iterations
_UNSETTLED = 4.0  # standard errors, and a tenth at least, by which a shape that is plugged in may move at the last


def burn_in(
    gibbs: Gibbs, state: State, prior: SpikeSlab, learned: Learned | None = None, sample_shape: bool = False
) -> tuple[Gibbs, State, Learned | None]:
    """Shapes that were `learned` are sampled from the second stage on, or else refined by Monte Carlo EM."""
    problem, warmup = gibbs.problem, gibbs.schedule.warmup
    refines = learned is not None and bool(learned.shapes) and not sample_shape
    later = 4 if refines or problem.columns.selects_basis or problem.link.has_corner else 2
    # The first stage makes many exact moves, which is slow, so it is short. It only leaves the starts behind.
    first = max(-(-warmup // 20), 1)
    each = SHORTEST_ROUND if problem.columns.selects_basis else _ROUND
    if learned is not None and sample_shape:  # the first stage holds it, but on the grid, so that one program serves
        [(label, unknown)], spread = learned.unknowns.items(), _shape_error(gibbs, state)
        centre, bounds = np.log(learned.shapes[label]), np.log([unknown.lower, unknown.upper]).tolist()
        grid = ShapeGrid(label, *bounds, *bounds).around(centre, spread)
        state = state._replace(grid=grid, cells=grid.nearest(np.full(gibbs.schedule.chains, centre)))
    for stage, length in enumerate([first] + [max(-(-(warmup - first) // later), 1)] * later):
        if dropped := length // (4 if stage else 2):
            state = gibbs.run(state, dropped, max(dropped // each, 1) * bool(stage))[0]
        state, traces, history = gibbs.run(state, length - dropped, max((length - dropped) // each, 1) * bool(stage))
        state = state._replace(chains=gibbs.each(partial(_reviewed, stage=stage), state, state.chains, traces))
        if stage == later:
            break
        rng, points = gibbs.generator(state, 1), state.points
        searched = [
            each.searched(gibbs.targets, points, rng) if each.sampled else each for each in state.hyperparameters
        ]
        state = state._replace(hyperparameters=searched)
        if state.grid is not None and stage:
            state = regridded(state, state.grid.refitted(history["cells"]))
        elif learned is not None and refines and stage:
            gibbs, state, learned = _refined(gibbs, state, prior, learned, traces, last=stage == later - 1)
    return gibbs, state, learned


def regridded(state: State, grid: ShapeGrid) -> State:
    assert state.grid is not None
    return state._replace(grid=grid, cells=grid.nearest(state.grid.logs[state.cells]))


def _reviewed(problem: Problem, index: int, given: Given, chains: Chains, trace: Trace, stage: int) -> Chains:
    if not stage:  # it is too short to judge the chains by
        return tuned(problem, index, given, chains, trace, None)
    chains, trace = restarted(chains, trace)
    return tuned(problem, index, given, chains, trace, absent(problem, index, given, chains, trace))


def _refined(
    gibbs: Gibbs, state: State, prior: SpikeSlab, learned: Learned, traces: list[Trace], last: bool
) -> tuple[Gibbs, State, Learned]:
    assert gibbs.workers is not None
    index = gibbs.targets.nodes.tolist()
    draws = {target: np.vstack(list(trace.draws)) for target, trace in zip(index, traces, strict=True)}
    refined = refine_shapes(learned, gibbs.workers, draws)
    if refined.problem is learned.problem:
        return gibbs, state, refined
    positive = [label for label, unknown in learned.unknowns.items() if unknown.positive]
    moved = max((np.abs(np.log(refined.shapes[k] / learned.shapes[k])).max() for k in positive), default=0.0)
    if (
        last
        and moved > max(_UNSETTLED * _shape_error(gibbs, state), 0.1)
        and all(map(np.isscalar, refined.shapes.values()))
    ):
        refined = refined._replace(converged=False)
    gibbs = replace(gibbs, problem=refined.problem, targets=Targets.of(refined.problem, prior, index))
    return gibbs, state._replace(chains=gibbs.each(possible, state, state.chains)), refined


def _shape_error(gibbs: Gibbs, state: State) -> float:
    """Roughly, of the log of a time scale. Its information is about the sum of the edges' squared z-scores."""
    pairs = zip(gibbs.targets.nodes, state.chains, strict=True)
    squares = (own.landmarks.reference**2 @ poisson_information(gibbs.problem, target) for target, own in pairs)
    return float(1 + sum(squares)) ** -0.5
