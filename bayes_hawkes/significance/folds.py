"""Sequential cross-validation of the decorrelating lasso, as in step 2 of Wang, Kolar and Shojaie."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, dot
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.optimize.newton import Objective, solve
from bayes_hawkes.penalized.task import FOLD_ENDS

# Correlations, down to a third of what chance gives on the quadrature's 4,096 instants.
STRENGTHS = np.geomspace(1, 0.005, 12)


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

        def errors(fold: tuple[Array, Array, Array]) -> Array:
            train, test, share = fold
            own = objective._replace(loss=objective.loss._replace(gram=train, moment=train[column]))  # type: ignore[call-arg]

            def step(start: Point, strength: Array) -> tuple[Point, Array]:
                # The noise in the gradient, which the strength must beat, grows as √time.
                point = solve(columns, own._replace(strength=strength * jnp.sqrt(share)), start, 1e-3).coefficients
                return point, dot(point, dot(test, point) - 2 * test[column])

            return jax.lax.scan(step, jnp.zeros_like(objective.unit), jnp.asarray(STRENGTHS))[1]

        return jnp.asarray(STRENGTHS)[jax.lax.map(errors, (*self, jnp.asarray(FOLD_ENDS))).sum(axis=0).argmin()]
