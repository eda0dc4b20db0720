"""Penalties as the solver sees them: convex functions of one target's weights (block, basis)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Flag, Index, Scalar
from bayes_hawkes.execution.stacks import anywhere

Weights = Float[Array, "block basis"]


class Separable(NamedTuple):
    """Σ absolute · |w| + ½ Σ squared · w², with both factors shaped (block, basis)."""

    absolute: Weights
    squared: Weights

    def value(self, weights: Weights) -> Array:
        return (self.absolute * jnp.abs(weights) + self.squared * weights**2 / 2).sum()

    def metric(self, diagonal: Weights, vector: Weights) -> Weights:
        """The product of `vector` with the stand-in for a Hessian with this diagonal."""
        return diagonal * vector

    def descend(self, weights: Weights, gradient: Weights, diagonal: Weights, strength: Scalar, signed: Flag) -> Array:
        """The proximal gradient step in that metric."""
        pull = diagonal * weights - gradient
        pull = jnp.where(signed, pull, jnp.maximum(pull, 0.0))
        shrunk = jnp.sign(pull) * jnp.maximum(jnp.abs(pull) - strength * self.absolute, 0.0)
        return shrunk / (diagonal + strength * self.squared)

    def thresholds(self, gradient: Weights, diagonal: Weights, signed: Flag) -> Array:
        """Per block, the strength from which it stays at zero or, under a pure ridge, nearly so."""
        pull = jnp.where(signed, jnp.abs(gradient), jnp.maximum(-gradient, 0.0))
        return jnp.where(self.absolute > 0, pull / self.absolute, 30 * diagonal / self.squared).max(axis=1)


class Grouped(NamedTuple):
    """Σ over blocks of √(wᵀ gram w), with gram shaped (block, basis, basis) and positive definite."""

    gram: Float[Array, "block basis basis"]

    @property
    def squared(self) -> float:
        return 0.0

    def value(self, weights: Weights) -> Array:
        return self._norms(weights).sum()

    def metric(self, diagonal: Weights, vector: Weights) -> Weights:
        return self._stiffness(diagonal) * self._times(vector)

    def descend(self, weights: Weights, gradient: Weights, diagonal: Weights, strength: Scalar, signed: Flag) -> Array:
        # In the gram's own metric: project on the cone w ≥ 0 if need be, then shrink the norm.
        stiffness = self._stiffness(diagonal)
        shrinkage, norms = strength / stiffness, self._norms(weights)
        guess = weights * (1 + shrinkage / jnp.where(norms > 0, norms, 1.0))
        aim = self._solve(self._times(weights) - gradient / stiffness, guess, signed)
        norms = self._norms(aim)
        return aim * jnp.where(norms > shrinkage, 1 - shrinkage / norms, 0.0)

    def thresholds(self, gradient: Weights, diagonal: Weights, signed: Flag) -> Array:
        return self._norms(self._solve(-gradient, jnp.zeros_like(gradient), signed))[:, 0]

    def _times(self, vector: Weights) -> Array:
        return (self.gram * vector[:, None, :]).sum(axis=2)

    def _norms(self, weights: Weights) -> Array:
        return jnp.sqrt(jnp.maximum((weights * self._times(weights)).sum(axis=1, keepdims=True), 0.0))

    def _stiffness(self, diagonal: Weights) -> Array:
        return (diagonal / jnp.diagonal(self.gram, axis1=1, axis2=2)).mean(axis=1, keepdims=True)

    def _solve(self, pull: Weights, guess: Weights, signed: Flag) -> Array:
        """Minimize ½ wᵀ gram w - pullᵀ w in every block, with w ≥ 0 unless signed."""
        size = pull.shape[1]

        def update(step: Index, point: jax.Array) -> Array:
            row = self.gram[:, step % size]
            miss = pull[:, step % size] - (row * point).sum(axis=1)
            return point.at[:, step % size].set(jnp.maximum(point[:, step % size] + miss / row[:, step % size], 0.0))

        return jax.lax.cond(
            anywhere(signed),  # it is the same throughout a batch
            lambda: (jnp.linalg.inv(self.gram) * pull[:, None, :]).sum(axis=2),
            lambda: jax.lax.fori_loop(0, 30 * size if size > 1 else 1, update, guess),
        )


Term = Separable | Grouped
