"""The start and the burn-in. After each stage, stuck chains restart, shapes follow the draws, and summaries are renewed."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_hawkes.bayes.gibbs.chains import Chains, Sampler, Trace
from bayes_hawkes.bayes.gibbs.restarts import restart_from
from bayes_hawkes.bayes.gibbs.review import (
    NEGLIGIBLE,
    PILOT_DRAWS,
    Given,
    Pilot,
    Tuning,
    Verdict,
    first_draws,
    reviewed,
    started,
)
from bayes_hawkes.bayes.gibbs.summary import SIZES
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.likelihood.refinement import corrections
from bayes_hawkes.likelihood.scales import poisson_information
from bayes_hawkes.shapes.search import Learned, refine_shapes

_ORDINARY = 0.1  # nats. A summary that expects less is reviewed only at the end of burn-in
_STAGES = np.array([1, 2, 3]) / 6  # of the warmup
_FIRST_ROWS = 512  # at most, until the chains have settled
_MOST_STAGES = 6
_UNSETTLED = 4.0  # standard errors, and a tenth at least, by which a shape that is plugged in may move at the last


def start(
    sampler: Sampler, prior: SpikeSlab, learned: Learned, sample_shape: bool, earlier: np.ndarray | None
) -> tuple[Sampler, Chains]:
    problem, schedule, count = sampler.problem, sampler.schedule, sampler.targets.nodes.size
    hyperparameters, draws, cells = (
        initial_hyperparameters(problem, prior, schedule.chains),
        [None] * count,
        np.zeros(schedule.chains, int),
    )
    if sample_shape:
        draws = sampler.workers.map(partial(first_draws, schedule=schedule), problem)
        [(label, unknown)], bounds = learned.unknowns.items(), None
        bounds = np.log([unknown.lower, unknown.upper]).tolist()
        grid = ShapeGrid(label, *bounds, *bounds).around(np.log(learned.shapes[label]), _shape_error(sampler, draws))
        sampler, cells = (
            replace(sampler, grid=grid),
            grid.nearest(np.full(schedule.chains, np.log(learned.shapes[label]))),
        )
    restarts = np.zeros((count, schedule.chains), int)
    chains = Chains(np.empty(0), hyperparameters, cells, np.full(count, 0.3), np.ones(count), restarts)
    priors = sampler.prior(chains)
    least = _FIRST_ROWS * (problem.link.signed or problem.columns.selects_basis)
    givens = [
        Given(priors.typical(target), sampler.grid, schedule, 0, least=least, most=_FIRST_ROWS)
        for target in range(count)
    ]
    task = partial(started, shares=sampler.shares[cells[0]])
    found = sampler.workers.map(
        task, problem, givens, draws, [None] * count if earlier is None else earlier, label="Starting"
    )
    points, tunings = zip(*found, strict=True)
    return replace(sampler, tunings=list(tunings)), chains._replace(points=np.array(points))


def burn_in(
    sampler: Sampler, chains: Chains, prior: SpikeSlab, learned: Learned
) -> tuple[Sampler, Chains, Learned, np.ndarray]:
    """It goes on for a few more stages while a review finds fault. Also returns each target's quadrature error."""
    schedule, count, last = sampler.schedule, len(sampler.tunings), _STAGES.size - 1
    rough, fixes = np.zeros(count), [None] * count
    plain = not (sampler.problem.link.signed or sampler.problem.columns.selects_basis)
    due = np.flatnonzero([each.error > _ORDINARY * plain for each in sampler.tunings])
    for stage in range(_MOST_STAGES * (schedule.warmup > 0)):
        length = int(np.ceil(schedule.warmup * _STAGES[stage if stage <= last else 1]))
        ahead = length + schedule.draws * (stage >= last)
        chains, trace = sampler.run(chains, length, ahead, 0.8 if stage < last else 0.3, 0 if stage else length // 4)
        late, before = np.arange(length // (2 if stage < last else 4), length), sampler
        if stage:
            chains, trace = restarted(chains, trace, late)
        if stage < last:
            rng = schedule.generator(count + 1, stage)
            searched = [
                k.searched(sampler.targets, chains.points, rng) if k.sampled else k for k in chains.hyperparameters
            ]
            chains = chains._replace(hyperparameters=searched)
        if sampler.grid is not None and stage:
            sampler, chains, trace = regridded(sampler, chains, trace, late)
        elif learned.shapes and sampler.grid is None and stage <= last:
            sampler, learned = _refined(sampler, prior, learned, trace, late, last=stage == last)
        if not sampler.problem.exact and stage == last - 1:
            means = np.array([trace.of_target(target, late).mean(axis=0) for target in range(count)], dtype=float)
            found, rough = corrections(
                sampler.problem, sampler.workers, means, lambda k, change: in_errors(sampler.tunings[k], change)
            )
            fixes = [tuple(each) for each in found.tolist()]
        same = sampler.problem is before.problem and sampler.grid == before.grid
        if stage == last or not same or (stage == last - 1 and not sampler.problem.exact):
            due = np.arange(count)
        sampler, chains, verdicts = renewed(
            sampler, chains, trace, late, due, same, fixes, most=SIZES[-1] if stage else _FIRST_ROWS
        )
        due = np.array([target for target, each in verdicts.items() if each.error > NEGLIGIBLE or each.missed], int)
        DEBUG(f"stage {stage}", sampler, chains, trace, verdicts)
        if stage >= last and not due.size and sampler.grid == before.grid:
            break
    return sampler, chains, learned, rough


def DEBUG(label, sampler, chains, trace, verdicts=None):
    import os, time, collections

    if os.environ.get("DEBUG"):
        np.set_printoptions(linewidth=200, precision=2, suppress=True)
        print(
            f"[{time.process_time():.1f}] {label} rows {dict(collections.Counter(t.summary.counts.size for t in sampler.tunings))} programs {[tuple(c) for c in chains.compiled]} steps {np.quantile(chains.steps, [0, 0.5])} acc {trace.stats.mean(axis=(0, 1, 2))[1:]} restarts {chains.restarts.sum()} {sampler.grid and sampler.grid.n_knots}",
            flush=True,
        )
        if verdicts:
            w = sorted(verdicts, key=lambda k: -verdicts[k].error)[:8]
            print(
                "     errors",
                {k: (round(verdicts[k].error, 2), round(sampler.tunings[k].error, 2)) for k in w},
                "missed",
                {k: v.missed for k, v in verdicts.items() if v.missed},
                len(verdicts),
            )


def pilot(sampler: Sampler, trace: Trace, target: int, iterations: np.ndarray, measured: bool) -> Pilot:
    """Evenly spaced draws of each chain, from the last one back."""
    count = sampler.schedule.chains
    chain, turn = np.arange(PILOT_DRAWS) % count, np.arange(PILOT_DRAWS) // count
    when = iterations[::-1][turn * iterations.size // (turn.max() + 1)]
    draws = trace.draws[target][when * count + chain].toarray().astype(float)
    used = np.bincount(trace.of_target(target, iterations).indices, minlength=draws.shape[1])
    fits = trace.stats[when, target, chain, 0] if measured else None
    lacked = ~sampler.problem.columns.switches.blocks(used).any(axis=1)
    return Pilot(draws, sampler.shares[trace.history["cells"][when, chain]], fits, lacked)


def renewed(
    sampler: Sampler,
    chains: Chains,
    trace: Trace,
    iterations: np.ndarray,
    due: np.ndarray,
    measured: bool,
    fixes: list,
    remake: bool = True,
    most: int = SIZES[-1],
) -> tuple[Sampler, Chains, dict[int, Verdict]]:
    """With new summaries for the targets that are `due`. The old ones are `measured` if the problem is the same."""
    priors, tunings, points = sampler.prior(chains), list(sampler.tunings), chains.points.copy()
    givens = {
        k: Given(
            priors.typical(k),
            sampler.grid,
            sampler.schedule,
            chains.iterations,
            tunings[k].level,
            fixes[k],
            tunings[k].summary.counts.size,
            tunings[k].least,
            most,
        )
        for k in due.tolist()
    }
    pilots = {k: pilot(sampler, trace, k, iterations, measured) for k in givens}
    found = sampler.workers.map(
        reviewed,
        sampler.problem,
        givens,
        pilots,
        points if remake else [None] * len(points),
        targets=givens,
        label="Summarizing",
    )
    for target, (_, tuning, own) in zip(givens, found, strict=True):
        if remake:
            tunings[target], points[target] = tuning, own
    verdicts = {target: each[0] for target, each in zip(givens, found, strict=True)}
    return replace(sampler, tunings=tunings), chains._replace(points=points), verdicts


def restarted(chains: Chains, trace: Trace, iterations: np.ndarray) -> tuple[Chains, Trace]:
    """With the best chain's state and trace in the place of any that is stuck."""
    length, _, count, _ = trace.stats.shape
    points, restarts, draws, stats = chains.points.copy(), chains.restarts.copy(), list(trace.draws), trace.stats.copy()
    for target, own in enumerate(trace.draws):
        sizes = np.diff(own.indptr).reshape(length, count)[iterations].mean(axis=0)
        source = restart_from(stats[iterations, target, :, 0].mean(axis=0), sizes)
        if (moved := source != np.arange(count)).any():
            points[target], stats[:, target], restarts[target] = (
                points[target, source],
                stats[:, target, source],
                restarts[target] + moved,
            )
            draws[target] = own[(np.arange(length)[:, None] * count + source).ravel()]
    return chains._replace(points=points, restarts=restarts), Trace(draws, stats, trace.history)


def regridded(sampler: Sampler, chains: Chains, trace: Trace, iterations: np.ndarray) -> tuple[Sampler, Chains, Trace]:
    assert (old := sampler.grid) is not None
    grid = old.refitted(trace.history["cells"][iterations])
    history = trace.history | {"cells": grid.nearest(old.logs[trace.history["cells"]])}
    return (
        replace(sampler, grid=grid),
        chains._replace(cells=grid.nearest(old.logs[chains.cells])),
        trace._replace(history=history),
    )


def in_errors(tuning: Tuning, change: np.ndarray) -> float:
    """How many standard errors this change in the gradient moves any switch's weights, under a signed link."""
    summary, lead = tuning.summary, tuning.summary.always_on.shape[1]
    along = change[lead:] + summary.switched[0, :-1, :, summary.of_prior].reshape(-1, lead) @ change[:lead]
    return float(np.abs(along * tuning.proposals.sizes[:-1].ravel()).max())


def _refined(
    sampler: Sampler, prior: SpikeSlab, learned: Learned, trace: Trace, iterations: np.ndarray, last: bool
) -> tuple[Sampler, Learned]:
    """Shapes that are plugged in move by Monte Carlo EM."""
    draws = [pilot(sampler, trace, target, iterations, False).draws for target in range(len(trace.draws))]
    refined = refine_shapes(learned, sampler.workers, dict(enumerate(draws)))
    if refined.problem is learned.problem:
        return sampler, refined
    positive = [label for label, unknown in learned.unknowns.items() if unknown.positive]
    moved = max((np.abs(np.log(refined.shapes[k] / learned.shapes[k])).max() for k in positive), default=0.0)
    if (
        last
        and moved > max(_UNSETTLED * _shape_error(sampler, draws), 0.1)
        and all(map(np.isscalar, refined.shapes.values()))
    ):
        refined = refined._replace(converged=False)
    problem = refined.problem.pointwise()
    return replace(sampler, problem=problem, targets=Targets.of(problem, prior, range(len(draws)))), refined


def _shape_error(sampler: Sampler, draws: list) -> float:
    """Roughly, of the log of a time scale. Its information is about the sum of the edges' squared z-scores."""
    squares = (own.mean(axis=0) ** 2 @ poisson_information(sampler.problem, target) for target, own in enumerate(draws))
    return float(1 + sum(squares)) ** -0.5
