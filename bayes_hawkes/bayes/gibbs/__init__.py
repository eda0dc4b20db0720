"""The exact spike-and-slab sampler: Metropolis within Gibbs, on one block of coefficients at a time.

In reading order: `sampler` runs all targets under the `settings` that they share, with a `widening` of those where
events are few. `chains` runs one target, and gathers its `stragglers`. A `course` is one run of its chains, on a
`shortlist` of edges if there are many, and `iteration` is one step.

The moves are in `sweeps`, `metropolis`, `ellipse`, `regroup` and `transfer`.
`blocks`, `directions` and `proposal` prepare what they read, and `tuning` decides how often each is made.
Throughout, `z` is a target's coefficients.
"""
