"""An exact spike-and-slab sampler for one target.

An iteration has two Metropolis-Hastings stages, and each leaves the posterior invariant.

1. Blocks are updated under the surrogate, which costs nothing per event. They come in a random
   order that is as likely as its reverse, so the sweep is reversible, and its end point is accepted
   with the ratio of exact to surrogate likelihoods.
2. Blocks are updated one at a time against the exact likelihood. These moves carry the chain where
   the surrogate is poor, as it is with few events.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from bayes_hawkes._arrays import Array, array_module, dot
from bayes_hawkes.bayes.blocks import Blocks
from bayes_hawkes.bayes.proposal import Proposal, is_on
from bayes_hawkes.likelihood.design import Rows

CHUNK = 50  # iterations per compiled call, between which a run can be interrupted


class Rates(NamedTuple):
    """The chance that a stage visits each block (block,). They do not depend on the state."""

    surrogate: Array
    exact: Array


class Noise(NamedTuple):
    """The randomness of an iteration. The first axis is the stage."""

    order: Array  # (2, block): the blocks to visit come first
    count: Array  # (2,): how many they are
    uniforms: Array  # (2, block + 1, basis + 3), in (0, 1)

    @classmethod
    def of(cls, rates: Rates, ranks: Array, uniforms: Array) -> "Noise":
        """From uniform `ranks` (..., 2, block). Given u < rate, u / rate is uniform: one sort picks and shuffles."""
        xp = array_module(ranks)
        ranks = ranks / xp.maximum(xp.stack(rates), 1e-30)
        return cls(xp.argsort(ranks, axis=-1).astype("int32"), (ranks < 1).sum(axis=-1, dtype="int32"), uniforms)


class Stats(NamedTuple):
    sweep_accepted: Array
    acceptance_rate: Array  # of the exact moves
    surprise: Array  # (block,): how far the surrogate misjudged the block's exact move, if accepted


class State(NamedTuple):
    z: Array  # (column,): the coefficients
    predictor: Rows
    stats: Stats
    rng_key: Array


class SpikeSlabGibbs(MCMCKernel):
    """The sampler as a NumPyro kernel. It does not adapt; `blocks` and `rates` are tuned beforehand.

    It draws its own randomness, unless a `Noise` is passed as the one model argument.
    """

    sample_field = "z"

    def __init__(self, blocks: Blocks, rates: Rates | None = None) -> None:
        self.blocks = blocks
        self.rates = Rates(*jnp.ones((2, len(blocks.real)))) if rates is None else rates

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, model_args: Any = (), model_kwargs: Any = None
    ) -> State:
        z = self.blocks.reference if init_params is None else init_params
        stats = Stats(jnp.array(False), jnp.zeros((), z.dtype), jnp.zeros_like(self.blocks.log_odds))
        return State(z, self.blocks.design.predict(z), stats, rng_key)

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        blocks, dtype = self.blocks, state.z.dtype
        rng_key, given = (state.rng_key, model_args[0]) if model_args else self._noise(state)
        order, counts, noise = given

        sweep = _gaussian_sweep if blocks.signed else _surrogate_sweep
        swept = sweep(blocks, state.z, order[0], counts[0], noise[0])
        move, fresh = swept - state.z, _predict(blocks, swept)
        promised = dot(move, blocks.surrogate_slope(state.z + move / 2))
        shift = fresh.plus(state.predictor, -1.0)._replace(whole=dot(move, blocks.design.rows.whole))
        accepted = jnp.log(noise[0, -1, 0]) < blocks.design.gain(state.predictor, shift) - promised
        z, predictor = _choose(accepted, (swept, fresh), (state.z, state.predictor))

        def visit(step: Array, carry: tuple) -> tuple:
            z, predictor, taken, surprise = carry
            block = order[1, step]
            z, predictor, success, miss = _exact_move(blocks, z, predictor, block, noise[1, step])
            return (z, predictor, taken + success, jnp.where(jnp.arange(surprise.size) == block, miss, surprise))

        first = (z, predictor, jnp.zeros((), dtype), jnp.zeros_like(blocks.log_odds))
        z, predictor, taken, surprise = jax.lax.fori_loop(0, counts[1], visit, first)
        rate = jnp.where(counts[1] > 0, taken / counts[1], jnp.nan)
        return State(z, predictor, Stats(accepted, rate, surprise), rng_key)

    def _noise(self, state: State) -> tuple[Array, Noise]:
        (n_blocks, n_basis), dtype = self.blocks.real.shape, state.z.dtype
        rng_key, first, second = jax.random.split(state.rng_key, 3)
        uniforms = jax.random.uniform(first, (2, n_blocks + 1, n_basis + 3), dtype, jnp.finfo(dtype).epsneg)
        return rng_key, Noise.of(self.rates, jax.random.uniform(second, (2, n_blocks), dtype), uniforms)


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _combine(weights: Array, rows: Array) -> jax.Array:
    return (weights[:, None] * rows).sum(axis=0)


def _propose(
    blocks: Blocks, z: Array, block: Array, pull: Array, curvature: Array, noise: Array, bonus: Array = 0.0
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The proposed coefficients, the change in the block's weights, and the log ratio without the smooth terms."""
    old, log_odds = blocks.own(z, block), blocks.log_odds[block]
    proposal = Proposal.fit(pull, curvature, log_odds, blocks.real[block], blocks.signed, bonus)
    new = proposal.draw(noise[2:])
    switched = 1.0 * is_on(new, log_odds) - is_on(old, log_odds)
    log_ratio = (
        jnp.where(switched == 0, 0.0, switched * log_odds) + proposal.log_density(old) - proposal.log_density(new)
    )
    # The block's own directions are exactly one, so a weight that is switched off is exactly zero.
    moved = z + _combine(new - old, blocks.directions[block])
    return moved, new - old, log_ratio if blocks.signed else jnp.where(moved.min() < 0, -jnp.inf, log_ratio)


