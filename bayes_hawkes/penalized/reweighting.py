"""A local mode under a scale mixture of normals, by expectation-maximization."""

from abc import abstractmethod
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Scalar
from bayes_hawkes.execution.batching import fetched
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Objective, Solution, solve
from bayes_hawkes.optimize.proximal import Separable, Term, Weights
from bayes_hawkes.optimize.target import Target, tolerance
from bayes_hawkes.penalized.penalties.base import Penalty

_ROUNDS = 2000
_TOLERANCE = 1e-5  # standard errors
_POLE = 0.05  # standard errors: nearer to zero the pole bends the density more than the data do, so there is no mode


class Mixture(Protocol):
    """The law of an edge's scale, as a pytree."""

    def precisions(self, norms: Float[Array, " block"], n_basis: int) -> Float[Array, " block"]:
        """The mean of 1 / scale² given that an edge's weights have these positive norms."""


class Reweighted(Penalty):
    """Minus the log of a density that is normal given each edge's scale, and has a pole at zero."""

    @abstractmethod
    def mixture(self, target: Target) -> Mixture:
        """The law of the scales of this target's edges."""

    @property
    def searches(self) -> bool:
        return False

    @property
    def convex(self) -> bool:
        return False

    def term(self, target: Target) -> Term:
        return Separable(*np.zeros((2, target.problem.columns.n_blocks, target.problem.columns.n_basis)))

    def mode(self, target: Target) -> Solution:
        """Ridge fits from the unpenalized one on. Each lowers the objective."""
        columns, first = target.problem.columns, Descent(target).solve(1e-3, precision=target.scales.ridge)
        objective = target.objective(loss=target.smoothed(), strength=1.0)
        information = columns.blocks(np.diag(first.hessian) + target.scales.ridge)
        within = np.float64(max(_TOLERANCE, tolerance()))
        return fetched(_alternate, columns)(objective, self.mixture(target), first, information, within)


@partial(jax.jit, static_argnames="columns")
def _alternate(
    columns: Columns, objective: Objective, mixture: Mixture, first: Solution, information: Weights, within: Scalar
) -> Solution:
    def once_more(state: tuple) -> tuple:
        last, _, count = state
        weights = columns.blocks(last.coefficients)
        alive = (information * weights**2).sum(axis=1, keepdims=True) > _POLE**2
        norms = jnp.where(alive[:, 0], jnp.linalg.norm(weights, axis=1), objective.unit[-1])
        squared = alive * mixture.precisions(norms, columns.n_basis)[:, None] * jnp.ones_like(weights)
        ridge = objective._replace(
            term=Separable(0 * squared, squared), free=objective.free & columns.join(True, True, alive)
        )
        solution = solve(columns, ridge, last.coefficients, within, last)
        return (
            solution,
            (solution.iterations == 0) & (columns.blocks(solution.coefficients) == weights).all(),
            count + 1,
        )

    solution, settled, _ = jax.lax.while_loop(
        lambda state: ~state[1] & (state[2] < _ROUNDS), once_more, (first, False, 0)
    )
    return solution._replace(converged=solution.converged & settled)
