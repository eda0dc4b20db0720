"""A quick stepwise search for one target's edges, with every candidate for its background in the fit.

It decides only which parts the model gets. The edges themselves are left to the sampler, the fit or the test.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import FURTHER_SCALE, stepwise
from bayes_hawkes.optimize.subset import Chosen, Subsets

_WEAK_Z = 2.0  # from which an edge is likelier than not, where a third of all pairs have one
PRICE_EACH = 1.5  # nats for each coefficient of the background. Chance gains half a nat


class Screened(NamedTuple):
    node: int
    gain: float  # in nats, over a constant rate
    subsets: Subsets  # of the always-on columns, and then the chosen ones
    chosen: Chosen  # among the problem's columns
    weights: Float[np.ndarray, " chosen"]
    z: Float[np.ndarray, "block basis"]  # each given the chosen ones but itself; NaN for what is ruled out


def screen(problem: Problem, index: int, background: Chosen, flat: Float[np.ndarray, " column"]) -> Screened:
    """`background` lists the always-on columns to fit, and `flat` combines some of them to the constant one."""
    columns, lead = problem.columns, problem.columns.n_always_on
    scales = target_scales(problem, index)._replace(rest=flat * problem.link.inverse(problem.rates[index]))
    subsets = Subsets.of(problem, index, scales)
    fit, z = stepwise(problem, index, subsets, background)
    kept = fit.active[fit.active >= lead]
    few = subsets.keeping(np.append(np.arange(lead), kept))
    return Screened(index, fit.gain, few, kept, fit.weights[np.isin(fit.columns, kept)], columns.blocks(z))


def drive_over_edges(problem: Problem, index: int, uses: Float[np.ndarray, " basis"]) -> float:
    """By how many nats the pools fit better than further edges do, when each weight pays its price.

    Many weak edges also look like a pool. But they come from some of the nodes, and a drive shows in all of them. They
    are also likely to act on the time scales that clear edges use, whose numbers are the `uses`. So each edge pays for
    the rarity of its time scale, though no more than it gains.

    Weak edges of both signs can mimic any pool, so under a signed link only clear ones compete, at the usual prices.
    """
    columns, subsets = problem.columns, Subsets.of(problem, index, target_scales(problem, index))

    def value(lead: int) -> float:
        if problem.link.signed:
            fit = stepwise(problem, index, subsets, np.arange(lead))[0]
            return fit.gain - FURTHER_SCALE**2 / 2 * (fit.active >= columns.n_always_on).sum() - PRICE_EACH * lead
        fit, z = stepwise(problem, index, subsets, np.arange(lead), _WEAK_Z)
        on = columns.blocks(np.isin(np.arange(columns.size), fit.active))
        rarity = np.clip((columns.blocks(z) ** 2 - _WEAK_Z**2) / 2, 0, np.log((uses.max() + 1) / (uses + 1)))
        return fit.gain - _WEAK_Z**2 / 2 * (fit.active >= columns.n_baseline).sum() - rarity[on].sum()

    # A pool at zero is not free either.
    return value(columns.n_always_on) - value(columns.n_baseline) - _WEAK_Z**2 / 4 * (not problem.link.signed)
