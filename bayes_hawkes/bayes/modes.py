"""The horseshoe as a penalty, for `fit(prior=...)`."""

from dataclasses import field
from typing import Any

import numpy as np
import scipy.special

from bayes_hawkes.penalized.reweighting import Reweighted
from bayes_hawkes.penalized.target import Target


class HorseshoePenalty(Reweighted):
    """The regularized horseshoe with its local scales integrated out."""

    # Gives a target's global scale and slab.
    scales: Any = field(kw_only=True)

    def precisions(self, target: Target, norms: np.ndarray) -> np.ndarray:
        scale, slab = self.scales(target)
        # The trapezoid rule in the log of global · local scale, which is good to about 1e-8.
        lowest, highest = norms.min(initial=min(scale, slab)), norms.max(initial=max(scale, slab))
        local = np.exp(np.arange(np.log(lowest) - 4, np.log(highest) + 20, 0.2))
        precision = slab**-2.0 + local**-2.0
        prior = np.log(local) - np.log1p((local / scale) ** 2)
        normal = (target.problem.columns.n_basis * np.log(precision) - np.outer(norms**2, precision)) / 2
        return scipy.special.softmax(prior + normal, axis=1) @ precision
