"""Who drives whom in streams of events, and how sure we may be."""

from importlib.metadata import version as _version

from bayes_hawkes import plots
from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.bayes import priors
from bayes_hawkes.bayes.network import numpyro_model
from bayes_hawkes.bayes.sampling import sample
from bayes_hawkes.data import Events, read_events
from bayes_hawkes.likelihood.evaluate import compensator, intensity, log_likelihood
from bayes_hawkes.model import baselines, kernels, marks, presets
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.penalized import penalties
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.predictive.simulation import simulate
from bayes_hawkes.results.comparison import compare_edges
from bayes_hawkes.results.edge_tests import EdgeTests
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.significance.baseline import baseline_test
from bayes_hawkes.significance.score import score_test

__version__ = _version("bayes-hawkes")

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "EdgeTests",
    "Events",
    "Fit",
    "Hawkes",
    "Params",
    "Posterior",
    "baseline_test",
    "baselines",
    "compare_edges",
    "compensator",
    "fit",
    "intensity",
    "kernels",
    "log_likelihood",
    "marks",
    "numpyro_model",
    "penalties",
    "plots",
    "presets",
    "priors",
    "read_events",
    "sample",
    "score_test",
    "simulate",
]
