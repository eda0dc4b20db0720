"""The spike-and-slab sampler. An iteration costs the same however many the events are.

Given the hyperparameters, the targets are independent. Each target's likelihood is reduced to a `summary` of a few
exact rows and a quadratic. With the `prior`, that is the `density` on which two moves work: a `hamiltonian` move on all
the weights that are on, and reversible `jumps` that switch weights on and off. A *switch* is the set of weights that
are on or off together. The `proposals` of both moves come from the `conditionals` of single switches.

`groups` runs an iteration of several targets in one program, and `chains` alternates that with the hyperparameters.
A `review` holds a summary against the full likelihood, and makes a new one. `sampler` runs the burn-in, and
`stopping` decides on each target's effort and on the length of the run.
"""
