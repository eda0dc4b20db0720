"""One iteration of a target's chains.

An iteration has two stages, and each leaves the posterior invariant.

1. Blocks are updated under the surrogate, which costs nothing per event. They come in a random
   order that is as likely as its reverse, so the sweep is reversible, and its end point is accepted
   with the ratio of exact to surrogate likelihoods.
2. Blocks are updated one at a time against the exact likelihood. These moves carry the chain where
   the surrogate is poor, as it is with few events, or near the walls of the ReLU.

Both stages visit only the blocks that are awake: those that are on, and each of the others with a
small chance r. Being awake is an auxiliary variable, and given it a block's odds are 1 / r times as
high. So a rare edge costs few visits, yet it comes and goes as quickly as if it had them all.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.ellipse import slice_move
from bayes_hawkes.bayes.gibbs.moves import Moved, choose, gaussian_sweep, newton_move, predict, surrogate_sweep
from bayes_hawkes.likelihood.design import Rows

CHUNK = 50  # iterations per compiled call, between which a run can be interrupted


class Rates(NamedTuple):
    """Chances for each block (block,). They do not depend on the state."""

    wake: Array  # that it is awake though it is off
    surrogate: Array  # that the stage visits it, if it is awake
    exact: Array


class Noise(NamedTuple):
    """The randomness of a chunk of iterations."""

    ranks: Array  # (iteration, 3, block), in [0, 1): one for each of the rates
    uniforms: Array  # (iteration, chain, stage, block + 1, basis + 3), in (0, 1)
    seeds: Array | None  # (chain, 2): slices draw their own, as few blocks make any


class Visits(NamedTuple):
    """The blocks that an iteration visits. Chains share them, in order to read the same features together."""

    order: Array  # (stage, block): those to visit come first
    count: Array  # (stage,): how many they are
    awake: Array  # (chain, block): a chain skips the others

    @classmethod
    def of(cls, blocks: Blocks, rates: Rates, points: Array, ranks: Array) -> "Visits":
        """For chains at `points` (chain, column). Given u < rate, u / rate is uniform: one sort picks and shuffles."""
        ranks = ranks / jnp.maximum(jnp.stack(rates), 1e-30)
        on = ((points[:, blocks.column] != 0) & blocks.real).any(axis=2) | jnp.isinf(blocks.log_odds)
        awake = (on | (ranks[0] < 1)) & blocks.real.any(axis=1)
        keys = jnp.where(awake.any(axis=0), ranks[1:], 1.0)
        return cls(jnp.argsort(keys, axis=1), (keys < 1).sum(axis=1), awake)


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

    It draws its own randomness, unless the model arguments are a chain's `Visits` and its uniforms.
    """

    sample_field = "z"

    def __init__(self, blocks: Blocks, rates: Rates | None = None) -> None:
        self.rates = Rates(*jnp.ones((3, len(blocks.real)))) if rates is None else rates
        self.blocks = blocks._replace(log_odds=blocks.log_odds - jnp.log(self.rates.wake))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, model_args: Any = (), model_kwargs: Any = None
    ) -> State:
        z = self.blocks.reference if init_params is None else init_params
        stats = Stats(jnp.array(False), jnp.zeros((), z.dtype), jnp.zeros_like(self.blocks.log_odds))
        return State(z, self.blocks.design.predict(z), stats, rng_key)

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        blocks, dtype = self.blocks, state.z.dtype
        rng_key, (order, counts, awake), noise = (state.rng_key, *model_args) if model_args else self._draw(state)
        rng_key, slice_key = jax.random.split(rng_key) if blocks.walled else (rng_key, None)

        sweep = gaussian_sweep if blocks.signed else surrogate_sweep
        swept = sweep(blocks, state.z, order[0], counts[0], awake, noise[0])
        move, fresh = swept - state.z, predict(blocks, swept)
        promised = dot(move, blocks.surrogate_slope(state.z + move / 2))
        shift = fresh.plus(state.predictor, -1.0)._replace(whole=dot(move, blocks.design.rows.whole))
        accepted = jnp.log(noise[0, -1, 0]) < blocks.design.gain(state.predictor, shift) - promised
        z, predictor = choose(accepted, (swept, fresh), (state.z, state.predictor))

        def visit(step: Array, carry: tuple) -> tuple:
            z, predictor, taken, surprise = carry
            block = order[1, step]
            key = None if slice_key is None else jax.random.fold_in(slice_key, step)
            z, predictor, success, miss = _exact_move(blocks, z, predictor, block, awake[block], noise[1, step], key)
            return z, predictor, taken + success, jnp.where(jnp.arange(surprise.size) == block, miss, surprise)

        first = (z, predictor, jnp.zeros((), dtype), jnp.zeros_like(blocks.log_odds))
        z, predictor, taken, surprise = jax.lax.fori_loop(0, counts[1], visit, first)
        tried = (awake[order[1]] & (jnp.arange(awake.size) < counts[1])).sum(dtype=dtype)
        return State(z, predictor, Stats(accepted, taken / tried, surprise), rng_key)

    def _draw(self, state: State) -> tuple[Array, Visits, Array]:
        (n_blocks, n_basis), dtype = self.blocks.real.shape, state.z.dtype
        rng_key, first, second = jax.random.split(state.rng_key, 3)
        uniforms = jax.random.uniform(first, (2, n_blocks + 1, n_basis + 3), dtype, jnp.finfo(dtype).epsneg)
        visits = Visits.of(self.blocks, self.rates, state.z[None], jax.random.uniform(second, (3, n_blocks), dtype))
        return rng_key, visits._replace(awake=visits.awake[0]), uniforms