def _predict(blocks: Blocks, z: Array) -> Rows:
    """`design.predict`, which in a large sparse network reads only the features of the weights that are on."""
    if blocks.always_on is None:
        return blocks.design.predict(z)
    lead = len(blocks.always_on.events)

    def add_largest(carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        left, predictor = carry
        chosen = jax.lax.top_k(jnp.abs(left).astype("float32"), 4)[1]
        for column in chosen:
            predictor = predictor.plus(Rows(*(rows[lead + column] for rows in blocks.design.rows)), left[column])
        return left.at[chosen].set(0.0), predictor

    def sparsely(always_on: Rows) -> Rows:
        first = z[lead:], always_on.times(z[:lead])
        return jax.lax.while_loop(lambda carry: (jnp.abs(carry[0]) > 1e-30).any(), add_largest, first)[1]

    return jax.lax.cond(blocks.sparse, sparsely, lambda _: blocks.design.predict(z), blocks.always_on)


def _conditionals(blocks: Blocks, z: Array) -> Callable[[Array, Array], tuple[jax.Array, jax.Array]]:
    """(point, block) -> the slope of the surrogate log posterior in the block's weights, there and at zero."""
    origin = blocks.surrogate_slope(z) + blocks.prior_slope(z)

    def slopes(current: Array, block: Array) -> tuple[jax.Array, jax.Array]:
        slope = (blocks.directions[block] * origin - blocks.pushes[block] * (current - z)).sum(axis=1)
        return slope, slope + _combine(blocks.own(current, block), blocks.curvatures[block])

    return slopes


def _surrogate_sweep(blocks: Blocks, z: Array, order: Array, count: Array, noise: Array) -> jax.Array:
    slopes = _conditionals(blocks, z)

    def visit(step: Array, current: Array) -> jax.Array:
        block = order[step]
        curvature, (slope, pull) = blocks.curvatures[block], slopes(current, block)
        moved, change, log_ratio = _propose(blocks, current, block, pull, curvature, noise[step])
        log_ratio += (change * (slope - _combine(change, curvature) / 2)).sum()
        return jnp.where(jnp.log(noise[step, 0]) < log_ratio, moved, current)

    return jax.lax.fori_loop(0, count, visit, z)


def _gaussian_sweep(blocks: Blocks, z: Array, order: Array, count: Array, noise: Array) -> jax.Array:
    """With no bound at zero, a block's conditional under the surrogate is zero or normal, and is drawn as it is."""
    slopes, normals = _conditionals(blocks, z), jax.scipy.special.ndtri(noise[:, 3:])
    volumes = jnp.log(np.sqrt(2 * np.pi) * jnp.diagonal(blocks.whiteners, axis1=1, axis2=2))
    log_odds = blocks.log_odds + (volumes * blocks.real).sum(axis=1)

    def visit(step: Array, current: Array) -> jax.Array:
        block = order[step]
        whitener, real = blocks.whiteners[block], blocks.real[block]
        score = _combine(slopes(current, block)[1] * real, whitener.T)
        chance = jax.nn.sigmoid(log_odds[block] + (score**2).sum() / 2)
        new = jnp.where(real & (noise[step, 0] < chance), _combine(score + normals[step], whitener), 0.0)
        moved = current + _combine(new - blocks.own(current, block), blocks.directions[block])
        return jnp.where(jnp.isnan(chance), current, moved)  # a curvature that rounding made singular

    return jax.lax.fori_loop(0, count, visit, z)


def _exact_move(blocks: Blocks, z: Array, predictor: Rows, block: Array, noise: Array) -> tuple:
    features, directions = jax.tree.map(lambda rows: rows[block], blocks.features), blocks.directions[block]
    anchor = blocks.anchors[block] * jnp.exp(blocks.wander[block] * (2 * noise[1] - 1))
    precision = blocks.prior.precision
    # The proposal is one Newton step from the anchor, a point that the block's own weights do not affect.
    to_anchor = anchor - blocks.own(z, block)
    anchored = z + _combine(to_anchor, directions)
    at_anchor = predictor.plus(features.times(to_anchor))
    slope, curvature = blocks.design.rounded(blocks.rounding).expand(at_anchor, features)
    # The quadratic can be far out by the time it reaches zero, so the likelihood there is evaluated.
    guessed = -(anchor * (slope + _combine(anchor, curvature) / 2)).sum()
    bonus = jnp.nan_to_num(guessed - blocks.design.gain(at_anchor, features.times(-anchor)))
    slope += (directions * blocks.prior_slope(anchored)).sum(axis=1)
    curvature += (directions[:, None] * precision * directions).sum(axis=2) + 1e-5 * curvature * jnp.eye(anchor.size)
    usable = jnp.isfinite(slope).all() & jnp.isfinite(curvature).all()
    slope, curvature = _choose(usable, (slope, curvature), (0 * anchor, blocks.curvatures[block]))

    moved, change, log_ratio = _propose(
        blocks, z, block, slope + _combine(anchor, curvature), curvature, noise, bonus * usable
    )
    shift, middle = features.times(change), (z + moved) / 2
    gain = blocks.design.gain(predictor, shift)
    prior_gain = ((moved - z) * blocks.prior_slope(middle)).sum()
    accepted = jnp.log(noise[0]) < log_ratio + gain + prior_gain
    origin = blocks.gradient + blocks.prior_slope(blocks.reference)
    promised = (_combine(change, directions * origin - blocks.pushes[block] * (middle - blocks.reference))).sum()
    miss = jnp.where(accepted, jnp.minimum(jnp.abs(gain + prior_gain - promised), 3.0), 0.0)
    return *_choose(accepted, (moved, predictor.plus(shift)), (z, predictor)), accepted, miss


def chunk_noise(blocks: Blocks, rates: Rates, chains: int, rng: np.random.Generator) -> Noise:
    """Randomness for `CHUNK` iterations. Chains share the order of blocks, to read the same features together."""
    (n_blocks, n_basis), dtype = blocks.real.shape, blocks.gradient.dtype
    uniforms = rng.random((CHUNK, chains, 2, n_blocks + 1, n_basis + 3), dtype)
    return Noise.of(rates, rng.random((CHUNK, 2, n_blocks)), np.maximum(uniforms, np.finfo(dtype).epsneg))


@jax.jit
def run_chains(blocks: Blocks, starts: Array, noise: Noise, iterations: Array) -> tuple[jax.Array, Stats]:
    """Advance chains (chain, column) together. Of the `CHUNK` rows returned, the first `iterations` are filled."""
    kernel = SpikeSlabGibbs(blocks)
    first = jax.vmap(lambda start: kernel.init(None, 0, start))(starts)

    def iterate(step: Array, carry: tuple) -> tuple:
        order, count, uniforms = (part[step] for part in noise)
        state = jax.vmap(lambda state, own: kernel.sample(state, (Noise(order, count, own),)))(carry[0], uniforms)
        return state, jax.tree.map(
            partial(jax.lax.dynamic_update_index_in_dim, index=step, axis=0), carry[1], (state.z, state.stats)
        )

    kept = jax.tree.map(lambda leaf: jnp.zeros((CHUNK, *leaf.shape), leaf.dtype), (first.z, first.stats))
    return jax.lax.fori_loop(0, iterations, iterate, (first, kept))[1]
