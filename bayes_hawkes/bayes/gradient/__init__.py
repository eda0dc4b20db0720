"""Samplers that follow gradients: the NumPyro model, NUTS and SVI."""
