"""Restarting a chain that is stuck in a minor mode.

A chain that starts without a strong edge can explain its effect by that source's other children. No move on one edge
then leads back. Under the exp link it can also end far out in a tail, where no proposal would bring it, so that every
one is rejected. Such a chain restarts where the best one is, and what it drew before is burn-in. Chains in modes of
a similar mass are left apart, so that the diagnostics see them.
"""

import numpy as np
from jaxtyping import Float, Int

_HOPELESS = 15.0  # nats, beyond the noise of the comparison
_PRICE = 12.0  # nats: more than the prior and the volume charge for a further weight, up to millions of events


def restart_from(fits: Float[np.ndarray, " chain"], sizes: Float[np.ndarray, " chain"]) -> Int[np.ndarray, " chain"]:
    """The best chain for any whose mean log-likelihood is far lower, unless it has as many fewer weights on."""
    best = np.argmax(fits - _PRICE * sizes)
    # Within a mode the log-likelihood has a variance of half the weights.
    margin = _HOPELESS + 2 * np.sqrt(sizes.max()) + _PRICE * np.maximum(sizes[best] - sizes, 0)
    return np.where(fits[best] - fits > margin, best, np.arange(fits.size))
