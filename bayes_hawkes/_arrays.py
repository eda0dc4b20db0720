"""Array plumbing shared by every layer."""

from collections.abc import Sequence
from types import ModuleType
from typing import Annotated, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = jax.Array | np.ndarray  # on a device or traced, or on the host
Scalar: TypeAlias = Float[Array, ""] | float
Index: TypeAlias = Int[Array, ""] | int | np.integer
Flag: TypeAlias = Bool[Array, ""] | bool | np.bool_
Point: TypeAlias = Float[Array, " column"]  # a value for each of one target's coefficients
# An array of any shape or a number, for formulas that act on each entry and give back what they got.
Values: TypeAlias = Annotated[Any, Float[Array, "..."]]
Tree = TypeVar("Tree")


def array_module(*values: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX value, else `numpy`, so that one formula serves both."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_traced(*values: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def bucket(size: int, smallest: int = 256, steps: int = 1) -> int:
    """Round up to one of `steps` sizes an octave, so that one compiled program serves many inputs."""
    step = max(1, (1 << max(int(size) - 1, 0).bit_length()) // (2 * steps))
    return max(smallest, -(-int(size) // step) * step)


def pad(values: Array, size: int, fill: float = 0) -> np.ndarray:
    """Extend the first axis to `size`."""
    padded = np.full((size, *values.shape[1:]), fill, dtype=values.dtype)
    padded[: len(values)] = values
    return padded


def dot(left: Array, right: Array) -> jax.Array:
    """A matrix product at full precision, which accelerators do not give unless asked."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flatten the ranges `starts[k] + arange(lengths[k])`; returns each entry's `k` and its value."""
    owner = np.repeat(np.arange(lengths.size), lengths)
    return owner, np.arange(owner.size) + (starts - (np.cumsum(lengths) - lengths))[owner]


def stack_alike(trees: Sequence[Tree]) -> tuple[Tree, ...]:
    """One tree for each structure and set of shapes, with a leading axis over the trees that have them."""
    groups: dict[Any, list[Tree]] = {}
    for tree in trees:
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(tree)
    return tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups.values())


def plain(value: Any) -> Any:
    """A Python float, or a float64 array if there are axes."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=float)


def in_float64() -> bool:
    """Whether JAX computes in float64 on this thread."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def default_device() -> Any:
    """The device that `jax.default_device` has set on this thread, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]
