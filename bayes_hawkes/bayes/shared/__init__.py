"""The quantities that tie the targets together. Each is one file with the skeleton of `base.Shared`."""

from bayes_hawkes.bayes.shared.base import Shared
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.bayes.shared.shapes import KernelShapes
from bayes_hawkes.bayes.shared.slab import Slab
from bayes_hawkes.bayes.shared.time_scales import TimeScales

# The shapes come first, as the others start from the problem that they complete.
QUANTITIES: tuple[type[Shared], ...] = (KernelShapes, Slab, TimeScales, NuisancePrior)
