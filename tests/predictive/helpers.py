"""Results with known draws, which cost no fitting."""

import numpy as np
import scipy.sparse

import bayes_hawkes as bh
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.base import Layout


def known(events, model, *draws, decays=None):
    """A fit at the given parameters or, with several, a posterior with those draws in one chain."""
    problem = Problem(events, model)
    with Workers().context():
        layout = Layout.of(problem)
    coefficients = np.array([problem.columns.pack(params) for params in draws])
    shared = {
        "model": problem.model,
        "converged": True,
        "shapes": {} if decays is None else {"decay": "sampled"},
        "quadrature_error": 0.0,
        "settings": {"method": "given", "sampler": "given", "chains": 1, "draws": len(draws)},
        "_layout": layout,
        "_coefficients": coefficients.mean(axis=0),
    }
    if len(draws) == 1:
        return bh.Fit(**shared, log_likelihood=np.nan, strength=None, residual=np.zeros(events.n_nodes))
    return bh.Posterior(
        **shared,
        prior=None,
        _exact_zeros=True,
        _samples=tuple(scipy.sparse.csr_array(own) for own in coefficients.swapaxes(0, 1)),
        _stats={},
        _hyperparameters={},
        _shape_draws={} if decays is None else {"decay": np.array([decays])},
        _mixing=np.ones((events.n_nodes, 2)),
    )


def rebuilt(events, **changes):
    """The same events through the public constructor, with some arguments changed."""
    arguments = {
        "times": events.times,
        "nodes": np.array(events.names)[events.nodes],
        "trials": events.trials if events.has_trials else None,
        "marks": events.marks,
        "start": events.start,
        "end": events.end,
        "names": events.names,
    }
    return bh.Events(**arguments | changes)


PARAMS = bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]])  # those of the `events` fixture
