"""One posterior for many recordings.

An edge has one kernel, and in each recording it is absent or has that kernel times a size. `edges` holds those, with
their priors and the moves that keep each recording's choice. What ties the choices together is in `subjects`, or for
recordings in order, in `epochs`. `stack` is the likelihood of all recordings at once, and `sampler` makes the run.
`sampling` is the entry: it has `recordings` check the input, and `models` give each recording its problem.
"""
