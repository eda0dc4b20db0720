"""The quantities that tie the targets together. Each is one file with the skeleton of `base.Shared`."""

from bayes_hawkes.bayes.priors import Communities, EdgeCovariates, SpikeSlab
from bayes_hawkes.bayes.priors.structure import Changes
from bayes_hawkes.bayes.shared.base import Shared
from bayes_hawkes.bayes.shared.changes import ChangeRates
from bayes_hawkes.bayes.shared.communities import Memberships
from bayes_hawkes.bayes.shared.covariates import Coefficients
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.bayes.shared.shapes import KernelShapes
from bayes_hawkes.bayes.shared.slab import Slab
from bayes_hawkes.bayes.shared.sparsity import Sparsity
from bayes_hawkes.bayes.shared.time_scales import TimeScales

_STRUCTURES: dict[type, list[type[Shared]]] = {
    EdgeCovariates: [Coefficients],
    Communities: [Memberships],
    Changes: [ChangeRates],
}


def quantities_of(prior: SpikeSlab) -> list[type[Shared]]:
    """The shapes come first, as the others start from the problem that they complete."""
    return [KernelShapes, Sparsity, *_STRUCTURES.get(type(prior.inclusion), []), Slab, TimeScales, NuisancePrior]
