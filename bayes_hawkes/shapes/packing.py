"""Named shapes as one vector."""

from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes._arrays import Array, array_module
from bayes_hawkes.model.part import Unknown

Shapes = dict[str, Any]


class Packing(NamedTuple):
    """Shapes as one vector, on the log scale where they are positive. Hashable, for `jit`."""

    labels: tuple[str, ...]
    dimensions: tuple[tuple[int, ...], ...]
    logged: tuple[bool, ...]

    @classmethod
    def of(cls, shapes: Shapes, unknowns: dict[str, Unknown]) -> "Packing":
        dimensions = tuple(np.shape(shapes[label]) for label in unknowns)
        return cls(tuple(unknowns), dimensions, tuple(unknown.positive for unknown in unknowns.values()))

    def flatten(self, values: Shapes) -> np.ndarray:
        """Values that broadcast to the shapes, as they are."""
        parts = [np.broadcast_to(values[label], size).ravel() for label, size, _ in zip(*self, strict=True)]
        return np.concatenate(parts) if parts else np.empty(0)

    def unflatten(self, vector: Array) -> dict[str, Array]:
        ends = np.cumsum([0, *(np.prod(size, dtype=int) for size in self.dimensions)])
        parts = zip(self.labels, self.dimensions, ends, ends[1:], strict=False)
        return {label: vector[first:last].reshape(size) for label, size, first, last in parts}

    def pack(self, shapes: Shapes) -> np.ndarray:
        pairs = zip(self.labels, self.logged, strict=True)
        return self.flatten({label: np.log(shapes[label]) if log else shapes[label] for label, log in pairs})

    def unpack(self, position: Array) -> dict[str, Array]:
        pairs = zip(self.unflatten(position).items(), self.logged, strict=True)
        return {label: array_module(part).exp(part) if log else part for (label, part), log in pairs}

    def bounds(self, unknowns: dict[str, Unknown]) -> tuple[np.ndarray, np.ndarray]:
        lower = self.pack({label: unknown.lower for label, unknown in unknowns.items()})
        return lower, self.pack({label: unknown.upper for label, unknown in unknowns.items()})
