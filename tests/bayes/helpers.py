from bayes_hawkes.bayes.gibbs.prior import BlockPrior

from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Targets


def block_prior(problem, prior, target):
    """The prior that the Gibbs sampler starts a target with."""
    targets = Targets.of(problem, prior, [target])
    conditional = targets.always_on
    for each in initial_hyperparameters(problem, prior, 1):
        conditional = each.give(targets, conditional)
    return BlockPrior.of(targets, conditional, 1).take(0).take(0)
