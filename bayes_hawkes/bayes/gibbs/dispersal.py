"""A start for chains with hundreds of weights on, drawn from the normal approximation around their mode.

In so many dimensions the mode is far from every typical draw. Sweeps from it all fail, and the exact moves that tuning
then asks for cost more than the rest of the run.
"""

import numpy as np
from jaxtyping import Float

from bayes_hawkes.bayes.gibbs.blocks import PROBES, BlockPrior, Landmarks
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.optimize.subset import SubsetFit, Subsets


def dispersed(
    columns: Columns,
    design: Design,
    prior: BlockPrior,
    first_fit: Float[np.ndarray, " column"],
    chains: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "chain column"], Landmarks]:
    """Points and landmarks under a signed link. Every chain has the first fit's edges: one that lacks a few sticks."""
    used = np.flatnonzero(prior.free & ((np.arange(columns.size) < columns.n_always_on) | (first_fit != 0)))
    draws, every = np.tile(first_fit, (PROBES, 1)), np.arange(used.size)
    if used.size:
        few = design._with(rows=Rows(*(np.asarray(rows)[used] for rows in design.rows)))
        subsets = Subsets(few, prior.centre[used], np.asarray(prior.precision)[used])
        fit = subsets.fit(every, SubsetFit(every, first_fit[used], 0.0, np.empty(0), np.empty(0)))
        shifts = rng.normal(size=(PROBES // 2, used.size)) @ subsets.whitener(fit, every)
        draws[:, used] = fit.weights + np.vstack([shifts, -shifts])
    landmarks = Landmarks.at(columns, draws.mean(axis=0))._replace(probes=draws)
    return np.resize(draws, (chains, columns.size)), landmarks
