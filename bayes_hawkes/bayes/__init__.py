"""Posteriors: priors, the NumPyro model and the samplers."""
