"""The directions along which blocks move.

Every feature is positive on average, so a block that rises by itself raises the whole intensity, and is pushed
straight back. Here other columns give way as it moves, by the regression of its features on theirs.

The directions are fixed before a run, and the matrix that they form is triangular with a unit diagonal. So a move
along one is a plain Gibbs or Metropolis step in other linear coordinates, with a Jacobian of one, and an edge's
weights are still among those coordinates. It is the generalized Gibbs step of Liu and Sabatti (2000).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, dot

JITTER = 1e-5  # of a diagonal: about a hundred roundings of float32, which keeps a factorization from failing


def block_directions(
    index: Int[np.ndarray, "block basis"],
    precision: Float[Array, "column column"],
    probes: Float[Array, "probe column"],
    free: Bool[Array, " column"],
    totals: Float[Array, " column"],
    lead: int,
    signed: bool,
) -> Float[jax.Array, "block basis column"]:
    """Block Gram-Schmidt in the metric `precision`, against the first `lead` columns."""
    diagonal = jnp.diag(precision)[:lead]
    # A coefficient can fall only as far as zero, so it is made as stiff as a normal of that width, which is at least
    # a hundredth of a standard error. Draws near zero count most: a chain there could make no move that lowers it.
    barrier = 0.0 if signed else (1 / (probes[:, :lead] + 0.01 * diagonal**-0.5)).mean(axis=0) ** 2
    corner = jnp.where(free[:lead] & free[:lead, None], precision[:lead, :lead], 0.0)
    factor = jnp.linalg.cholesky(corner + jnp.diag(jnp.where(free[:lead], JITTER * diagonal + barrier, 1.0)))
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(lead), lower=True)
    block = np.nonzero(index >= 0)[0][:lead]
    among = jnp.where(block[:, None] > block, dot(factor * (block[:, None] == block), inverse), jnp.eye(lead))
    later = -dot(dot(precision[lead:, :lead] * free[:lead], inverse.T), inverse)
    if not signed:
        # The others lose no more events than a column gains. For an absent edge that rests on a few coincidences, the
        # regression asks for thousands of times as many, and every birth would take the baseline below zero.
        later *= jnp.minimum(totals[lead:] / jnp.maximum(-dot(later, totals[:lead]), 1e-30), 1.0)[:, None]
    return jnp.eye(free.size).at[:, :lead].set(jnp.vstack([among, later]))[index]
