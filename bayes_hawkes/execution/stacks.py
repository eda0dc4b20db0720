"""Several targets' arrays as one stack, and one call of a compiled program for all of them.

An accelerator needs large calls. A CPU is faster on one target at a time, which is a stack of one and is not copied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Flag
from bayes_hawkes.execution.compilation import quickly_compiled

Value = TypeVar("Value")


@dataclass(frozen=True)
class Lane:
    """One target's part of an array that is stacked on the device. It is copied only if NumPy reads it."""

    whole: jax.Array
    place: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape[1:]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.whole, dtype)[self.place]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """Pytrees of one structure and size. Each leaf is either `shared` by all targets, or is led by the target."""

    shared: list[Any]
    own: list[Any]
    structure: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, trees: Sequence[Any]) -> "Stack":
        pairs = [*map(_stacked, zip(*map(jax.tree.leaves, trees), strict=True))]
        return cls([shared for shared, _ in pairs], [own for _, own in pairs], jax.tree.structure(trees[0]))

    def member(self, own: list[Any]) -> Any:
        return self.structure.unflatten([b if a is None else a for a, b in zip(self.shared, own, strict=True)])


def _stacked(leaves: tuple[Any, ...]) -> tuple[Any, Any]:
    """The shared leaf and None, or None and the stacked one."""
    first = leaves[0]
    if isinstance(first, Lane):
        if [(id(each.whole), each.place) for each in leaves] == [(id(first.whole), k) for k in range(len(first.whole))]:
            return None, first.whole
        return _stacked(tuple(each.whole[each.place] for each in leaves))
    if isinstance(first, jax.Array):
        return (first, None) if all(each is first for each in leaves) else (None, jnp.stack(leaves))
    return (first, None) if len(leaves) == 1 else (None, np.stack(leaves))


def for_each(program: Callable[..., Value], static: tuple, kept: Stack | None, *arguments: Sequence) -> list[Value]:
    """Each target's `program(*static, kept, *arguments)`, in one call. Each of the `arguments` has one for each target.

    The answers come to the host, except for the matrices of several targets, which are seldom read and stay as lanes.
    """
    count, stacks = len(arguments[0]), [*filter(None, [kept]), *map(Stack.of, arguments)]
    if count == 1:
        members = (each.member(each.own) for each in stacks)
        return [jax.device_get(quickly_compiled(program, len(static))(*static, *members))]
    leaves, structure = jax.tree.flatten(run_stacked(program, static, count, stacks))
    parts = [[Lane(each, k) for k in range(count)] if each.ndim > 2 else jax.device_get(each) for each in leaves]
    return [jax.tree.unflatten(structure, [part[k] for part in parts]) for k in range(count)]


@partial(jax.jit, static_argnums=range(3))
def run_stacked(program: Callable[..., Any], static: tuple, count: int, stacks: list[Stack]) -> Any:
    def one(own: list[list[Any]]) -> Any:
        return program(*static, *map(Stack.member, stacks, own))

    return jax.vmap(one, axis_size=count)([each.own for each in stacks])


def fetched(program: Callable[..., Value], *arguments: Any) -> Value:
    """One target's answer, on the host."""
    return for_each(program, (), None, *([each] for each in arguments))[0]


def one_by_one(algebra: Callable[..., Value]) -> Callable[..., Value]:
    """Under `vmap` on a CPU, a loop. LAPACK's batches can wait for each other for ever when every core calls one."""
    return partial(jax.lax.platform_dependent, cpu=jax.custom_batching.sequential_vmap(algebra), default=algebra)


@jax.custom_batching.custom_vmap
def anywhere(flag: Flag) -> Flag:
    """The flag or, under `vmap`, whether any member's is set. A `cond` on that still skips a branch that none needs."""
    return flag


@anywhere.def_vmap
def _any_member(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return anywhere(flags.any(axis=0) if is_batched[0] else flags), False


def if_needed(needed: Flag, compute: Callable[[], Value], otherwise: Value, active: Flag = True) -> Value:
    """`compute() if needed else otherwise`. A member of a stack that is not `active` needs nothing."""

    def chosen() -> Value:
        return jax.tree.map(partial(jnp.where, needed), compute(), otherwise)

    return jax.lax.cond(anywhere(needed & active), chosen, lambda: otherwise)