def _exact_move(
    blocks: Blocks, z: Array, predictor: Rows, block: Array, awake: Array, noise: Array, key: Array
) -> Moved:
    """A Newton move. Among walls a slice takes its place, or for an edge that is likely to be on, follows it."""
    newton = partial(newton_move, blocks, z, predictor, block, awake, noise)
    if not blocks.walled:
        return newton()
    always_on = jnp.isinf(blocks.log_odds[block])
    first = jax.lax.cond(always_on, lambda: Moved(z, predictor, False, jnp.zeros((), z.dtype)), newton)
    unlikely = (blocks.hints[block] < 0.5) & ~always_on
    second = jax.lax.cond(unlikely, lambda: first, lambda: slice_move(blocks, first.z, first.predictor, block, key))
    return choose(always_on, second, second._replace(accepted=first.accepted, miss=first.miss))


def chunk_noise(blocks: Blocks, chains: int, rng: np.random.Generator) -> Noise:
    """Randomness for `CHUNK` iterations."""
    (n_blocks, n_basis), dtype = blocks.real.shape, blocks.gradient.dtype
    uniforms = rng.random((CHUNK, chains, 2, n_blocks + 1, n_basis + 3), dtype)
    ranks = rng.random((CHUNK, 3, n_blocks), dtype)
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32) if blocks.walled else None
    return Noise(ranks, np.maximum(uniforms, np.finfo(dtype).epsneg), seeds)


@jax.jit
def run_chains(blocks: Blocks, rates: Rates, starts: Array, noise: Noise, iterations: Array) -> tuple[jax.Array, Stats]:
    """Advance chains (chain, column) together. Of the `CHUNK` rows returned, the first `iterations` are filled."""
    kernel = SpikeSlabGibbs(blocks, rates)
    keys = None if noise.seeds is None else jax.random.wrap_key_data(noise.seeds, impl="threefry2x32")
    first = jax.vmap(lambda key, start: kernel.init(key, 0, start))(keys, starts)

    def iterate(step: Array, carry: tuple) -> tuple:
        visits = Visits.of(blocks, rates, carry[0].z, noise.ranks[step])
        state = jax.vmap(kernel.sample, (0, (Visits(None, None, 0), 0)))(carry[0], (visits, noise.uniforms[step]))
        keep = partial(jax.lax.dynamic_update_index_in_dim, index=step, axis=0)
        return state, jax.tree.map(keep, carry[1], (state.z, state.stats))

    kept = jax.tree.map(lambda leaf: jnp.zeros((CHUNK, *leaf.shape), leaf.dtype), (first.z, first.stats))
    return jax.lax.fori_loop(0, iterations, iterate, (first, kept))[1]
