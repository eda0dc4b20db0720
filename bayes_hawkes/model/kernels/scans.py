"""The linear recursion state[n] = state[n - 1] aged by carry[n], plus inflow[n]. The last axis runs over powers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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
    """By doubling, which an accelerator needs."""
    powers = np.arange(inflow.shape[-1])
    apart = powers[:, None] - powers

    def advance(state: jax.Array, by: jax.Array) -> jax.Array:  # in few operations, as every platform traces this
        return state * by if powers.size == 1 else (state[..., None, :] * by[..., apart] * (apart >= 0)).sum(axis=-1)

    def joined(early: tuple, late: tuple) -> tuple:
        return advance(early[0], late[0]), advance(early[1], late[0]) + late[1]

    return jax.lax.associative_scan(joined, (carry, inflow))[1]
