"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

Matplotlib is imported when the first figure is drawn.
"""

from bayes_hawkes.plots.answers import cascade, changes, next_events
from bayes_hawkes.plots.checks import goodness_of_fit, predictive_check
from bayes_hawkes.plots.comparisons import agreement
from bayes_hawkes.plots.curves import baselines, kernels, path
from bayes_hawkes.plots.graphs import network, networks
from bayes_hawkes.plots.studies import edges_by_recording, weights_through_time
from bayes_hawkes.plots.tables import matrix, weights
from bayes_hawkes.plots.timelines import fitted_intensity, forecast, raster

__all__ = [
    "agreement",
    "baselines",
    "cascade",
    "changes",
    "edges_by_recording",
    "fitted_intensity",
    "forecast",
    "goodness_of_fit",
    "kernels",
    "matrix",
    "network",
    "networks",
    "next_events",
    "path",
    "predictive_check",
    "raster",
    "weights",
    "weights_through_time",
]
