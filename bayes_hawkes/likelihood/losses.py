"""One target's losses as a solver sees them. Both are in nats, whatever the unit of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Scalar, dot
from bayes_hawkes.likelihood.design import Design


class Expansion(NamedTuple):
    """A loss around one point."""

    gradient: Point
    hessian: Float[Array, "column column"]
    along: Callable[[Point], Callable[[Scalar], Scalar]]  # direction -> step -> the change in the loss


class LikelihoodLoss(NamedTuple):
    """Minus the log-likelihood, less its value at `reference`."""

    design: Design
    reference: Point

    def value(self, coefficients: Point) -> Array:
        design = self.design
        return -design.gain(design.predict(self.reference), design.predict(coefficients - self.reference))

    def expand(self, coefficients: Point) -> Expansion:
        design, predictor = self.design, self.design.predict(coefficients)
        gradient, information = design.expand(predictor)

        def along(direction: Point) -> Callable[[Scalar], Scalar]:
            shift = design.predict(direction)
            return lambda step: -design.gain(predictor, jax.tree.map(lambda part: step * part, shift))

        return Expansion(-gradient, information, along)


class LeastSquares(NamedTuple):
    """(½ ∫ predictor² - Σ predictor at the events) / the target's mean rate."""

    gram: Float[Array, "column column"]  # ∫ features · featuresᵀ
    moment: Point  # the features summed over the target's events
    rate: Scalar

    def value(self, coefficients: Point) -> Array:
        return dot(coefficients, dot(self.gram, coefficients) / 2 - self.moment) / self.rate

    def expand(self, coefficients: Point) -> Expansion:
        hessian = self.gram / self.rate
        gradient = dot(hessian, coefficients) - self.moment / self.rate

        def along(direction: Point) -> Callable[[Scalar], Scalar]:
            slope, bend = dot(gradient, direction), dot(direction, dot(hessian, direction))
            return lambda step: step * slope + step**2 * bend / 2

        return Expansion(gradient, hessian, along)


Loss = LikelihoodLoss | LeastSquares


@jax.jit
def value(loss: Loss, coefficients: Point) -> Array:
    return loss.value(coefficients)


@jax.jit
def derivatives(loss: Loss, coefficients: Point) -> tuple[Array, Array]:
    """The gradient and the Hessian."""
    return loss.expand(coefficients)[:2]
