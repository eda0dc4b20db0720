"""A local mode under a scale mixture of normals, by expectation-maximization."""

from abc import abstractmethod
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Scalar
from bayes_hawkes.execution.stacks import for_each
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import Loss
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Objective, Solution, solve
from bayes_hawkes.optimize.proximal import Separable, Term
from bayes_hawkes.optimize.target import Batch, Target, tolerance, with_loss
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

    def modes(self, batch: Batch) -> list[Solution]:
        """Ridge fits from the unpenalized one on. Each lowers the objective."""
        targets, within = batch.targets, np.float64(max(_TOLERANCE, tolerance()))
        ridges, objectives = [each.scales.ridge for each in targets], batch.objectives([{"strength": 1}] * len(targets))
        first = Descent(batch).solve(1e-3, precision=ridges)
        own = objectives, batch.roundings(), [*map(self.mixture, targets)], first, ridges, [within] * len(targets)
        return for_each(_alternate, (targets[0].problem.columns,), batch.losses, *own)


def _alternate(
    columns: Columns,
    loss: Loss,
    objective: Objective,
    rounding: Scalar | None,
    mixture: Mixture,
    first: Solution,
    ridge: Point,
    within: Scalar,
) -> Solution:
    objective, information = with_loss(objective, loss, rounding), columns.blocks(jnp.diag(first.hessian) + ridge)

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
