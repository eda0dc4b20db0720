"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

Matplotlib is imported when the first figure is drawn.
"""

from bayes_hawkes.plots.graphs import network, networks

__all__ = ["network", "networks"]
