"""One iteration of a target's chains: a sweep under the surrogate, and then exact moves on single blocks.

Each of the two leaves the posterior invariant, as `sweeps`, `metropolis` and `ellipse` show. The exact moves carry
the chain where the surrogate is poor, as it is with few events, or near the walls of the ReLU. Where edges pick
their time scales, a few `regroup` and `transfer` moves and one slice of all the weights that are on end the iteration.

Both stages visit only the blocks that are *awake*: those that are on, and each of the others with a small chance r.
Being awake is an auxiliary variable, drawn from its conditional at the start of an iteration. Given it, a sleeping
block is off, and an awake one has odds 1 / r times as high as the posterior's. Sampling that joint distribution
keeps the posterior as its margin. So a rare edge costs few visits, yet comes and goes as if it had them all. This
resembles the random-neighbourhood samplers of Liang, Livingstone and Griffin (2022).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpyro.infer.mcmc import MCMCKernel

from bayes_hawkes._arrays import Array, Flag, Index, Point, Values
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.ellipse import joint_move, slice_move
from bayes_hawkes.bayes.gibbs.metropolis import newton_move
from bayes_hawkes.bayes.gibbs.moves import Moved, Uniforms, choose
from bayes_hawkes.bayes.gibbs.regroup import regroup_move
from bayes_hawkes.bayes.gibbs.sweeps import sweep_move
from bayes_hawkes.bayes.gibbs.transfer import transfer_move
from bayes_hawkes.likelihood.design import Rows

CHUNK = 50  # iterations per compiled call, between which a run can be interrupted
_TRANSFERS = 3  # in an iteration, where edges pick their time scales: about one for each edge that is on


class Rates(NamedTuple):
    """Chances for each block. They do not depend on the state."""

    wake: Float[Array, " block"]  # that it is awake though it is off
    surrogate: Float[Array, " block"]  # that the stage visits it, if it is awake
    exact: Float[Array, " block"]


class Noise(NamedTuple):
    """The randomness of a chunk of iterations."""

    ranks: Float[Array, "iteration 3 block"]  # in [0, 1): one for each of the rates
    uniforms: Float[Array, "iteration chain stage block+1 basis+3"]  # in (0, 1)
    seeds: Int[Array, "chain 2"] | None  # slices need many numbers and few blocks take one, so they draw their own


class Visits(NamedTuple):
    """The blocks that an iteration visits. Chains share them, in order to read the same features together."""

    order: Int[Array, "stage block"]  # those to visit come first
    sizes: Int[Array, " stage"]  # how many they are
    awake: Bool[Array, "chain block"]  # a chain skips the others
    listed: Bool[Array, "chain block"] | None  # those that can wake at all, if a `shortlist` says so

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        rates: Rates,
        points: Float[Array, "chain column"],
        ranks: Float[Array, "3 block"],
        listed: Bool[Array, "chain block"] | None = None,
    ) -> "Visits":
        """For chains at `points` (chain, column).

        A block is picked if its uniform u is under its rate. Given that, u / rate is uniform again, so sorting by
        it puts the picked blocks first and in a random order.
        """
        ranks = ranks / jnp.maximum(jnp.stack(rates), 1e-30)
        on = ((points[:, blocks.column] != 0) & blocks.real).any(axis=2) | jnp.isinf(blocks.log_odds)
        awake = (on | (ranks[0] < 1)) & blocks.real.any(axis=1) & (listed is None or listed)
        keys = jnp.where(awake.any(axis=0), ranks[1:], 1.0)
        return cls(jnp.argsort(keys, axis=1), (keys < 1).sum(axis=1), awake, listed)


class Stats(NamedTuple):
    sweep_accepted: Values  # a flag
    acceptance_rate: Values  # of the exact moves
    surprise: Float[Array, " block"]  # how far the surrogate misjudged the block's exact move, if accepted


class State(NamedTuple):
    z: Point  # the coefficients
    predictor: Rows
    stats: Stats
    rng_key: Any


class SpikeSlabGibbs(MCMCKernel):
    """The sampler as a NumPyro kernel. It does not adapt; `blocks` and `rates` are tuned beforehand.

    It draws its own randomness, unless the model arguments are a chain's `Visits` and its uniforms.
    """

    sample_field = "z"

    def __init__(self, blocks: Blocks, rates: Rates | None = None) -> None:
        self.rates = Rates(*jnp.ones((3, len(blocks.real)))) if rates is None else rates
        self.marginal = blocks  # with being awake summed out
        self.blocks = blocks._replace(log_odds=blocks.log_odds - jnp.log(self.rates.wake))

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Point, model_args: Any = (), model_kwargs: Any = None
    ) -> State:
        z = self.blocks.surrogate.reference if init_params is None else init_params
        stats = Stats(jnp.array(False), jnp.zeros((), z.dtype), jnp.zeros_like(self.blocks.log_odds))
        return State(z, self.blocks.design.predict(z), stats, rng_key)

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        blocks, dtype = self.blocks, state.z.dtype
        rng_key, (order, counts, awake, listed), noise = (
            (state.rng_key, *model_args) if model_args else self._draw(state)
        )
        rng_key, slice_key = jax.random.split(rng_key) if blocks.slices else (rng_key, rng_key)

        z, predictor, accepted, _ = sweep_move(blocks, state.z, state.predictor, order[0], counts[0], awake, noise[0])

        def visit(step: Index, carry: tuple) -> tuple:
            z, predictor, taken, surprise = carry
            block = order[1, step]
            key = jax.random.fold_in(slice_key, step) if blocks.walled else None
            z, predictor, success, miss = _exact_move(blocks, z, predictor, block, awake[block], noise[1, step], key)
            return z, predictor, taken + success, jnp.where(jnp.arange(surprise.size) == block, miss, surprise)

        first = (z, predictor, jnp.zeros((), dtype), jnp.zeros_like(blocks.log_odds))
        z, predictor, taken, surprise = jax.lax.fori_loop(0, counts[1], visit, first)
        if blocks.partners is not None and blocks.prior.opening is not None:
            regroups = len(blocks.partners) > blocks.prior.opening.size  # if an edge has several time scales

            def transfer(step: Index, carry: tuple[Point, Rows]) -> tuple[Point, Rows]:
                carry = regroup_move(self.marginal, *carry, noise[3, step]) if regroups else carry
                return transfer_move(self.marginal, *carry, noise[2, step], listed)

            z, predictor = jax.lax.fori_loop(0, _TRANSFERS, transfer, (z, predictor))
        if blocks.prior.opening is not None:
            z, predictor = joint_move(blocks, z, predictor, jax.random.fold_in(slice_key, awake.size))[:2]
        tried = (awake[order[1]] & (jnp.arange(awake.size) < counts[1])).sum(dtype=dtype)
        return State(z, predictor, Stats(accepted, taken / tried, surprise), rng_key)

    def _draw(self, state: State) -> tuple[Any, Visits, Array]:
        n_blocks, dtype = len(self.blocks.real), state.z.dtype
        rng_key, first, second = jax.random.split(state.rng_key, 3)
        uniforms = jax.random.uniform(first, _noise_shape(self.blocks), dtype, jnp.finfo(dtype).epsneg)
        visits = Visits.of(self.blocks, self.rates, state.z[None], jax.random.uniform(second, (3, n_blocks), dtype))
        return rng_key, visits._replace(awake=visits.awake[0]), uniforms


def _exact_move(
    blocks: Blocks, z: Point, predictor: Rows, block: Index, awake: Flag, noise: Uniforms, key: Any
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


def _noise_shape(blocks: Blocks) -> tuple[int, int, int]:
    return 2 + 2 * (blocks.partners is not None), len(blocks.real) + 1, blocks.real.shape[1] + 3


def chunk_noise(blocks: Blocks, chains: int, rng: np.random.Generator) -> Noise:
    """Randomness for `CHUNK` iterations."""
    n_blocks, dtype = len(blocks.real), blocks.log_odds.dtype
    uniforms = rng.random((CHUNK, chains, *_noise_shape(blocks)), dtype)
    ranks = rng.random((CHUNK, 3, n_blocks), dtype)
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32) if blocks.slices else None
    return Noise(ranks, np.maximum(uniforms, np.finfo(dtype).epsneg), seeds)


@jax.jit
def run_chains(
    blocks: Blocks,
    rates: Rates,
    starts: Float[Array, "chain column"],
    noise: Noise,
    iterations: Index,
    listed: Bool[Array, "chain block"] | None = None,
) -> tuple[jax.Array, Stats]:
    """Advance chains (chain, column) together. Of the `CHUNK` rows returned, the first `iterations` are filled."""
    kernel = SpikeSlabGibbs(blocks, rates)
    keys = None if noise.seeds is None else jax.random.wrap_key_data(jnp.asarray(noise.seeds), impl="threefry2x32")
    first = jax.vmap(lambda key, start: kernel.init(key, 0, start))(keys, starts)

    def iterate(step: Index, carry: tuple) -> tuple:
        visits = Visits.of(blocks, rates, carry[0].z, noise.ranks[step], listed)
        state = jax.vmap(kernel.sample, (0, (Visits._make([None, None, 0, 0]), 0)))(
            carry[0], (visits, noise.uniforms[step])
        )
        keep = partial(jax.lax.dynamic_update_index_in_dim, index=step, axis=0)
        return state, jax.tree.map(keep, carry[1], (state.z, state.stats))

    kept = jax.tree.map(lambda leaf: jnp.zeros((CHUNK, *leaf.shape), leaf.dtype), (first.z, first.stats))
    return jax.lax.fori_loop(0, iterations, iterate, (first, kept))[1]
