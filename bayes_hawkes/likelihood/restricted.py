"""A large network's likelihood on a few candidate sources for each target.

The other sources have no edges, and one set of nuisance weights, which acts on the sum of their features. The features
are rows of the whole problem's, so the likelihood is the whole one's at such weights. Only designs are served, and only
under a link that multiplies, where events count by their sums alone.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.memo import Memo
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level, Rule

_SUMS = 16  # of a target's events; one sum of them all would lose digits in float32


class _Columns(Columns):
    """The target itself comes first. The pools are the candidates, one by one, and then all the other sources."""

    def is_self(self, target: int) -> np.ndarray:
        return super().is_self(0)

    def nuisance_kinds(self, target: int) -> np.ndarray:
        return 1 * (np.arange(self.n_pools) == 0)


class Restricted(Problem):
    """A row of `ranked` has the target, its other candidates, and one further source that stands for all the rest."""

    def __init__(self, whole: Problem, ranked: Int[np.ndarray, "target pool"]) -> None:
        vars(self).update(vars(whole))
        self._whole, self.ranked, self.remember = whole, ranked, Memo()
        self.columns = _Columns(*whole.columns._replace(n_nodes=ranked.shape[1] - 1, n_pools=ranked.shape[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Restricted, (self.whole, self.ranked)

    @property
    def whole(self) -> Problem:
        return self._whole

    def sources(self, target: int) -> np.ndarray:
        return self.ranked[target, :-1]

    def places(self, target: int) -> np.ndarray:
        columns = self.whole.columns
        index = np.arange(columns.size)
        slow = columns.by_source(index)[self.ranked[target]]
        edges = columns.by_edge(index)[self.sources(target)]
        return np.concatenate([index[: columns.n_baseline], slow.ravel(), edges.ravel()])

    def in_whole(self, target: int, coefficients: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.whole.columns.size)
        self.whole.columns.by_source(whole)[:] = self.columns.by_source(coefficients)[-1]
        whole[self.places(target)] = coefficients
        return whole

    def from_whole(self, target: int, gradient: np.ndarray) -> np.ndarray:
        return np.asarray(self._own(target, gradient[:, None]), float)[:, 0]

    @property
    def exact(self) -> bool:
        return False

    def totals(self, target: int) -> jax.Array:
        return self._own(target, self.whole.totals(target))

    def at_events(self, target: int) -> tuple[jax.Array, jax.Array]:
        sums = self.remember("sums", target, lambda: self._own(target, _event_sums(self.whole, target)), always=True)
        return sums, jax.device_put(np.ones(_SUMS))

    def rule(self, target: int, level: Level = COARSE) -> Rule:
        if level.focus is not None:
            return super().rule(target, level)
        grid, features, widths = self.whole.rule(target, level)
        everyone = self.whole.shared(f"population at {widths.size}", target, lambda: self._population(features))
        own = self.remember(f"rule of {widths.size}", target, lambda: self._own(target, features, everyone))
        return Rule(grid, own, widths)

    def _population(self, features: Float[Array, "column row"]) -> Float[np.ndarray, "basis row"]:
        columns = self.whole.columns
        return np.asarray(features)[columns.nuisance_slice].reshape(columns.n_nodes, columns.n_nuisance, -1).sum(axis=0)

    def _own(self, target: int, features: Float[Array, "column row"], everyone: np.ndarray | None = None) -> jax.Array:
        """A target's rows of the whole problem's features."""
        own, columns = np.asarray(features)[self.places(target)], self.columns
        slow = own[columns.nuisance_slice].reshape(columns.n_pools, columns.n_nuisance, -1)
        slow[-1] = (self._population(features) if everyone is None else everyone) - slow[:-1].sum(axis=0)
        return jax.device_put(own)


def _event_sums(problem: Problem, target: int) -> Float[np.ndarray, "column sum"]:
    """The features at a target's events, added up in a few groups."""
    at, sums = problem.timeline.of_node(target), np.zeros((problem.columns.size, _SUMS))
    groups = np.eye(_SUMS, dtype=np.float32)[np.arange(at.size) % _SUMS]
    for part, features in problem.feature_chunks(target, at, problem.sizes[target]):
        sums += np.asarray(features)[:, : len(groups[part])] @ groups[part]
    return sums
