"""The spike-and-slab sampler: Metropolis within Gibbs, on one block of coefficients at a time.

In reading order: `sampler` makes the whole run, of a `burn_in` and then the draws, until `stopping` is content. Both
consist of Gibbs `rounds`. `chains` starts and tunes one target's chains, and `restarts` any that is stuck in a minor
mode. `course` advances them within a round, on a `shortlist` of edges if there are many, and `iteration` is one step.

The `moves` are in `sweeps`, `metropolis`, `ellipse`, `regroup` and `transfer`. `prior`, `blocks`, `directions` and
`proposal` prepare what they read. `tuning` decides how often each is made, helped by the `odds` of absent edges.
Throughout, `z` is a target's coefficients.
"""
