"""The whole run. If all targets' features fit in memory, they are sampled together with the hyperparameters.

Otherwise some of them sample the hyperparameters, whose typical values are then plugged in (empirical Bayes). Given
those, or if there are none, each target is a task of its own.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_hawkes._arrays import in_float64
from bayes_hawkes.bayes.gibbs.blocks import Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.burn_in import burn_in
from bayes_hawkes.bayes.gibbs.chains import start_chains
from bayes_hawkes.bayes.gibbs.course import Chains, Given, rehearse
from bayes_hawkes.bayes.gibbs.rounds import Gibbs, State, named_draws
from bayes_hawkes.bayes.gibbs.shortlist import has_many_edges
from bayes_hawkes.bayes.gibbs.stopping import keep_draws
from bayes_hawkes.bayes.gibbs.tuning import first_rates
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.runs import Sampled, Schedule, TargetDraws
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Hyperparameter, Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.search import Learned, at_first_shapes, learn_shapes

_RESIDENT = 3 * 2**30  # bytes that may stay in memory between rounds
_FEWEST, _MOST = 12, 100  # targets that learn what is plugged in: a few hundred edges fix it to some percent
_FEW_DRAWS = 200  # that they make
_PADDING = 6e6  # features that cost as much as compiling one more size, where every iteration reads all of them
_QUICKER = (
    "fit() or score_test(), fewer nodes or draws, and client= for a cluster. With checkpoint=, a stopped run resumes."
)
_START = 150  # the cost of a target's start, in iterations: for the bar


def run_gibbs(
    problem: Problem,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    sample_shapes: bool,
    earlier: Earlier | None = None,
) -> tuple[Learned, Sampled]:
    everyone = list(range(problem.events.n_nodes))
    if problem.columns.selects_basis and problem.whole is problem and not workers.batches:
        problem = problem.padded_snugly(_PADDING / problem.columns.size / (1 if problem.link.is_identity else 6))
    points: Any = earlier.points if earlier else [None] * len(everyone)
    with workers.meanwhile(partial(_rehearse, problem, prior, schedule, sample_shapes)), workers.context():
        learned = learn_shapes(problem, workers, sparse=True, start=earlier.shapes if earlier else None)
        state = State(initial_hyperparameters(learned.problem, prior, schedule.chains), [])
        together = _together(learned.problem, sample_shapes) if state.coupled or learned.shapes else []
        joint, each = together == everyone, _START + schedule.warmup + schedule.draws
        with workers.bar(each * (len(together) + len(everyone) * (not joint)), "Sampling", None) as bar:
            progress, variables = Progress(bar, _QUICKER, each * len(everyone) * (not joint)), dict[str, np.ndarray]()
            if together:
                own = schedule if joint else schedule._replace(draws=_FEW_DRAWS)
                gibbs = Gibbs(learned.problem, Targets.of(learned.problem, prior, together), own, workers, progress.add)
                start, starts = partial(start_chains, schedule=schedule), [points[target] for target in together]
                state = state._replace(chains=gibbs.each(start, state, starts, done=lambda _: progress.add(_START)))
                gibbs, state, refined = burn_in(gibbs, state, prior, learned, sample_shapes)
                state, targets, history = keep_draws(gibbs, state, progress.plan, only_hyperparameters=not joint)
                (drawn, variables), learned = named_draws(state, history), refined or learned
                state = state._replace(hyperparameters=drawn)
            typical = prior
            for hyperparameter in state.hyperparameters:
                typical = hyperparameter.record(typical)
            errors = [each.quadrature_error for each in state.chains]
            if not joint:
                held = [each.plugged_in(schedule.chains) for each in state.hyperparameters]
                task = partial(_alone, prior=prior, hyperparameters=held, schedule=schedule)
                progress.plan(0)
                targets, errors = zip(
                    *workers.map(task, learned.problem, points, done=lambda _: progress.add(each)), strict=True
                )
            progress.finish()
    if not joint:
        return learned, Sampled(list(targets), typical, max(errors), plugged_in=variables)
    shapes = {label: variables.pop(label) for label in learned.shapes if label in variables}
    cut_off = shapes if state.grid is not None and state.grid.cuts_off(history["cells"]) else {}
    failures = [f"The draws of {k} reach the end of their grid. Plug it in with sample_shapes=False." for k in cut_off]
    return learned, Sampled(targets, typical, max(errors), variables, shapes, tuple(failures))


def _together(problem: Problem, sample_shapes: bool) -> list[int]:
    """The targets that are sampled with the hyperparameters. The rule does not ask the machine, so results repeat."""
    rows = np.array(problem.sizes)
    if not problem.link.is_identity:
        condensed = [problem.condenses(target) for target in range(rows.size)]
        grids = np.where(condensed, np.maximum(2 * rows, 4096), 0 if all(condensed) else problem.panels.width.size)
        rows = grids + rows * (not problem.link.multiplicative)
    # Besides its design, a target holds two copies of its shortlist's features, or one of all.
    copies = 1 + (min(64 / problem.columns.n_blocks, 1.0) if has_many_edges(problem.columns) else 1.0)
    size = (8 if in_float64() else 4) * copies * problem.columns.size * rows
    if size.sum() <= _RESIDENT or sample_shapes:
        return list(range(rows.size))
    return problem.spread_targets(int(np.clip(_RESIDENT / 2 / size.mean(), _FEWEST, _MOST)))


def _alone(
    problem: Problem,
    index: int,
    earlier: np.ndarray | None,
    prior: SpikeSlab,
    hyperparameters: list[Hyperparameter],
    schedule: Schedule,
) -> tuple[TargetDraws, float]:
    gibbs, state = Gibbs(problem, Targets.of(problem, prior, [index]), schedule), State(hyperparameters, [])
    state = state._replace(chains=gibbs.each(partial(start_chains, schedule=schedule), state, [earlier]))
    state, [drawn], _ = keep_draws(*burn_in(gibbs, state, prior)[:2])
    return drawn, state.chains[0].quadrature_error


def _rehearse(problem: Problem, prior: SpikeSlab, schedule: Schedule, sample_shapes: bool) -> None:
    problem = at_first_shapes(problem) if problem.model.unknowns(problem.timeline) else problem
    columns, index = problem.columns, int(problem.counts.argmax())
    rest, rates = target_scales(problem, index).rest, first_rates(columns, np.zeros(len(block_columns(columns))))
    state = State(initial_hyperparameters(problem, replace(prior, nuisance=None), schedule.chains), [])

    def blank(problem: Problem, index: int, given: Given) -> None:
        points, landmarks = np.tile(rest, (schedule.chains, 1)), Landmarks.at(columns, rest)
        chains = Chains(COARSE, 0.0, points, landmarks, rates, given.prior, np.zeros(0, int))
        rehearse(
            problem, index, given._replace(grid=ShapeGrid("", 0, 0, 0, 0)) if sample_shapes else given, chains, schedule
        )

    Gibbs(problem, Targets.of(problem, prior, [index]), schedule).each(blank, state)
