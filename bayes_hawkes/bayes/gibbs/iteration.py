"""One iteration of a chain: a sweep under the surrogate, and then exact moves on single blocks.

Each of the two leaves the posterior invariant, as `sweeps`, `metropolis` and `ellipse` show. The exact moves carry
the chain where the surrogate is poor, as it is with few events, or near the walls of the ReLU. Where edges pick
their time scales, some `swaps`, `collapsed` moves if weights have signs, and slices of all that are on follow.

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

from bayes_hawkes._arrays import Array, Index, Point, Values
from bayes_hawkes.bayes.gibbs.blocks import Blocks
from bayes_hawkes.bayes.gibbs.collapsed import collapsed_move
from bayes_hawkes.bayes.gibbs.ellipse import joint_move, slice_move
from bayes_hawkes.bayes.gibbs.metropolis import newton_move
from bayes_hawkes.bayes.gibbs.moves import Move, Moved, Turn, choose
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.bayes.gibbs.regroup import regroup
from bayes_hawkes.bayes.gibbs.swaps import swap_move
from bayes_hawkes.bayes.gibbs.sweeps import sweep_move
from bayes_hawkes.bayes.gibbs.transfer import transfer
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Rows

CHUNK = 25  # iterations per compiled call, between which a run can be interrupted


class Rates(NamedTuple):
    """How often each block is visited. They do not depend on the state."""

    wake: Float[Array, " block"]  # that it is awake though it is off
    surrogate: Float[Array, " block"]  # that the stage visits it, if it is awake
    exact: Float[Array, " block"]
    jointly: Float[Array, " block"]  # that it takes part in a joint slice. Its square is for a collapsed move
    pieces: Index = np.int32(1)  # that a sweep is cut into; with none there is no sweep
    swaps: Index = np.int32(3)  # of each kind in an iteration, against the exact likelihood
    quick_swaps: Index = np.int32(0)  # and against the surrogate, in as many pieces as a sweep
    collapses: Index = np.int32(1)  # collapsed moves in an iteration
    slices: Index = np.int32(1)  # and joint slices


class Stats(NamedTuple):
    sweep_accepted: Values  # the share of its pieces
    acceptance_rate: Values  # of the exact moves
    log_likelihood: Values


class State(NamedTuple):
    z: Point  # the coefficients
    predictor: Rows
    stats: Stats
    # For each block, how far the surrogate has misjudged its accepted exact moves in all, and how many they are.
    surprise: Float[Array, "2 block"]
    rng_key: Any


class SpikeSlabGibbs(MCMCKernel):
    """The sampler as a NumPyro kernel. It does not adapt; `blocks` and `rates` are tuned beforehand.

    It draws its own randomness, unless the model arguments are an iteration's uniforms.
    """

    sample_field = "z"

    def __init__(self, blocks: Blocks, rates: Rates | None = None, listed: Bool[Array, " block"] | None = None) -> None:
        self.blocks, self.listed = blocks, listed
        self.rates = Rates(*jnp.ones((4, len(blocks.real)))) if rates is None else rates

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Point, model_args: Any = (), model_kwargs: Any = None
    ) -> State:
        z = self.blocks.surrogate.reference if init_params is None else init_params
        stats, surprise = Stats(*jnp.zeros(3, z.dtype)), jnp.zeros((2, len(self.blocks.real)), z.dtype)
        return State(z, self.blocks.design.predict(z), stats, surprise, rng_key)

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        blocks, (z, predictor, _, surprise, rng_key) = self.blocks, state
        rng_key, key, own = jax.random.split(rng_key, 3) if blocks.slices or not model_args else (rng_key,) * 3
        [uniforms] = model_args or [jax.random.uniform(own, noise_shape(blocks), z.dtype, jnp.finfo(z.dtype).epsneg)]
        order, visits = self._visits(z, uniforms[0, :-1, :3].T)
        sweep, exact = (Turn(order[k], visits[k], 0, self.listed, uniforms[1 + k], key) for k in (0, 1))

        given_awake = blocks._replace(log_odds=blocks.log_odds - jnp.log(self.rates.wake))
        pieces = jnp.minimum(self.rates.pieces, uniforms.shape[1])  # each needs a row
        sweep = sweep._replace(uniforms=jnp.hstack([sweep.uniforms, uniforms[0, :, -1:]]), pieces=pieces)
        z, predictor, accepted, _ = _repeated(sweep_move, pieces, given_awake, z, predictor, sweep)
        z, predictor, taken, misses = _repeated(_exact_move, exact.visits, given_awake, z, predictor, exact)
        if blocks.prior.opening is not None:
            z, predictor = self._among_time_scales(z, predictor, exact._replace(uniforms=uniforms))
        swept = jnp.where(pieces, accepted / pieces, 1.0)
        stats = Stats(swept, taken / exact.visits, blocks.design.log_likelihood(predictor))
        return State(z, predictor, stats, surprise + jnp.stack([misses, misses > 0]), rng_key)

    def _among_time_scales(self, z: Point, predictor: Rows, turn: Turn) -> tuple[Point, Rows]:
        """The turn holds all of the iteration's uniforms."""
        blocks, rates, uniforms = self.blocks, self.rates, turn.uniforms
        alone = jnp.minimum(rates.swaps, uniforms.shape[1])
        quick = jnp.minimum(rates.quick_swaps, uniforms.shape[1] - alone)
        runs = jnp.minimum(jnp.maximum(rates.pieces, 1), quick)
        turn = turn._replace(visits=quick, pieces=jnp.maximum(runs, 1), alone=alone, jointly=rates.jointly)
        for k, move in enumerate(_swap_moves(blocks)):
            own = turn._replace(uniforms=jnp.hstack([uniforms[3 + k], uniforms[-1, :, k, None]]))
            z, predictor, *_ = _repeated(move, alone + runs, blocks, z, predictor, own)
        if blocks.signed:
            z, predictor, *_ = _repeated(collapsed_move, rates.collapses, blocks, z, predictor, turn)
        return _repeated(joint_move, rates.slices, blocks, z, predictor, turn)[:2]

    def _visits(self, z: Point, ranks: Float[Array, "3 block"]) -> tuple[Int[Array, "2 block"], Int[Array, " 2"]]:
        """The order of the blocks and how many to visit, for the sweep and for the exact moves.

        A block is picked if its uniform is under its rate. The picked ones come first.
        """
        blocks, ranks = self.blocks, ranks / jnp.maximum(jnp.stack(self.rates[:3]), 1e-30)
        on = ((z[blocks.column] != 0) & blocks.real).any(axis=1) | jnp.isinf(blocks.log_odds)
        awake = (on | (ranks[0] < 1)) & blocks.real.any(axis=1) & (self.listed is None or self.listed)
        picked, index = awake & (ranks[1:] < 1), jnp.arange(awake.size)
        so_far = jnp.cumsum(picked, axis=1)
        places = jnp.where(picked, so_far - 1, awake.size)
        return jax.vmap(lambda own: (0 * index).at[own].set(index, mode="drop"))(places), so_far[:, -1]


