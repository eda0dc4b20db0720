"""Triggering kernels: how an event's effect is spread over the time after it."""

from bayes_hawkes.model.kernels.alpha import Alpha
from bayes_hawkes.model.kernels.bspline import BSpline
from bayes_hawkes.model.kernels.compact import CompactKernel
from bayes_hawkes.model.kernels.exp_polynomial import ExpPolynomial
from bayes_hawkes.model.kernels.exponential import Exponential
from bayes_hawkes.model.kernels.multiscale import Multiscale
from bayes_hawkes.model.kernels.power_law import PowerLaw
from bayes_hawkes.model.kernels.window import Window

__all__ = ["Alpha", "BSpline", "CompactKernel", "ExpPolynomial", "Exponential", "Multiscale", "PowerLaw", "Window"]
