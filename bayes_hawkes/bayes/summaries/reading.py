"""What a target's full likelihood says about some draws: how each row bends, and which switches they lack."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.conditionals import HOPELESS, Section, first_weights, fit_conditionals
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.bayes.summaries.rows import Pilot, inside
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem


class Reading(NamedTuple):
    """It serves both to measure one summary and to make the next."""

    rows: PoissonRows
    pilot: Pilot
    parabolas: Parabolas
    log_odds: Float[np.ndarray, " switch"]  # of adding each switch to the mean of the draws
    misfit: Callable[[], Float[np.ndarray, " row"]]  # of the parabolas, if those switches came on
    # Under the linear link, a weight w has an information of about T / (w + b). These are T and b.
    scaling: Float[np.ndarray, "column 2"]

    @classmethod
    def of(cls, problem: Problem, target: int, rows: PoissonRows, pilot: Pilot, prior: SwitchPrior) -> "Reading":
        """A quadratic dismisses a switch if it gives low odds, and rests on so many rows that it can be trusted.

        The other switches are fitted on the exact rows.
        """
        link, columns, switches = problem.link, problem.columns, problem.columns.switches
        pilot = pilot._replace(draws=inside(problem, target, rows, pilot))
        parabolas = Parabolas.fit(link, rows, pilot.by_knot)
        features, totals = rows.features[: columns.size], rows.totals[: columns.size]  # at the central shapes
        gradient, (information, largest) = features @ parabolas.slope - totals, _information(features, parabolas)
        # At zero, a weight's squared slope stands for its information.
        background = 0.7 * totals / np.maximum(information, gradient**2 + 1e-100) - pilot.draws.mean(axis=0)
        scaling = np.clip(np.column_stack([totals, background]), 0.0, 1e20)

        slab, concentration, prior_odds, opening = prior.switches[:, :-1]
        opens = (columns.blocks(pilot.draws).any(axis=2).mean(axis=0) < 0.9).repeat(columns.switches_per_edge)
        prior_odds = prior_odds + opens * np.minimum(opening, 0)
        precision, pulls = switches.blocks(information) + slab[:, None], switches.blocks(gradient)
        if not link.signed:  # a weight that is pushed against zero spreads over the inverse of that push
            precision, pulls = precision + np.minimum(pulls, 0) ** 2, np.maximum(pulls, 0)
        scores = pulls**2 / precision
        log_odds = prior_odds + (0.65 * scores + np.log(2 * np.pi / precision) / 2).sum(axis=1)
        # A concentrated slab rises from zero to its mode. It is taken at a weight that the likelihood hardly allows.
        modes = np.sqrt(np.maximum(1 - 1 / concentration, 0) / slab)
        reach = np.abs(pulls) / precision + 1.5 * np.sqrt(concentration[:, None] / precision)
        log_odds += log_slab(slab, concentration, np.minimum(reach, modes[:, None]))
        few_rows = ((switches.blocks(largest) > precision / 20) & (scores > 0.25)).any(axis=1) & prior.possible
        hopeful = (log_odds > HOPELESS / 2) & switches.blocks(information).any(axis=1)
        tried = np.union1d(np.flatnonzero(few_rows | hopeful), log_odds.argmax())

        own = features[columns.n_always_on :].reshape(switches.n_blocks, switches.n_basis, -1)[tried]
        flat = np.zeros((1, switches.n_basis, switches.n_basis))
        section = Section(own, parabolas.centre[None], *rows[1:3], -switches.blocks(totals)[tried], flat)
        table, start = np.array([slab, concentration, prior_odds]), first_weights(link, switches, slab, scaling)
        fits = fit_conditionals(link, section, table[:, tried], start[tried])
        log_odds[tried] = fits.log_odds
        return cls(rows, pilot, parabolas, log_odds, fits.misfit, scaling)


def _information(features: Float[np.ndarray, "column row"], parabolas: Parabolas) -> Float[np.ndarray, "2 column"]:
    """Each column's, and the largest part of it that one row gives."""
    parts = np.array_split(features, max(min(features.size // 2**17, len(features)), 1))
    squares = (np.square(each) * parabolas.curvature for each in parts)
    return np.hstack([[each.sum(axis=1), each.max(axis=1, initial=0.0)] for each in squares], dtype=float)
