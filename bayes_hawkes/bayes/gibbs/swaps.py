"""The move that judges `regroup` and `transfer` proposals: one against the exact likelihood, or a run of them at once.

A run is a Metropolis chain on the surrogate posterior. It repeats one reversible step, so it is reversible, and is
accepted as a whole just as a sweep is. The events are then read once a run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Flag, Index, Point, Scalar, dot
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.moves import Moved, Turn, combine
from bayes_hawkes.likelihood.design import Rows


class Swap(NamedTuple):
    """A proposal that moves some blocks, each a single column, along their directions."""

    moved: Point
    blocks: Int[Array, " moved"]
    changes: Float[Array, " moved"]
    log_ratio: Scalar  # the Hastings ratio, but for the likelihood and the slab
    possible: Flag


def swap_move(
    propose: Callable[[Blocks, Point, Turn], Swap], blocks: Blocks, z: Point, predictor: Rows, turn: Turn
) -> Moved:
    """The first `alone` steps are single proposals. The later ones are runs: the `pieces` of `visits` more."""
    single, piece = turn.step < turn.alone, turn.step - turn.alone
    first, end = (
        jnp.where(single, turn.step + k, turn.alone + turn.visits * (piece + k) // turn.pieces) for k in (0, 1)
    )

    def visit(place: Index, carry: tuple[Swap, Scalar]) -> tuple[Swap, Scalar]:
        now, own = carry[0].moved, turn._replace(step=place, uniforms=turn.uniforms[:, :-1])
        swap = propose(blocks, now, own)
        log_ratio = swap.log_ratio + blocks.prior_gain(now, swap.moved - now)
        promised = dot(swap.changes, blocks.lines_slope((now + swap.moved) / 2, swap.blocks))
        taken = swap.possible & (single | (jnp.log(own.noise[0]) < log_ratio + promised))
        swap = swap._replace(moved=jnp.where(taken, swap.moved, now), changes=jnp.where(taken, swap.changes, 0.0))
        return swap, carry[1] + jnp.where(taken, jnp.where(single, log_ratio, -promised), 0.0)

    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(propose, blocks, z, turn._replace(uniforms=turn.uniforms[:, :-1]))
    )
    last, owed = jax.lax.fori_loop(first, end, visit, (blank._replace(moved=z), jnp.zeros((), z.dtype)))
    shift = jax.lax.cond(
        single,
        lambda: Rows(*(combine(last.changes, rows[last.blocks, 0]) for rows in blocks.lines.features)),
        lambda: blocks.design.predict(last.moved - z),
    )
    accepted = jnp.log(turn.uniforms[turn.step, -1]) < blocks.design.gain(predictor, shift) + owed
    return Moved.of(accepted, (last.moved, predictor.plus(shift)), (z, predictor), 0.0)
