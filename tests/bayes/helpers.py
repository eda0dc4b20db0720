from bayes_hawkes.bayes.gibbs.settings import block_priors, start_shared
from bayes_hawkes.execution.workers import Workers


def block_prior(problem, prior, target):
    """The prior that the Gibbs sampler starts a target with."""
    return block_priors(*start_shared(problem, prior, Workers()), [target])[target]
