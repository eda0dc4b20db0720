"""The exact spike-and-slab sampler: Metropolis within Gibbs, on one block of coefficients at a time.

In reading order: `sampler` runs all targets, `chains` runs one, and `iteration` is one step of it. The moves are in
`sweeps`, `metropolis`, `ellipse`, `regroup` and `transfer`. `blocks`, `directions` and `proposal` prepare what they
read, and `tuning` decides how often each is made. Throughout, `z` is a target's coefficients.
"""
