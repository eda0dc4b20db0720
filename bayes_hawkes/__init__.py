"""Who drives whom in streams of events, and how sure we may be."""

from importlib.metadata import version as _version

from bayes_hawkes import datasets, plots
from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.bayes import priors
from bayes_hawkes.bayes.across.changes import edge_changes
from bayes_hawkes.bayes.across.sampling import sample_across
from bayes_hawkes.bayes.gradient.network import numpyro_model
from bayes_hawkes.bayes.sampling import sample
from bayes_hawkes.comparisons.lasso import compare_lasso
from bayes_hawkes.comparisons.result import LassoComparison
from bayes_hawkes.correlograms.finding import pairwise
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data import Events, read_events
from bayes_hawkes.likelihood.evaluate import compensator, intensity, log_likelihood
from bayes_hawkes.likelihood.network import Likelihood
from bayes_hawkes.model import baselines, kernels, marks, presets
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.penalized import penalties
from bayes_hawkes.penalized.choosing import choose_basis_sizes, choose_window
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.penalized.palm.settings import PALM
from bayes_hawkes.predictive.attribution import attribute, incidents, influence
from bayes_hawkes.predictive.checks import posterior_predictive_check, prior_predictive_check
from bayes_hawkes.predictive.cross_validation import cross_validate
from bayes_hawkes.predictive.forecasting import Forecast, forecast
from bayes_hawkes.predictive.held_out import held_out_log_likelihood
from bayes_hawkes.predictive.next_event import next_events
from bayes_hawkes.predictive.rates import fitted_intensity
from bayes_hawkes.predictive.rescaling import goodness_of_fit
from bayes_hawkes.predictive.sensitivity import prior_sensitivity
from bayes_hawkes.predictive.simulation import simulate
from bayes_hawkes.reports.page import report
from bayes_hawkes.results.comparison import Comparison, compare_edges
from bayes_hawkes.results.edge_tests import EdgeTests
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.storage import load
from bayes_hawkes.results.study import Study
from bayes_hawkes.significance.baseline import baseline_test
from bayes_hawkes.significance.score import score_test

__version__ = _version("bayes-hawkes")

__all__ = [
    "PALM",
    "AccuracyWarning",
    "Comparison",
    "ConvergenceWarning",
    "EdgeTests",
    "Events",
    "Fit",
    "Forecast",
    "Hawkes",
    "LassoComparison",
    "Likelihood",
    "Pairwise",
    "Params",
    "Posterior",
    "Study",
    "attribute",
    "baseline_test",
    "baselines",
    "choose_basis_sizes",
    "choose_window",
    "compare_edges",
    "compare_lasso",
    "compensator",
    "cross_validate",
    "datasets",
    "edge_changes",
    "fit",
    "fitted_intensity",
    "forecast",
    "goodness_of_fit",
    "held_out_log_likelihood",
    "incidents",
    "influence",
    "intensity",
    "kernels",
    "load",
    "log_likelihood",
    "marks",
    "next_events",
    "numpyro_model",
    "pairwise",
    "penalties",
    "plots",
    "posterior_predictive_check",
    "presets",
    "prior_predictive_check",
    "prior_sensitivity",
    "priors",
    "read_events",
    "report",
    "sample",
    "sample_across",
    "score_test",
    "simulate",
]
