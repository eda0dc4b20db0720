"""Sequential cross-validation of the decorrelating lasso, as in step 2 of Wang, Kolar and Shojaie."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, dot
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import LeastSquares
from bayes_hawkes.optimize.newton import Objective, solve
from bayes_hawkes.penalized.task import FOLD_ENDS

# Correlations, down to a third of what chance gives on the quadrature's 4,096 instants.
STRENGTHS = np.geomspace(1, 0.005, 12)
_PATIENCE = 2  # strengths worse than the best, after which the path ends: its dense end is most of its cost


class Folds(NamedTuple):
    """The regressions' Gram matrices on each past, and on the stretch that follows it."""

    train: Float[Array, "fold column column"]
    test: Float[Array, "fold column column"]

    @classmethod
    def of(cls, rows: Float[np.ndarray, "column grid"], widths: Float[np.ndarray, " grid"]) -> Self:
        """From weighted features at instants in the order of time, which stand for these lengths of it."""
        cuts = np.searchsorted(np.cumsum(widths) / widths.sum(), FOLD_ENDS)
        grams = np.array([part @ part.T for part in np.split(rows, cuts, axis=1)])
        return cls(np.cumsum(grams, axis=0)[:-1], grams[1:])

    def best_strength(self, columns: Columns, objective: Objective, column: Index) -> Array:
        """The strength at which the regression of `column` on the free others predicts best."""

        strengths, shares = jnp.asarray(STRENGTHS), jnp.asarray(FOLD_ENDS)

        def advance(state: tuple) -> tuple:
            step, points, errors = state

            def validated(fold: tuple[Array, Array, Array, Point]) -> tuple[Point, Array]:
                train, test, share, start = fold
                # The noise in the gradient, which the strength must beat, grows as √time.
                own = objective._replace(
                    loss=LeastSquares(train, train[column], np.float64(1.0)), strength=strengths[step] * jnp.sqrt(share)
                )
                point = solve(columns, own, start, 1e-3).coefficients
                return point, dot(point, dot(test, point) - 2 * test[column])

            points, error = jax.lax.map(validated, (*self, shares, points))
            return step + 1, points, errors.at[step].set(error.sum())

        def going(state: tuple) -> Array:
            step, _, errors = state
            # While no regressor has entered, the errors differ only by the solver's tolerance.
            worse = (jnp.arange(errors.size) > errors.argmin()) & jnp.isfinite(errors) & (errors > errors.min() + 1e-4)
            return (step < errors.size) & (worse.sum() < _PATIENCE)

        start = (0, jnp.zeros_like(self.train[:, 0]), jnp.full_like(strengths, jnp.inf))
        return strengths[jax.lax.while_loop(going, advance, start)[2].argmin()]
