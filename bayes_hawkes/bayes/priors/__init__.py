"""Priors on the edges' weights. They act on whole edges, and what is left as None is learned.

Scales are in the weights' units. Under the linear link every prior is folded onto positive weights.
"""

from bayes_hawkes.bayes.priors.horseshoe import Horseshoe
from bayes_hawkes.bayes.priors.laplace import Laplace
from bayes_hawkes.bayes.priors.normal import Normal
from bayes_hawkes.bayes.priors.spike_slab import SpikeSlab
from bayes_hawkes.bayes.priors.structure import Communities, EdgeCovariates

__all__ = ["Communities", "EdgeCovariates", "Horseshoe", "Laplace", "Normal", "SpikeSlab"]
