"""The linear recursion state[n] = state[n - 1] aged by carry[n], plus inflow[n]. The last axis runs over powers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_RUN = 32  # instants that the parallel recursion takes in order


def carried_forward(carry: jax.Array, inflow: jax.Array) -> jax.Array:
    """The states. They solve a bidiagonal system, so a derivative is the same recursion again, and keeps no tape."""

    def inflow_of(states: jax.Array) -> jax.Array:
        return states - _advance(jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]]), carry)

    def forwards(_: Any, values: jax.Array, carry: jax.Array = carry) -> jax.Array:
        return jax.lax.platform_dependent(carry, values, cpu=one_by_one, default=in_parallel)

    def backwards(_: Any, values: jax.Array) -> jax.Array:  # the transpose: time and the powers both run the other way
        return forwards(_, values[::-1, ..., ::-1], jnp.roll(carry[::-1], 1, axis=0))[::-1, ..., ::-1]

    return jax.lax.custom_linear_solve(inflow_of, inflow, forwards, backwards)


def _advance(state: jax.Array, by: jax.Array) -> jax.Array:
    """By the binomial theorem, ageing convolves the powers."""
    powers = range(state.shape[-1])
    return jnp.stack([sum(state[..., q] * by[..., p - q] for q in range(p + 1)) for p in powers], -1)


@jax.jit
def one_by_one(carry: jax.Array, inflow: jax.Array) -> jax.Array:
    """In order and in place, which is quickest on a CPU."""

    def step(n: jax.Array, states: jax.Array) -> jax.Array:
        row = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
        state = _advance(row(states, n - 1), row(carry, n)) + row(states, n)
        return jax.lax.dynamic_update_index_in_dim(states, state, n, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(1, len(inflow), step, inflow)


@jax.jit
def in_parallel(carry: jax.Array, inflow: jax.Array) -> jax.Array:
    """In short runs side by side. What each run starts from is the same recursion over the runs' ends."""
    size, powers = len(inflow), np.arange(inflow.shape[-1])
    apart = powers[:, None] - powers

    def advance(state: jax.Array, by: jax.Array) -> jax.Array:  # in few operations, as every platform traces this
        return state * by if powers.size == 1 else (state[..., None, :] * by[..., apart] * (apart >= 0)).sum(axis=-1)

    def step(so_far: tuple, row: tuple) -> tuple[tuple, tuple]:
        so_far = advance(so_far[0], row[0]), advance(so_far[1], row[0]) + row[1]
        return so_far, so_far

    def in_runs(values: jax.Array) -> jax.Array:
        values = jnp.pad(values, [(0, -size % _RUN)] + [(0, 0)] * (values.ndim - 1))
        return values.reshape(-1, _RUN, *values.shape[1:]).swapaxes(0, 1)

    carry, inflow = in_runs(carry), in_runs(inflow)
    first = jnp.zeros_like(carry[0]) + (powers == 0), jnp.zeros_like(inflow[0])
    ends, (ageing, states) = jax.lax.scan(step, first, (carry, inflow), unroll=True)
    if size > _RUN:
        states += advance(jnp.concatenate([first[1][:1], in_parallel(*ends)[:-1]]), ageing)
    return states.swapaxes(0, 1).reshape(-1, *states.shape[2:])[:size]
