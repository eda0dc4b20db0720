"""A model's features at any instants, and their integrals: planned on the host, and built on the device."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, bucket, pad
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.devices import is_accelerated
from bayes_hawkes.execution.stacks import Lane
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.features import Common, Filters, Recipe, Stream, Totals, feature_columns, feature_totals
from bayes_hawkes.likelihood.memo import Memo
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.model.terms.base import Quantity

_CHUNK_ON_CPU, _CHUNK_ON_ACCELERATOR = 2**19, 2**26  # numbers: what fits a cache, and what fills an accelerator


class Regressors:
    """Builds features on demand, and keeps what is shared or fits in memory."""

    def _build(self, timeline: Timeline, model: Hawkes, sizes: list[int]) -> None:
        """`sizes` are the rows that each target's events are padded to."""
        self.events, self.timeline, self.sizes = timeline.events, timeline, sizes
        self.model = model.resolved(timeline)
        self.terms = self.model.terms
        self.edges = self.terms[-1]
        self.stream: Stream = tuple(term.causes(timeline) for term in self.terms)
        marks = self.stream[-1][0].marks
        self.columns = Columns.of(self.model, self.events.n_nodes, 1 if marks is None else marks.shape[1])
        self.remember = Memo()

    @cached_property
    def filters(self) -> Filters:
        return Filters.of(self.model, self.events.n_nodes)

    @property
    def per_target(self) -> bool:
        """Whether targets differ in their features, or in when they were watched."""
        return self.filters.per_target or (self.events._spans is not None and len(self.events._spans.trial) > 1)

    def totals_recipe(self, target: int) -> Totals:
        def build() -> Totals:
            timeline, edges = self.timeline, self.timeline.edges(target)
            if self.events._spans is not None:
                spans = self.integrals_recipe(edges, bucket(edges.size, smallest=8))
                return Totals(spans.baseline[1::2].sum(axis=0), spans=spans)
            baseline = quadrature.baseline_integrals(timeline, self.model.baseline, timeline.ends()).sum(axis=0)
            return jax.device_put(Totals(baseline, self._plans("total")))

        return self.remember("totals recipe", self.timeline.group(target), build, always=self.events._spans is None)

    @property
    def chunk_size(self) -> int:
        """Instants per chunk. Every chunk reads all events, so chunks grow to keep the cost linear."""
        least = 2 * len(self.events) // self.events.n_nodes
        if not is_accelerated():
            return bucket(max(least, _CHUNK_ON_CPU // self.columns.size))
        pairs = (term.kernel.pairs_per_instant(each) for term in self.terms for each in term.planned_on(self.timeline))
        width = self.remember("width", None, lambda: max(self.columns.size, *(4 * each for each in pairs)), always=True)
        return bucket(max(least, _CHUNK_ON_ACCELERATOR // width))

    def _plans(self, quantity: Quantity, *where: Any) -> tuple[Any, ...]:
        return tuple(term.plan(quantity, self.timeline, *where) for term in self.terms)

    def recipe(self, at: Instants, size: int) -> Recipe:
        return Recipe(pad(self.model.baseline.at(self.timeline, at), size), self._plans("features", at, size))

    def integrals_recipe(self, at: Instants, size: int) -> Recipe:
        so_far = quadrature.baseline_integrals(self.timeline, self.model.baseline, at)
        before = np.roll(so_far, 1, axis=0) * (np.diff(at.trial, prepend=-1) == 0)[:, None]
        return Recipe(pad(so_far - before, size), self._plans("integrals", at, size))

    def feature_chunks(self, target: int, at: Instants, size: int | None = None) -> Iterator[tuple[slice, jax.Array]]:
        """Padded features (column, instant) in chunks that bound the memory, with each one's instants."""
        size = size or bucket(at.size)
        chunk = min(size, self.chunk_size)
        filters, stream = self.filters.for_target(target), self.device_stream()
        for first in range(0, max(at.size, 1), chunk):
            part = slice(first, min(first + chunk, at.size))
            yield part, quickly_compiled(feature_columns)(filters, stream, self.recipe(at.take(part), chunk))

    def features(self, target: int, at: Instants, size: int) -> jax.Array:
        """The features (column, instant), padded to `size` instants."""
        joined = None
        for part, features in self.feature_chunks(target, at, size):
            if features.shape[1] == size:
                return features
            joined = jnp.zeros((self.columns.size, size), features.dtype) if joined is None else joined
            joined = _pasted(joined, features[:, : size - part.start], part.start).block_until_ready()
        assert joined is not None
        return joined

    def device_stream(self) -> Stream:
        return self.remember("stream", None, lambda: jax.device_put(self.stream), always=True)

    def common(self) -> Common:
        return Common(self.filters, self.device_stream(), self.totals_recipe(0) if self.events._spans is None else None)

    def totals(self, target: int) -> jax.Array:
        """The features' integrals over the watched time: (column, 1)."""

        def build() -> jax.Array:
            return feature_totals(self.filters.for_target(target), self.device_stream(), self.totals_recipe(target))

        return self.shared("totals", target, build)

    def at_events(self, target: int) -> tuple[jax.Array, Array]:
        """The features (column, event) at a target's events, padded; and one for each event, zero for padding."""

        def build() -> tuple[jax.Array, Array]:
            at, size = self.timeline.of_node(target), self.sizes[target]
            return self.features(target, at, size).block_until_ready(), jax.device_put(pad(np.ones(at.size), size))

        return self.remember("events", target, build)

    def stacked_at_events(self, targets: Sequence[int]) -> list[tuple[Any, Any]]:
        """The same for targets of one size. If they share their shapes, one pass makes one array for all."""
        if len(targets) == 1 or self.filters.per_target:
            return [*map(self.at_events, targets)]
        chosen = np.flatnonzero(np.isin(self.events.nodes, targets) & ~self.events.given)
        features = self.features(targets[0], self.timeline.instants.take(chosen), bucket(chosen.size + 1, steps=4))
        own = (places[~self.events.given[places]] for places in map(self.timeline.places.__getitem__, targets))
        rows = np.array([pad(np.searchsorted(chosen, each), self.sizes[targets[0]], chosen.size) for each in own])
        whole = _gathered(features, rows, chosen.size)
        return [(Lane(whole[0], place), Lane(whole[1], place)) for place in range(len(targets))]

    def shared(self, kind: str, target: int, build: Callable[[], Any]) -> Any:
        """Remember something that targets have in common, unless their shapes or their watched spans differ."""
        key = target if self.filters.per_target else self.timeline.group(target)
        return self.remember(kind, key, build, always=not self.per_target)


@jax.jit
def _gathered(features: Float[Array, "column instant"], rows: Int[Array, "target event"], blank: Index) -> Any:
    counts = (rows != blank).astype(features.dtype)
    return jnp.where(counts > 0, features[:, rows], 0.0).swapaxes(0, 1), counts


@partial(jax.jit, donate_argnums=0)
def _pasted(whole: Array, part: Array, first: Array) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(whole, part, first, axis=1)
