"""The hyperparameters, which tie the targets together. Each is one file with the skeleton of `base.Hyperparameter`.

A kernel's shape changes the likelihood and not the prior, and is in `shapes`.
"""

from bayes_hawkes.bayes.priors import Communities, EdgeCovariates, SpikeSlab
from bayes_hawkes.bayes.shared.base import Hyperparameter
from bayes_hawkes.bayes.shared.communities import Memberships
from bayes_hawkes.bayes.shared.covariates import Coefficients
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.bayes.shared.slab import Slab
from bayes_hawkes.bayes.shared.sparsity import Sparsity
from bayes_hawkes.bayes.shared.time_scales import TimeScales
from bayes_hawkes.likelihood.problem import Problem

_STRUCTURES: dict[type, list[type[Hyperparameter]]] = {
    EdgeCovariates: [Coefficients],
    Communities: [Memberships],
}


def initial_hyperparameters(problem: Problem, prior: SpikeSlab, chains: int) -> list[Hyperparameter]:
    kinds: list[type[Hyperparameter]] = [Sparsity, *_STRUCTURES.get(type(prior.inclusion), []), Slab]
    kinds += [TimeScales] * (prior.given_basis_inclusion(problem.columns) is not None or problem.columns.selects_basis)
    kinds += [NuisancePrior] * (problem.columns.n_nuisance > 0)
    return [kind.start(problem, prior, chains) for kind in kinds]
