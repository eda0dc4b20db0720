"""A large network's likelihood with fewer nuisance weights: a target's far sources all have the same ones.

Each target keeps weights of its own for a few near sources. The others act through the sum of their features. Every
edge stays a candidate. The features are rows of the whole problem's, so the likelihood is the whole one's at tied
weights. Only designs are served, and only under a link that multiplies, where events count by their sums alone.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.memo import Memo
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level, Rule, rates_and_totals

_SUMS = 16  # of a target's events; one sum of them all would lose digits in float32


class TiedColumns(Columns):
    """The pools are the target itself, its other near sources, and all the far ones."""

    def nuisance_kinds(self, target: int) -> np.ndarray:
        return 1 * (np.arange(self.n_pools) == 0)


class Tied(Problem):
    """`sources[target]` lists the target, its other near sources, and one far source that stands for all of them.

    `sums[target]` are its `event_sums`. If `near_only`, the far sources have no edges.
    """

    def __init__(self, whole: Problem, sources: dict[int, Any], sums: dict[int, Any], near_only: bool = False) -> None:
        vars(self).update(vars(whole))
        self._whole, self.sources, self.sums, self.near_only = whole, sources, sums, near_only
        n_pools = len(next(iter(sources.values())))
        n_nodes = n_pools - 1 if near_only else whole.columns.n_nodes
        self.columns = TiedColumns(*whole.columns._replace(n_nodes=n_nodes, n_pools=n_pools))
        self.remember = Memo()

    def __reduce__(self) -> tuple[Any, ...]:
        return Tied, (self.whole, self.sources, self.sums, self.near_only)

    @property
    def whole(self) -> Problem:
        return self._whole

    def core(self) -> Problem:
        return Tied(self.whole, self.sources, self.sums, near_only=True)

    def places(self, target: int) -> np.ndarray:
        columns, sources = self.whole.columns, self.sources[target]
        index = np.arange(columns.size)
        slow = index[columns.nuisance_slice].reshape(columns.n_nodes, -1)[sources]
        edges = columns.by_edge(index)[sources[:-1] if self.near_only else slice(None)]
        return np.concatenate([index[: columns.n_baseline], slow.ravel(), edges.ravel()])

    @property
    def exact(self) -> bool:
        return False

    def totals(self, target: int) -> jax.Array:
        return self._own(target, self.whole.totals(target))

    def at_events(self, target: int) -> tuple[jax.Array, jax.Array]:
        return self._own(target, self.sums[target]), jax.device_put(np.ones(_SUMS))

    def rule(self, target: int, level: Level = COARSE) -> Rule:
        """A `focus` is in the columns of the core."""
        if level.focus is not None:
            return super().rule(target, level)
        grid, features, widths = self.whole.rule(target, level)
        everyone = self.whole.shared(f"population at {widths.size}", target, lambda: self._population(features))
        own = self.remember(f"rule of {widths.size}", target, lambda: self._own(target, features, everyone))
        return Rule(grid, own, widths)

    def _condensed_size(self, target: int) -> int:
        return self.whole._condensed_size(target)

    def _condensed_rule(self, target: int, level: Level) -> Rule:
        """The core's rule. Each far edge's row is scaled, so that its part of the gradient is the fine rule's too."""
        if self.near_only:
            return super()._condensed_rule(target, level)
        core, focus, plain = self.core(), np.array(level.focus), level._replace(focus=None)
        few, fine, lead = core.rule(target, level), core.rule(target, plain), self.columns.n_always_on
        assert few.grid is not None and fine.grid is not None
        few_masses, fine_masses = (
            np.asarray(rule.widths * rates_and_totals(self.link, rule.features, rule.widths, focus)[1])
            for rule in (few, fine)
        )
        edges = np.asarray(self.whole.rule(target, plain).features)[self.whole.columns.n_always_on :]
        chosen = np.searchsorted(self.timeline.keys(fine.grid), self.timeline.keys(few.grid))
        features = np.empty((self.columns.size, chosen.size), edges.dtype)
        far = np.take(edges, chosen, axis=1, out=features[lead:], mode="clip")
        wanted, found = edges @ fine_masses, far @ few_masses
        far *= np.divide(wanted, found, out=np.ones_like(found), where=found > 0)[:, None]
        features[np.searchsorted(self.places(target)[lead:], core.places(target)[lead:]) + lead] = few.features[lead:]
        features[:lead] = few.features[:lead]
        return Rule(few.grid, jax.device_put(features), few.widths)

    def _population(self, features: Float[Array, "column row"]) -> Float[np.ndarray, "basis row"]:
        columns = self.whole.columns
        return np.asarray(features)[columns.nuisance_slice].reshape(columns.n_nodes, columns.n_nuisance, -1).sum(axis=0)

    def _own(self, target: int, features: Float[Array, "column row"], everyone: np.ndarray | None = None) -> jax.Array:
        """A target's rows of the whole problem's features."""
        own, columns = np.asarray(features)[self.places(target)], self.columns
        slow = own[columns.nuisance_slice].reshape(columns.n_pools, columns.n_nuisance, -1)
        slow[-1] = (self._population(features) if everyone is None else everyone) - slow[:-1].sum(axis=0)
        return jax.device_put(own)


def event_sums(problem: Problem, target: int) -> Float[np.ndarray, "column sum"]:
    """The features at a target's events, added up in a few groups."""
    at, sums = problem.timeline.of_node(target), np.zeros((problem.columns.size, _SUMS))
    groups = np.eye(_SUMS, dtype=np.float32)[np.arange(at.size) % _SUMS]
    for part, features in problem.feature_chunks(target, at, problem.sizes[target]):
        sums += np.asarray(features)[:, : len(groups[part])] @ groups[part]
    return sums
