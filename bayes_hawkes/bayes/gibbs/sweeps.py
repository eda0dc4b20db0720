"""The cheap move: a sweep over many blocks under the surrogate, accepted as a whole.

Each step of the sweep is reversible for the surrogate posterior, and an order of blocks is as likely as its
reverse, so the whole sweep is reversible too. As a proposal for the exact posterior, its Hastings ratio is then the
exact likelihood ratio over the surrogate's. So the events are read once a sweep, and not once a block. Where
the surrogate's errors would add up, the blocks are swept in several pieces, each accepted by itself.

This is Liu's surrogate transition method (2001), a relative of delayed acceptance (Christen and Fox 2005).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, dot
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.moves import Moved, Turn, Uniforms, combine, propose
from bayes_hawkes.likelihood.design import Rows

_CACHED = 2**21  # features that still fit in the cache
_SLICE = 512  # rows that are read at once of more


def sweep_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    """Over the `step`th of so many `pieces` of the order. The last column of the uniforms is for the pieces."""
    first, end = (turn.visits * each // turn.pieces for each in (turn.step, turn.step + 1))
    backwards, chance = jnp.divmod(2 * turn.uniforms[turn.step, -1], 1.0)
    origin = blocks.surrogate.slope(z) + blocks.prior.slope(z)
    step = _gibbs_step if blocks.signed else _metropolis_step

    def visit(place: Index, current: Point) -> Point:
        block = turn.order[jnp.where(backwards, first + end - 1 - place, place)]
        line = blocks.line(block)
        slope = (line.directions * origin - line.pushes * (current - z)).sum(axis=1)
        return step(blocks, current, block, slope, turn.uniforms[place, :-1])

    swept = jax.lax.fori_loop(first, end, visit, z)
    move, fresh = swept - z, Rows(*(_product(swept, rows) for rows in blocks.design.rows))
    promised = dot(move, blocks.surrogate.slope(z + move / 2))  # a quadratic's change, by its slope halfway
    shift = fresh.plus(predictor, -1.0)._replace(whole=dot(move, blocks.design.rows.whole))
    accepted = jnp.log1p(-chance) < blocks.design.gain(predictor, shift) - promised
    return Moved.of(accepted, (swept, fresh), (z, predictor), 0.0)


def _product(z: Point, features: Float[Array, "column row"]) -> Float[Array, " row"]:
    """z · features. For a few chains at once, a CPU is twice as fast on slices that stay in its cache."""
    rows = features.shape[1]
    if features.size < _CACHED or rows % _SLICE:
        return dot(z, features)

    def by_slices(z: Point, features: Array) -> Array:
        def part(first: Index) -> Array:
            return dot(z, jax.lax.dynamic_slice_in_dim(features, first, _SLICE, 1))

        return jax.lax.map(part, jnp.arange(0, rows, _SLICE)).ravel()

    return jax.lax.platform_dependent(z, features, cpu=by_slices, default=dot)


def _metropolis_step(blocks: Blocks, z: Point, block: Index, slope: Float[Array, " basis"], noise: Uniforms) -> Point:
    """Weights that are cut off at zero have no conditional in closed form."""
    curvature = blocks.lines.curvatures[block]
    pull = slope + combine(blocks.own(z, block), curvature)
    moved, change, log_ratio = propose(blocks, z, block, pull, curvature, noise)
    log_ratio += (change * (slope - combine(change, curvature) / 2)).sum()
    return jnp.where(jnp.log(noise[0]) < log_ratio, moved, z)


def _gibbs_step(blocks: Blocks, z: Point, block: Index, slope: Float[Array, " basis"], noise: Uniforms) -> Point:
    """But for the tilt, which then accepts the draw, signed weights are zero or normal given the rest (Geweke 1996)."""
    line, real, own = blocks.line(block), blocks.real[block], blocks.own(z, block)
    score = combine((slope + combine(own, line.curvatures)) * real, line.whiteners.T)
    log_volume = (jnp.log(np.sqrt(2 * np.pi) * jnp.diag(line.whiteners)) * real).sum()
    chance = jax.nn.sigmoid(blocks.odds(z, block) + log_volume + (score**2).sum() / 2)
    drawn = combine(score + jax.scipy.special.ndtri(noise[3:]), line.whiteners)
    new = jnp.where(real & (noise[0] < chance), drawn, 0.0)
    accepted = jnp.log(noise[1]) < blocks.tilt(new, block) - blocks.tilt(own, block)
    # Rounding can make a curvature singular.
    return jnp.where(accepted & ~jnp.isnan(chance), z + combine(new - own, line.directions), z)