def _swap_moves(blocks: Blocks) -> list[Move]:
    """Only where edges pick their time scales."""
    if blocks.prior.opening is None:
        return []
    regroups = blocks.prior.log_odds.size > blocks.prior.opening.size and not blocks.signed  # with several to an edge
    return [partial(swap_move, each) for each in [regroup] * regroups + [transfer] * (blocks.partners is not None)]


def _repeated(
    move: Move, times: Index, blocks: Blocks, z: Point, predictor: Rows, turn: Turn
) -> tuple[Point, Rows, Array, Float[Array, " block"]]:
    """With how many were accepted, and each block's miss, if the move is on one block."""

    def repeat(step: Index, carry: tuple) -> tuple:
        z, predictor, taken, misses = carry
        z, predictor, accepted, miss = move(blocks, z, predictor, turn._replace(step=step))
        misses += jnp.where(jnp.arange(misses.size) == turn.order[step], miss, 0.0)
        return z, predictor, taken + accepted, misses

    return jax.lax.fori_loop(0, times, repeat, (z, predictor, jnp.zeros((), z.dtype), jnp.zeros_like(blocks.hints)))


def _exact_move(blocks: Blocks, z: Point, predictor: Rows, turn: Turn) -> Moved:
    """A Newton move. Among walls a slice takes its place, or for an edge that is likely to be on, follows it."""
    newton = partial(newton_move, blocks, z, predictor, turn)
    if not blocks.walled:
        return newton()
    always_on = jnp.isinf(blocks.log_odds[turn.block])
    first = jax.lax.cond(always_on, lambda: Moved(z, predictor, False, jnp.zeros((), z.dtype)), newton)
    unlikely = (blocks.hints[turn.block] < 0.5) & ~always_on
    second = jax.lax.cond(unlikely, lambda: first, lambda: slice_move(blocks, first.z, first.predictor, turn))
    return choose(always_on, second, second._replace(accepted=first.accepted, miss=first.miss))


