"""A sparse quadratic problem with many edges, solved on the few that matter, as in glmnet's active sets."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from bayes_hawkes._arrays import Point, bucket
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import LeastSquares
from bayes_hawkes.optimize.newton import Objective, Solution

_SMALLEST = 64  # blocks in a working set


def solve_on_working_set(
    columns: Columns, objective: Objective, start: Point, solve: Callable[..., Solution]
) -> Solution:
    """Grow a set of blocks until no other would leave zero, so that the answer is the whole problem's.

    `solve(columns, objective, start)` is the solver proper. It gets the whole problem if the set is large.
    """
    loss = objective.loss
    if not isinstance(loss, LeastSquares) or columns.n_blocks < 4 * _SMALLEST:
        return solve(columns, objective, start)
    gram, moment, rate = jax.device_get(loss)
    point, solution = np.where(objective.free, start, 0).astype(gram.dtype), None
    working = np.zeros(columns.n_blocks, bool)
    penalty = objective._replace(loss=LeastSquares(*np.zeros(3)))  # so that the Gram matrix is not sent
    while True:
        used = np.flatnonzero(point)
        gradient = (point[used] @ gram[used] - moment) / rate
        urges = np.asarray(_urges(columns, penalty, point, gradient, np.diag(gram) / rate))
        if solution is not None and not urges[~working].any():
            hessian = gram if rate == 1 else gram / rate
            return solution._replace(coefficients=point, gradient=gradient, hessian=hessian)
        working |= columns.blocks(point).any(axis=1)
        size = bucket(int(working.sum()) + 1, smallest=_SMALLEST)
        if 2 * size > columns.n_blocks:
            return solve(columns, objective, point)
        blocks = np.sort(np.argsort(-np.where(working, np.inf, urges), kind="stable")[:size])
        working[blocks] = True
        kept = np.append(np.arange(columns.n_always_on), columns.blocks(np.arange(columns.size))[blocks])
        small = objective._replace(
            loss=LeastSquares(gram[np.ix_(kept, kept)], moment[kept], rate),
            term=type(objective.term)(*(np.asarray(part)[blocks] for part in objective.term)),
            **{name: getattr(objective, name)[kept] for name in ("precision", "centre", "free", "unit")},
        )
        solution = solve(Columns(size, columns.n_always_on, 0, 1, columns.n_basis), small, point[kept])
        point[kept] = solution.coefficients


@partial(jax.jit, static_argnames="columns")
def _urges(columns: Columns, objective: Objective, point: Point, gradient: Point, diagonal: Point) -> jax.Array:
    """How far a proximal step takes each block from zero, in squared standard errors."""
    diagonal = columns.blocks(diagonal + objective.precision + 1e-4 / objective.unit**2)
    gradient = columns.blocks(gradient + objective.precision * (point - objective.centre))
    stepped = objective.term.descend(columns.blocks(point), gradient, diagonal, objective.strength, objective.signed)
    return (columns.blocks(objective.free) * stepped**2 * diagonal).sum(axis=1)
