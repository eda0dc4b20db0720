"""What the moves have in common. Each is a `Move`, and leaves the posterior invariant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Flag, Index, Point, Scalar, Tree
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.proposal import Proposal, is_on
from bayes_hawkes.likelihood.design import Rows

# A move's uniforms: one to accept it, one to vary it, one to switch the block, and one for each weight.
Uniforms = Float[Array, " basis+3"]

_WORST_MISS = 3.0  # nats; a cap, so that one wild move does not decide a block's tuning


class Turn(NamedTuple):
    """Where a move is to be made, and its randomness. None of it depends on the weights' values."""

    order: Int[Array, " block"]  # those to visit come first
    visits: Index  # how many they are
    step: Index  # which of the move's repeats this is
    listed: Bool[Array, " block"] | None  # those that may be switched on, if a `shortlist` says so
    uniforms: Float[Array, "block+1 basis+3"]  # in (0, 1)
    key: Any  # slices and the collapsed move need many numbers, and draw their own
    pieces: Index = 1  # that the visits are cut into, under the surrogate
    alone: Index = 0  # swaps that are judged one by one, before those
    jointly: Float[Array, " block"] | float = 1.0  # as in `Rates`

    @property
    def block(self) -> Index:
        return self.order[self.step]

    @property
    def noise(self) -> Uniforms:
        return self.uniforms[self.step]


class Moved(NamedTuple):
    """Where a move against the exact likelihood left the chain."""

    z: Point
    predictor: Rows
    accepted: Flag
    miss: Scalar  # how far the surrogate misjudged the move, in nats; zero if it was rejected

    @classmethod
    def of(cls, accepted: Flag, new: tuple[Point, Rows], old: tuple[Point, Rows], miss: Scalar) -> "Moved":
        z, predictor = choose(accepted, new, old)
        return cls(z, predictor, accepted, jnp.where(accepted, jnp.minimum(miss, _WORST_MISS), 0.0))


Move = Callable[[Blocks, Point, Rows, Turn], Moved]


def choose(condition: Flag, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def combine(weights: Float[Array, " row"], rows: Float[Array, "row size"]) -> Float[Array, " size"]:
    """weights · rows, written so that it fuses with what follows."""
    return (weights[:, None] * rows).sum(axis=0)


def pick(weights: Float[Array, " choice"], uniform: Scalar) -> Index:
    ends = jnp.cumsum(weights)
    return jnp.minimum((ends <= uniform * ends[-1]).sum(), weights.size - 1)


def shared_by_edge(blocks: Blocks, uniforms: Float[Array, " block"]) -> Float[Array, " block"]:
    """An edge's time scales stand in for each other, so they take part in a move together."""
    assert blocks.prior.opening is not None
    lead, each = uniforms.size - blocks.prior.log_odds.size, blocks.prior.log_odds.size // blocks.prior.opening.size
    return jnp.append(uniforms[:lead], uniforms[lead::each].repeat(each))


def propose(
    blocks: Blocks,
    z: Point,
    block: Index,
    pull: Float[Array, " basis"],
    curvature: Float[Array, "basis basis"],
    noise: Uniforms,
    bonus: Scalar = 0.0,
) -> tuple[Point, Float[Array, " basis"], Scalar]:
    """The proposed coefficients, the change in the block's weights, and part of the log Hastings ratio.

    That part is the prior odds of a birth or death, the tilt, and the proposal's densities. The caller adds the rest.
    """
    old, log_odds = blocks.own(z, block), blocks.odds(z, block)
    slab = blocks.concentration[block], blocks.prior.precision[blocks.column[block]]
    proposal = Proposal.fit(pull, curvature, log_odds, blocks.real[block], blocks.signed, bonus, slab)
    new = proposal.draw(noise[2:])
    switched = 1.0 * is_on(new, log_odds) - is_on(old, log_odds)
    log_ratio = jnp.where(switched == 0, 0.0, switched * log_odds) + blocks.tilt(new, block) - blocks.tilt(old, block)
    log_ratio += proposal.log_density(old) - proposal.log_density(new)
    # The block's own directions are exactly one, so a weight that is switched off is exactly zero.
    moved = z + combine(new - old, blocks.lines.directions[block])
    return moved, new - old, log_ratio if blocks.signed else jnp.where(moved.min() < 0, -jnp.inf, log_ratio)
