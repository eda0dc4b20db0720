"""One posterior for many recordings, by the sampler of `gibbs`.

An edge has one kernel, and a *path*: in each recording it is absent, or has that kernel times a size. Each recording
makes its own summaries. Given the paths, a target's summaries in all recordings are one density of its kernels, on
which the usual moves work (`joint`). One further move draws an edge's path given its kernel (`paths`).

The paths' prior is the `population`, a hyperparameter. `chains` runs all that, and `draws` sorts out what was kept.
`sampling` is the entry: it has `recordings` check the input, and `models` give each recording its problem.
"""
