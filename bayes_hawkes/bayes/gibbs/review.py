"""The task of a worker: to hold one target's summary against its full likelihood, and to make the next."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.proposals import Proposals, make_proposals
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.bayes.summaries.conditionals import Absent, fit_absent
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.bayes.summaries.reduction import FIRST_SIZE, NEGLIGIBLE, ORDINARY, Limits, reduced
from bayes_hawkes.bayes.summaries.rows import (
    Pilot,
    first_draws,
    inside,
    level_at,
    narrow_rows,
    quadrature_drift,
    rows_at,
)
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.execution.batching import alone
from bayes_hawkes.likelihood.floors import target_floors
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import target_scales

_SURE = 5.0  # log odds. A chain that mixes is without a switch that has them in under one draw in 150


class Tuning(NamedTuple):
    """What a target's moves read. It changes only between runs of the chains."""

    summary: Summary
    proposals: Proposals
    level: Level  # of the quadrature that it was made from
    error: float  # that is expected. It is zero if every row is exact
    floors: Float[np.ndarray, " column"] | None  # under which a weight is no edge
    least_rows: int  # of the next summary

    def in_errors(self, gradient: Float[np.ndarray, " column"]) -> float:
        """How many standard errors this change in the gradient moves any edge's weight, under a signed link."""
        return float(np.abs(self.summary.efficient(gradient) * self.proposals.sizes[:-1]).max())


class Evidence(NamedTuple):
    """What the chains have made of a summary."""

    level: Level
    fits: Float[np.ndarray, " draw"]  # its log-likelihood at the pilot's draws
    lacked: Bool[np.ndarray, " switch"]  # off in all the draws that those were picked from
    likeliest: Bool[np.ndarray, " column"]  # a few of those that births propose most


class Verdict(NamedTuple):
    error: float = 0.0
    constant: float = 0.0  # that the summary's log-likelihood lacks
    missed: tuple[int, ...] = ()  # the sources of switches that the chains lack, though their odds are sure
    drift: Float[np.ndarray, " column"] = np.zeros(0)  # of its quadrature


class Order(NamedTuple):
    """For a new summary."""

    points: Float[np.ndarray, "chain column"]
    limits: Limits
    correction: np.ndarray | None  # of its quadrature
    rng: np.random.Generator


@alone()
def review(
    problem: Problem,
    target: int,
    prior: SwitchPrior,
    pilot: Pilot,
    evidence: Evidence | None,
    order: Order | None,
    grid: ShapeGrid | None,
) -> tuple[Verdict, Tuning | None, np.ndarray | None]:
    """The verdict on the `evidence`. With an `order`, also a new tuning, and the points moved to where it is finite.

    In a very large network, the features of all sources are dear. There a verdict reads only the likeliest, and a
    summary that passes is kept.
    """
    link, columns, verdict = problem.link, problem.columns, Verdict()

    def examined(rows: PoissonRows) -> tuple[Pilot, Parabolas, Absent]:
        own = pilot._replace(draws=inside(problem, target, rows, pilot.draws))
        parabolas = Parabolas.fit(link, rows, own.by_knot)
        return own, parabolas, fit_absent(link, columns, rows, own, parabolas, prior.switches[:, :-1])

    mean, found = pilot.draws.mean(axis=0), None
    level = level_at(problem, target, mean, order and order.correction)
    if evidence is not None:
        narrow = None if grid else narrow_rows(problem, target, evidence.likeliest | (mean != 0))
        rows = narrow or rows_at(problem, target, evidence.level, grid)
        found = examined(rows)
        parabolas = Parabolas.fit(link, rows, pilot.by_knot) if link.has_corner else found[1]
        sure = ((found[2].log_odds > _SURE) & evidence.lacked).reshape(columns.n_nodes, -1).any(axis=1)
        missed, drift = (
            tuple(problem.sources(target)[sure].tolist()),
            quadrature_drift(problem, target, evidence.level, mean),
        )
        verdict = Verdict(*parabolas.error(evidence.fits), missed, drift)
        if order is None or (narrow and verdict.error < NEGLIGIBLE / 2 and not missed):
            return verdict, None, None
        found = found if level == evidence.level and not narrow else None
    assert order is not None
    if found is None:
        found = examined(rows := rows_at(problem, target, level, grid))
    pilot, parabolas, absent = found
    unit, limits = target_scales(problem, target).unit, order.limits
    if verdict.error > NEGLIGIBLE and limits.most > FIRST_SIZE:
        limits = limits._replace(least=2 * limits.present)
    elif evidence and verdict.error < ORDINARY and not link.signed and rows.counts.size > limits.present == FIRST_SIZE:
        limits = limits._replace(least=FIRST_SIZE // 4)
    summary, error = reduced(columns, rows, pilot.by_knot, parabolas, absent, unit, limits)
    summary = summary.decorrelated(mean, prior.precision, prior.free) if link.signed else summary
    proposals = make_proposals(link, columns, summary, prior, pilot, order.points, absent.scaling, order.rng)
    tuning = Tuning(
        summary, proposals, level, error, target_floors(problem, target, pilot.draws.mean(axis=0)), limits.least
    )
    return verdict, tuning, inside(problem, target, rows, order.points)


@alone()
def started(
    problem: Problem,
    target: int,
    prior: SwitchPrior,
    draws: np.ndarray | None,
    earlier: Float[np.ndarray, "chain column"] | None,
    schedule: Schedule,
    grid: ShapeGrid | None,
    shape: float,
) -> tuple[Any, Any]:
    """The first tuning, and the chains' points: `earlier` draws, or from a third of a first fit's edges to all."""
    columns, rng = problem.columns, schedule.generator(target, 0, 1)
    draws = first_draws(problem, target, schedule) if draws is None else draws
    kept = rng.random((schedule.chains, columns.n_blocks, 1)) < np.linspace(1, 1 / 3, schedule.chains)[:, None, None]
    points = np.resize(draws, (schedule.chains, columns.size)) * [columns.join(1.0, 1.0, each) for each in kept]
    if earlier is not None and np.ptp(earlier, axis=0).any():
        points = earlier[:, problem.places(target)] * target_scales(problem, target).free
    pilot = Pilot(
        draws, np.tile(1.0 if grid is None else grid.shares()[grid.nearest(np.array(shape))], (len(draws), 1))
    )
    return review(problem, target, prior, pilot, None, Order(points, Limits.first(problem, target), None, rng), grid)[
        1:
    ]
