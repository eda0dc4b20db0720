"""The task of a worker: to hold one target's summary against its full likelihood, and to make the next."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.gibbs.proposals import Proposals, make_proposals
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.knots import Knots, level_at
from bayes_hawkes.bayes.summaries.reading import Reading
from bayes_hawkes.bayes.summaries.reduction import NEGLIGIBLE, Limits, reduced
from bayes_hawkes.bayes.summaries.rows import Pilot, first_draws, inside, rows_at
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.bayes.summaries.verdicts import Evidence, Verdict, judge
from bayes_hawkes.likelihood.floors import target_floors
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level
from bayes_hawkes.likelihood.scales import target_scales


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


class Request(NamedTuple):
    prior: SwitchPrior
    pilot: Pilot
    evidence: Evidence | None  # if the present summary is to be measured
    limits: Limits | None  # if a new one is to be made
    points: Float[np.ndarray, "chain column"]
    correction: np.ndarray | None  # of the quadrature
    rng: np.random.Generator


def review(problem: Problem, target: int, request: Request, knots: Knots | None) -> tuple[Verdict, Any, Any]:
    """The verdict, and then two Nones or else a new tuning and the points, moved to where it is finite."""
    (prior, pilot, evidence, limits, points, correction, rng), link = request, problem.link
    verdict, reading = (Verdict(), None) if evidence is None else judge(problem, target, prior, pilot, evidence, knots)
    # Where not all sources were read, a new summary is dear, and one that passes well is kept.
    if limits is None or (evidence and not reading and verdict.error < NEGLIGIBLE / 2 and not verdict.missed):
        return verdict, None, None
    mean = pilot.draws.mean(axis=0)
    level = level_at(problem, target, mean, correction)
    if not (reading and evidence and level == evidence.level):
        reading = Reading.of(problem, target, rows_at(problem, target, level, knots), pilot, prior)
    limits = limits.after(verdict.error, not link.signed, reading.rows.counts.size) if evidence else limits
    summary, error = reduced(problem.columns, reading, target_scales(problem, target).unit, limits)
    summary = summary.decorrelated(mean, prior.precision, prior.free) if link.signed else summary
    proposals = make_proposals(link, problem.columns, summary, prior, reading, points, rng)
    tuning = Tuning(summary, proposals, level, error, target_floors(problem, target, mean), limits.least)
    return (
        verdict,
        tuning,
        inside(
            problem, target, reading.rows, Pilot(points, np.resize(pilot.shares, (len(points), pilot.shares.shape[1])))
        ),
    )


def started(
    problem: Problem,
    target: int,
    prior: SwitchPrior,
    draws: Float[np.ndarray, "draw column"] | None,
    earlier: Float[np.ndarray, "chain column"] | None,
    schedule: Schedule,
    knots: Knots | None,
    recordings: int,
) -> tuple[Tuning, np.ndarray]:
    """The first tuning, and the chains' points: `earlier` draws, or from a third of a first fit's edges to all."""
    columns, rng = problem.columns, schedule.generator(target, 0, 1)
    draws = first_draws(problem, target, schedule) if draws is None else draws
    kept = rng.random((schedule.chains, columns.n_blocks, 1)) < np.linspace(1, 1 / 3, schedule.chains)[:, None, None]
    points = np.resize(draws, (schedule.chains, columns.size)) * [columns.join(1.0, 1.0, each) for each in kept]
    if earlier is not None and np.ptp(earlier, axis=0).any():
        points = earlier[:, problem.places(target)] * target_scales(problem, target).free
    possible = columns.switches.join(True, True, prior.possible[:, None])  # no jump leads from what is ruled out
    draws, points = draws * possible, points * possible
    shares = np.ones((1, 1)) if knots is None else knots.shares[target % len(knots.shares)]
    inner = shares[np.arange(len(draws)) ** 2 * len(shares) // (2 * len(draws) ** 2)]  # the chains' are central
    pilot, limits = Pilot(draws, inner), Limits.first(problem, target, recordings)
    return review(problem, target, Request(prior, pilot, None, limits, points, None, rng), knots)[1:]
