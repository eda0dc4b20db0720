"""Chains that their far-flung start has led into a mode with no mass.

A chain that starts without a strong edge can explain its effect by that source's other children. No move on one edge
then leads back. During warm-up such a chain joins the best one. Chains in modes of a similar mass are left apart, so
that the diagnostics see them.
"""

import jax
import numpy as np

from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.losses import Likelihood, value

_HOPELESS = 15.0  # nats, beyond the noise of the comparison
_PRICE = 12.0  # nats: more than the prior and the volume charge for a further weight, up to millions of events
_LOOKS = 3  # draws of each chain


def rejoined(design: Design, trace: Trace) -> Trace:
    """The trace, with the best chain's in the place of any that fits far worse and is not simpler by as much."""
    on = (trace.draws != 0).mean(axis=1)
    if np.ptp(on, axis=0).max() < 0.9:
        return trace
    draws = trace.draws[:, np.linspace(trace.draws.shape[1] // 2, trace.draws.shape[1] - 1, _LOOKS).astype(int)]
    loss, sizes = Likelihood(design, draws[-1, -1]), (draws != 0).sum(axis=2).mean(axis=1)
    fits = -np.array([[value(loss, draw) for draw in chain] for chain in draws]).mean(axis=1)
    best = np.argmax(fits - _PRICE * sizes)
    # Within a mode the log-likelihood has a variance of half the weights.
    margin = _HOPELESS + 2 * np.sqrt(sizes.max()) + _PRICE * np.maximum(sizes[best] - sizes, 0)
    source = np.where(fits[best] - fits > margin, best, np.arange(fits.size))
    return jax.tree.map(lambda chains: chains[source], trace)
