"""Frequentist tests of edges and baselines."""
