"""A local mode under a scale mixture of normals, by expectation-maximization."""

from abc import abstractmethod

import numpy as np

from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.optimize.terms import Separable, Term
from bayes_hawkes.penalized.penalties.base import Penalty

_ROUNDS = 2000
_TOLERANCE = 1e-5  # standard errors
_POLE = 0.05  # standard errors: nearer to zero the pole bends the density more than the data do, so there is no mode


class Reweighted(Penalty):
    """Minus the log of a density that is normal given each edge's scale, and has a pole at zero."""

    @abstractmethod
    def precisions(self, target: Target, norms: np.ndarray) -> np.ndarray:
        """The mean of 1 / scale² given that an edge's weights have these positive norms."""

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
        columns, descent = target.problem.columns, Descent(target)
        solution = descent.solve(1e-3, precision=target.ridge)
        information = columns.blocks(np.diag(solution.hessian) + target.ridge)
        for _ in range(_ROUNDS):
            weights = columns.blocks(solution.coefficients).astype(float)
            alive = (information * weights**2).sum(axis=1) > _POLE**2
            squared = np.zeros_like(weights)
            squared[alive] = self.precisions(target, np.linalg.norm(weights[alive], axis=1))[:, None]
            free = target.restricted(alive[:, None]).scales.free
            solution = descent.solve(_TOLERANCE, term=Separable(0 * squared, squared), strength=1.0, free=free)
            if solution.iterations == 0 and np.array_equal(columns.blocks(solution.coefficients), weights):
                return solution
        return solution._replace(converged=False)
