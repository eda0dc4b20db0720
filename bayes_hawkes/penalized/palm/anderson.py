"""Type-I Anderson acceleration with restarts and Powell's regularization (Guo et al., Algorithm 2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Flag, Index, dot

_STABILIZATION = 0.1  # both of the paper's constants, omega and nu


class Memory(NamedTuple):
    """The approximate inverse Jacobian of u - map(u): the identity + leftᵀ · right. Unused rows are zero."""

    left: Float[Array, "memory variable"]
    right: Float[Array, "memory variable"]
    steps: Float[Array, "memory variable"]  # orthonormal
    used: Index

    @classmethod
    def empty(cls, size: int, variables: int) -> "Memory":
        return cls._make([*np.zeros((3, size, variables)), np.int32(0)])

    def correction(self, vector: Float[Array, " variable"]) -> jax.Array:
        """The product with `vector`, less `vector` itself."""
        return dot(dot(self.right, vector), self.left)

    def cleared(self, condition: Flag) -> "Memory":
        return Memory(*(jnp.where(condition, 0, part) for part in self))

    def updated(
        self, step: Float[Array, " variable"], change: Float[Array, " variable"], residual: Float[Array, " variable"]
    ) -> "Memory":
        """Take in that `step`, from a point with this `residual`, changed the residual by `change`."""
        fresh = step - dot(dot(self.steps, step), self.steps)
        stale = jnp.linalg.norm(fresh) < _STABILIZATION * jnp.linalg.norm(step)
        restart = stale | (self.used == len(self.steps))
        memory, fresh = self.cleared(restart), jnp.where(restart, step, fresh)

        row = fresh + dot(dot(memory.left, fresh), memory.right)
        ratio = dot(row, change) / dot(fresh, fresh)
        powell = (1 - jnp.where(ratio >= 0, _STABILIZATION, -_STABILIZATION)) / (1 - ratio)
        share = jnp.where(jnp.abs(ratio) >= _STABILIZATION, 1.0, powell)
        change = share * change - (1 - share) * residual
        column = (step - change - memory.correction(change)) / dot(row, change)

        rows = (column, row, fresh / jnp.linalg.norm(fresh))
        parts = (jnp.asarray(old).at[memory.used].set(new) for old, new in zip(memory[:3], rows, strict=True))
        # A candidate outside the domain has no residual to learn from.
        return Memory._make([*parts, memory.used + 1]).cleared(~jnp.isfinite(sum(rows)).all())