def noise_shape(blocks: Blocks) -> tuple[int, int, int]:
    """Of an iteration's uniforms: for the visits, the sweep, the exact moves, each kind of swap, and their tests."""
    swaps = len(_swap_moves(blocks))
    return 3 + swaps + bool(swaps), len(blocks.real) + 1, blocks.real.shape[1] + 3


class Inputs(NamedTuple):
    """What is each chain's own in a call of `run_chains`."""

    start: Float[Array, "chain column"]
    prior: BlockPrior
    rows: Rows | None  # its features, if it samples a shape
    listed: Bool[Array, "chain block"] | None
    uniforms: Float[Array, "chain iteration move block+1 basis+3"] | None
    seed: Int[Array, "chain 2"] | None


def chunk_noise(blocks: Blocks, chains: int, iterations: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """The uniforms or the seeds of `Inputs`. Only slices need a generator in the program, which is slow to compile."""
    if blocks.slices:
        return None, rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    dtype = blocks.log_odds.dtype
    uniforms = np.zeros((chains, CHUNK, *noise_shape(blocks)), dtype)
    drawn = rng.random((chains, iterations, *uniforms.shape[2:]), dtype)
    np.maximum(drawn, np.finfo(dtype).epsneg, out=uniforms[:, :iterations])
    return uniforms, None


@partial(jax.jit, static_argnames="columns")
def run_chains(
    columns: Columns, blocks: Blocks, rates: Rates, inputs: Inputs, iterations: Index
) -> tuple[Float[Array, "chain iteration column+3"], Float[Array, "2 block"]]:
    """Advance independent chains side by side. The first `iterations` of `CHUNK` rows get a draw and its `Stats`."""

    def run(own: Inputs) -> tuple[Array, Array]:
        kernel = SpikeSlabGibbs(blocks.given(columns, own.prior, own.rows), rates, own.listed)
        key = None if own.seed is None else jax.random.wrap_key_data(jnp.asarray(own.seed), impl="threefry2x32")

        def iterate(step: Index, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            state = kernel.sample(carry[0], () if own.uniforms is None else (own.uniforms[step],))
            row = jnp.concatenate([state.z, jnp.stack(state.stats)])
            return state, jax.lax.dynamic_update_index_in_dim(carry[1], row, step, 0)

        rows = jnp.zeros((CHUNK, own.start.size + len(Stats._fields)), own.start.dtype)
        last, rows = jax.lax.fori_loop(0, iterations, iterate, (kernel.init(key, 0, own.start), rows))
        return rows, last.surprise

    rows, surprise = jax.vmap(run)(inputs)
    return rows, surprise.sum(axis=0)
