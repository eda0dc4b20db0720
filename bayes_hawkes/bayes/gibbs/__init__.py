"""The spike-and-slab sampler. An iteration costs the same however many the events are.

Given the hyperparameters, the targets are independent. Each target's likelihood is replaced by one of the `summaries`.
With the prior, that is the `density` on which two kinds of move work: a `hamiltonian` move on all the weights that
are on, and reversible `jumps` that switch weights on and off, singly or in `patterns`. They read fixed `proposals`.

`groups` runs an iteration of several targets in one program, and `chains` alternates that with the hyperparameters.
A `review` holds a summary against the full likelihood, and makes a new one. `sampler` makes the start and the burn-in,
and `stopping` decides on each target's effort and on the length of the run.
"""
