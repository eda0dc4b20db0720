"""One target's prior given the hyperparameters, in the form that the moves read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from bayes_hawkes._arrays import Array, Point, Scalar
from bayes_hawkes.bayes.priors.slab import log_height
from bayes_hawkes.bayes.shared.base import Conditional, Targets

_CERTAIN = 1e12  # the log odds of an edge that the prior rules in; infinite ones mark what is not an edge


class BlockPrior(NamedTuple):
    """log prior = Σ (log_odds + tilt) over the blocks that are on - ½ Σ precision · (coefficients - centre)²."""

    precision: Point
    centre: Point
    log_odds: Float[Array, " edge_block"]  # includes the slab's normalizing constant
    concentration: Float[Array, " edge_block"]
    free: Bool[Array, " column"]
    # If an edge's basis functions are blocks of their own: what the first of them to be on adds to its log odds.
    opening: Float[Array, " edge"] | None = None

    @classmethod
    def of(cls, targets: Targets, prior: Conditional, chains: int) -> "BlockPrior":
        """Each array is led by the target and the chain."""
        columns, dimension = targets.columns, targets.columns.switches.n_basis
        each = columns.n_basis // dimension  # blocks of an edge

        def full(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (targets.nodes.size, chains, values.shape[-1]))

        def by_column(always_on: np.ndarray, edges: np.ndarray) -> np.ndarray:
            return np.concatenate([full(always_on), full(edges).repeat(columns.n_basis, axis=2)], axis=2)

        heights = dimension * np.log((1 if targets.signed else 2) / (prior.scale * np.sqrt(2 * np.pi)))
        heights = (heights + log_height(prior.concentration, dimension)).repeat(each, axis=2)
        log_odds, opening = np.clip(logit(prior.inclusion), -_CERTAIN, _CERTAIN), None
        if prior.basis_inclusion is not None:
            # Independent switches would all be off with the chance `none`. Here the edge's own inclusion decides that.
            none = np.prod(1 - prior.basis_inclusion, axis=3)
            log_odds, opening = logit(prior.basis_inclusion).reshape(heights.shape), full(log_odds + logit(none))
        return cls(
            by_column(prior.spread**-2.0, prior.scale**-2.0),
            by_column(prior.centre, np.zeros(columns.n_blocks)),
            full(log_odds + heights),
            full(prior.concentration.repeat(each, axis=2)),
            full(targets.free[:, None]),
            opening,
        )

    def take(self, place: int) -> "BlockPrior":
        """One target's, or one chain's."""
        return BlockPrior._make(None if each is None else each[place] for each in self)

    def averaged(self) -> "BlockPrior":
        """Over the chains. Proposals are tuned under it."""
        return jax.tree.map(lambda each: each.mean(axis=0) if each.dtype.kind == "f" else each[0], self)

    def given_others(self, z: Point, own: Int[Array, " basis"]) -> Scalar:
        """What the other blocks add to the log odds of the block with these columns."""
        if self.opening is None:
            return 0.0
        size = self.log_odds.size // self.opening.size
        place = jnp.asarray(own[0]) - (z.size - self.log_odds.size)
        edge = jnp.maximum(place, 0) // size
        weights = jax.lax.dynamic_slice_in_dim(z, z.size - self.log_odds.size + edge * size, size)
        return jnp.where(((weights != 0) & (jnp.arange(size) != place % size)).any(), 0.0, self.opening[edge])

    def slope(self, z: Point) -> Point:
        """Of the quadratic part, which is all that proposals see."""
        return self.precision * (self.centre - z)
