"""The order of one target's coefficients: baseline, then the always-on terms, then edges.

The always-on terms' sources are laid end to end. Users know their weights as `nuisance`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Values, array_module
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.model.terms.base import Term


class Columns(NamedTuple):
    """Sizes. A block is one source and channel: the unit that is switched on or off."""

    n_nodes: int
    n_baseline: int
    n_nuisance: int  # basis functions per source
    n_channels: int
    n_basis: int
    n_pools: int = 0  # if there are any, they are the always-on terms' sources
    selects_basis: bool = False  # whether each basis function of a block is on or off by itself

    @classmethod
    def of(cls, model: Hawkes, n_nodes: int, n_marks: int) -> "Columns":
        """`n_marks` is the number of the mark function's channels."""
        *always_on, edges = model.terms
        sizes = {term.kernel.n_basis for term in always_on} or {0}
        if len(sizes) > 1:
            raise ValueError(f"The always-on terms have {sorted(sizes)} basis functions. Give them equally many.")
        by_node = len(always_on) == 1 and always_on[0].pools is None
        n_pools = 0 if by_node else sum(term.n_sources(n_nodes) for term in always_on)
        n_channels, kernel = n_marks * edges.n_groups, edges.kernel
        return cls(
            n_nodes, model.baseline.n_basis, max(sizes), n_channels, kernel.n_basis, n_pools, kernel.selects_basis
        )

    @property
    def n_nuisance_sources(self) -> int:
        return self.n_pools or self.n_nodes

    @property
    def switches(self) -> "Columns":
        """The same columns, in blocks of the weights that are on or off together."""
        return self._replace(n_channels=self.n_channels * self.n_basis, n_basis=1) if self.selects_basis else self

    @property
    def switches_per_edge(self) -> int:
        return self.n_basis if self.selects_basis else 1

    @property
    def n_always_on(self) -> int:
        return self.n_baseline + self.n_nuisance_sources * self.n_nuisance

    @property
    def always_on_parts(self) -> Float[np.ndarray, "part always_on"]:
        """Ones for the baseline's columns, and then for the nuisance kernel's if there is one."""
        return np.eye(1 + (self.n_nuisance > 0))[:, 1 * (np.arange(self.n_always_on) >= self.n_baseline)]

    @property
    def n_blocks(self) -> int:
        return self.n_nodes * self.n_channels

    @property
    def size(self) -> int:
        return self.n_always_on + self.n_blocks * self.n_basis

    def is_self(self, target: int) -> np.ndarray:
        """Which of a target's blocks (block,) come from itself."""
        return np.arange(self.n_blocks) // self.n_channels == target

    @property
    def nuisance_slice(self) -> slice:
        return slice(self.n_baseline, self.n_always_on)

    def nuisance_kinds(self, target: int) -> np.ndarray:
        """For each source of the nuisance kernel (source,), one if it is the target itself and else zero."""
        return np.zeros(self.n_pools, int) if self.n_pools else 1 * (np.arange(self.n_nodes) == target)

    def held_in(self, holders: Int[np.ndarray, "... source"]) -> Int[np.ndarray, "... column"]:
        """The column that holds each coefficient, if each source's nuisance weights are those of its holder."""
        index = np.tile(np.arange(self.size), (*holders.shape[:-1], 1))
        index[..., self.nuisance_slice] += (
            np.repeat(holders - np.arange(self.n_nodes), self.n_nuisance, -1) * self.n_nuisance
        )
        return index

    def blocks(self, coefficients: Float[Array, "... column"]) -> Values:
        """The edges' part of (..., column), as (..., block, basis)."""
        edges = coefficients[..., self.n_always_on : self.size]
        return edges.reshape(*edges.shape[:-1], self.n_blocks, self.n_basis)

    def by_edge(self, coefficients: Float[Array, "... column"]) -> Values:
        """The edges' part of (..., column), as (..., source, channel, basis)."""
        edges = coefficients[..., self.n_always_on : self.size]
        return edges.reshape(*edges.shape[:-1], self.n_nodes, self.n_channels, self.n_basis)

    def by_source(self, coefficients: Float[Array, "... column"]) -> Values:
        """The always-on terms' part of (..., column), as (..., source, basis)."""
        shape = (*coefficients.shape[:-1], self.n_nuisance_sources, self.n_nuisance)
        return coefficients[..., self.nuisance_slice].reshape(shape)

    def by_term(self, coefficients: np.ndarray, terms: Sequence[Term]) -> list[np.ndarray]:
        """Each term's part of (..., column), as (..., source, channel, basis)."""
        ends = np.cumsum([term.n_sources(self.n_nodes) for term in terms[:-1]], dtype=int)
        return [*np.split(self.by_source(coefficients)[..., None, :], ends, axis=-3)[:-1], self.by_edge(coefficients)]

    def join(self, baseline: Values, nuisance: Values, blocks: Values) -> Values:
        """One vector from parts that broadcast to (basis,), (source, basis) and (block, basis)."""
        xp = array_module(baseline, nuisance, blocks)
        shapes = [(self.n_baseline,), (self.n_nuisance_sources, self.n_nuisance), (self.n_blocks, self.n_basis)]
        parts = zip((baseline, nuisance, blocks), shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(part, shape).ravel() for part, shape in parts])

    def split(self, coefficients: Float[Array, "... target column"]) -> dict[str, Values]:
        """The fields of `Params` from (..., target, column), without trailing axes of length one."""
        lead = coefficients.shape[:-1]
        parts = {"baseline": coefficients[..., : self.n_baseline], "weights": coefficients[..., self.n_always_on :]}
        if self.n_nuisance:
            parts["nuisance"] = coefficients[..., self.nuisance_slice]
        return {name: part.reshape(*lead, *self._shapes()[name]) for name, part in parts.items()}

    def unpack(self, coefficients: np.ndarray) -> Params:
        return Params(**self.split(coefficients))

    def pack(self, params: Params) -> Values:
        """Checked coefficients (target, column)."""
        if (params.nuisance is None) != (self.n_nuisance == 0):
            raise ValueError("Give Params a nuisance array exactly when the model has a nuisance kernel.")
        parts = []
        for name, shape in self._shapes().items():
            value, wanted = getattr(params, name), (self.n_nodes, *shape)
            if value is None:
                continue
            if [n for n in value.shape if n != 1] != [n for n in wanted if n != 1]:
                raise ValueError(
                    f"{name} has shape {value.shape}, but this model with {self.n_nodes} nodes needs {wanted}."
                )
            parts.append(value.reshape(self.n_nodes, -1))
        return array_module(parts).concatenate(parts, axis=1)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        def longer(*sizes: int) -> tuple[int, ...]:
            return tuple(size for size in sizes if size > 1)

        return {
            "baseline": longer(self.n_baseline),
            "nuisance": (self.n_nuisance_sources, *longer(self.n_nuisance)),
            "weights": (self.n_nodes, *longer(self.n_channels, self.n_basis)),
        }


def checked_coefficients(model: Hawkes, columns: Columns, params: Params) -> Values:
    """A user's parameters as (target, column), refused if the model cannot have them."""
    coefficients = columns.pack(params)
    if array_module(coefficients) is np:
        if not model.link_function.signed and coefficients.min() < 0:
            raise ValueError(
                f"A baseline or weight is {coefficients.min():g}, but under the linear link none may be "
                "negative. For inhibition use link='relu', 'softplus' or 'exp'."
            )
        barred = columns.by_edge(coefficients).any(axis=(2, 3)) & ~model.candidates(columns.n_nodes)
        if barred.any():
            target, source = np.argwhere(barred)[0]
            raise ValueError(
                f"weights[{target}, {source}] is not zero, but the model's mask or self_edges=False rules "
                "that edge out. Set it to zero or allow the edge."
            )
    return coefficients
