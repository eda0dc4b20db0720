"""The exact spike-and-slab sampler."""
