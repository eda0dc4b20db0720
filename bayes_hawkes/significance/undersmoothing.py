"""Finer spline bases, so that the error of approximation is small beside the noise of a test."""

import dataclasses

import numpy as np

from bayes_hawkes.model import baselines, kernels
from bayes_hawkes.model.hawkes import Hawkes


def undersmoothed(model: Hawkes, factor: float) -> Hawkes:
    """The model with `factor` times the basis functions in a spline baseline and a spline kernel."""
    baseline, kernel = model.baseline, model.kernel
    if isinstance(baseline, baselines.BSpline | baselines.Periodic):
        baseline = dataclasses.replace(baseline, size=round(factor * baseline.size))
    if isinstance(kernel, kernels.BSpline):
        # Uneven knots keep their pattern.
        n_knots = round(factor * kernel.size) - kernel.degree + 1
        places = np.linspace(0, len(kernel.knots) - 1, n_knots)
        knots = np.interp(places, np.arange(len(kernel.knots)), kernel.knots)
        kernel = kernels.BSpline(knots=knots, degree=kernel.degree)
    return dataclasses.replace(model, baseline=baseline, kernel=kernel)
