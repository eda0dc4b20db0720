"""The measurement of a summary against the full likelihood, at draws that were made with it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.knots import Knots
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.bayes.summaries.reading import Reading
from bayes_hawkes.bayes.summaries.rows import Pilot, quadrature_drift, rows_at
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level

_SURE = 5.0  # log odds. A chain that mixes is without a switch that has them in under one draw in 150


class Evidence(NamedTuple):
    """What the chains have made of a summary."""

    level: Level  # of the summary's quadrature
    fits: Float[np.ndarray, " draw"]  # its log-likelihood at the pilot's draws
    lacked: Bool[np.ndarray, " switch"]  # off in all the draws that those were picked from
    likeliest: Bool[np.ndarray, " column"]  # a few of those, which births propose most


class Verdict(NamedTuple):
    error: float = 0.0  # nats
    constant: float = 0.0  # that the summary's log-likelihood lacks
    missed: tuple[int, ...] = ()  # the sources of switches that the chains lack, though their odds are sure
    drift: Float[np.ndarray, " column"] = np.zeros(0)  # of its quadrature's gradient


def judge(
    problem: Problem, target: int, prior: SwitchPrior, pilot: Pilot, evidence: Evidence, knots: Knots | None
) -> tuple[Verdict, Reading | None]:
    """The verdict, and the reading that it rests on if that is of all sources.

    In a very large network their features are dear, so only the sources in use and the likeliest others are read.
    """
    mean = pilot.draws.mean(axis=0)
    narrow = problem.narrows(wanted := evidence.likeliest | (mean != 0))
    rows = rows_at(problem, target, evidence.level, knots, wanted if narrow else None)
    reading = Reading.of(problem, target, rows, pilot, prior)
    # A reading moves the draws that make an event impossible, and the error must count them.
    parabolas = reading.parabolas
    if problem.link.has_corner:
        parabolas = Parabolas.fit(problem.link, reading.rows, pilot.by_knot)
    sure = ((reading.log_odds > _SURE) & evidence.lacked).reshape(problem.columns.n_nodes, -1).any(axis=1)
    missed = tuple(problem.sources(target)[sure].tolist())
    drift = quadrature_drift(problem, target, evidence.level, mean)
    return Verdict(*parabolas.error(evidence.fits), missed, drift), None if narrow else reading
