"""The move that switches many signed weights on and off, with all the others integrated out under the surrogate.

Where sources and a shared drive can stand in for each other, very different sets of weights give nearly one intensity,
and no set is near another with the remaining weights held. Under the surrogate the weights are normal, so each set has
a marginal likelihood, and the sweep operator gives that of all its neighbours at once (Goodnight 1979). A Metropolis
chain on the sets proposes neighbours by their odds (Zanella 2020). The weights then follow: they keep their normal
scores, and new ones get fresh scores. That whole step is reversible for the surrogate, so it is accepted as a sweep is.
Weights whose posterior is far from normal are mostly held, since any one of them would have the move rejected.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Index, Point, dot
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.directions import JITTER, whitener_of
from bayes_hawkes.bayes.gibbs.moves import Moved, Turn, choose, pick, shared_by_edge
from bayes_hawkes.likelihood.design import Rows

MOST_COLLAPSED = 160  # columns at work. Each switch costs their square
_SWITCHES = 100  # that are proposed in one move

Tableau = Float[Array, "work work+1"]  # their precision beside their slope at zero, swept on those that are on


def collapsed_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    """Every block is one column here, so the two are numbered alike."""
    size = min(z.size, MOST_COLLAPSED)
    key = jax.random.fold_in(turn.key, turn.order.size + 1 + 2 * turn.step)  # the slices have the others
    uniforms = jax.random.uniform(key, (z.size + 1, 6), z.dtype, jnp.finfo(z.dtype).epsneg)
    # In a larger network, columns are listed as in `shortlist`, and the others are held.
    chance = 1.0 if size == z.size else size / 2 / z.size
    always = jnp.isinf(blocks.log_odds)
    listed = ((z != 0) | (uniforms[:-1, 0] < chance)) & blocks.real[:, 0] & (turn.listed is None or turn.listed)
    listed &= shared_by_edge(blocks, uniforms[:-1, 5]) < turn.jointly**2
    work = jnp.arange(size) if chance == 1 else jax.lax.top_k(listed * (1 + always + uniforms[:-1, 1]), size)[1]
    movable, on = listed[work], listed[work] & ((z != 0) | always)[work]

    information = blocks.surrogate.information[work][:, work] * (1 + JITTER * np.eye(size))
    precision = information + jnp.diag(blocks.prior.precision[work])
    unit, reference = jnp.diag(precision) ** -0.5, blocks.surrogate.reference
    jitter = jnp.zeros_like(z).at[work].set(JITTER * jnp.diag(blocks.surrogate.information)[work])

    def slope(at: Point) -> Point:
        return blocks.surrogate.slope(at) - jitter * (at - reference)

    emptied = jnp.asarray(z).at[work].multiply(~movable)
    precision, pull = precision * unit * unit[:, None], (slope(emptied) + blocks.prior.slope(emptied))[work] * unit

    def chances(tableau: Tableau, on: Bool[Array, " work"]) -> Float[Array, " work"]:
        """Barker's chance of switching each column."""
        pivots, sign = jnp.abs(jnp.diag(tableau)), jnp.where(on, -1.0, 1.0)
        others = jax.vmap(partial(blocks.prior.given_others, emptied.at[work].add(on)))(blocks.column[work])
        odds = blocks.log_odds[work] + others + jnp.log(np.sqrt(2 * np.pi) * unit / chance)
        log_ratio = sign * (odds + tableau[:, -1] ** 2 / pivots / 2) - jnp.log(pivots) / 2
        return jnp.where(movable & ~always[work], jax.nn.sigmoid(log_ratio), 0.0)

    def switch(step: Index, now: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        column = pick(now[2], turns[step, 0])
        tableau, on = _swept(now[0], column), now[1] ^ (jnp.arange(size) == column)
        new = tableau, on, chances(tableau, on)
        return choose(turns[step, 1] * new[2].sum() < now[2].sum(), new, now)

    turns, root = uniforms[:, 2:4], whitener_of(precision, on) * on
    whole = jnp.column_stack([precision, pull])
    explained, inverse = dot(root, whole), jnp.pad(root, ((0, 0), (0, 1)))
    rows = jnp.where(jnp.append(on, False), -inverse, explained)
    tableau = jnp.where(on[:, None] | jnp.append(on, False), 0.0, whole) - dot(rows[:, :-1].T, rows)
    slopes = pull - dot(precision, z[work] * on / unit)
    scores = jnp.where(on, dot(root, -slopes), jax.scipy.special.ndtri(uniforms[work, 4]))
    _, on, _ = jax.lax.fori_loop(0, min(_SWITCHES, size), switch, (tableau, on, chances(tableau, on)))

    root = whitener_of(precision, on) * on
    moved = emptied.at[work].add(unit * dot(dot(root, pull) + scores, root))
    move, shift = moved - z, blocks.design.predict(moved - z)
    log_ratio = blocks.design.gain(predictor, shift) - dot(move, slope(z + move / 2)) + blocks.tilt_gain(z, moved)
    return Moved.of(jnp.log(uniforms[-1, 4]) < log_ratio, (moved, predictor.plus(shift)), (z, predictor), 0.0)


def _swept(tableau: Tableau, column: Index) -> Tableau:
    """The symmetric sweep operator, forwards for a column that is off (a positive pivot) and else backwards."""
    row, picked = tableau[column], jnp.arange(tableau.shape[1]) == column
    pivot = row[column]
    row = jnp.where(picked, -jnp.sign(pivot), row)
    return jnp.where(picked | picked[:-1, None], 0.0, tableau) - row[:-1, None] * row / pivot
