import numpy as np
from numpyro.diagnostics import effective_sample_size

from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Targets
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.reading import Reading
from bayes_hawkes.bayes.summaries.rows import Pilot
from bayes_hawkes.likelihood.poisson_rows import PoissonRows


def switch_prior(problem, prior, target, chains=1):
    """The prior that the sampler starts a target's chains with."""
    prior = prior.resolved(problem.timeline)
    return SwitchPrior.of(Targets.of(problem, prior, [target]), initial_hyperparameters(problem, prior, chains), chains)


def pilot_of(draws):
    return Pilot(draws, np.ones((len(draws), 1)))


def reading_of(problem, prior, target, draws):
    own = switch_prior(problem, prior, target).typical(0)
    return Reading.of(problem, target, PoissonRows.of(problem, target), pilot_of(draws), own)


def assert_means_agree(draws, expected):
    """Within four Monte Carlo errors; `draws` is (chain, draw, quantity)."""
    error = draws.std(axis=(0, 1)) / np.sqrt(effective_sample_size(draws.astype(float)))
    assert (np.abs(draws.mean(axis=(0, 1)) - expected) < 4 * error).all(), (draws.mean(axis=(0, 1)), expected, error)
    assert (error < 0.01).all()
