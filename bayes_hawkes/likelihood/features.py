"""The jitted step from plans, which hold only time differences, to feature columns."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, Scalar, Values
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.model.hawkes import Hawkes, with_shapes
from bayes_hawkes.model.kernels.base import Kernel, Sources
from bayes_hawkes.model.links import Link
from bayes_hawkes.model.marks import MarkFunction
from bayes_hawkes.model.part import Part


class Stream(NamedTuple):
    """All events, padded to a bucket."""

    node: Int[Array, " event"]
    present: Float[Array, "event 1"]  # zero for padding
    marks: Float[Array, "event column"] | None  # as the mark function wants them
    across: tuple["Stream", ...] = ()  # the causes of each hop


class Recipe(NamedTuple):
    """All that the features at some instants need, or else their integrals up to those, other than the shapes."""

    baseline: Float[Array, "instant basis"]
    plans: tuple[Any, ...]  # one for each of `Filters.kernels`
    # Each hop's plan. A merged one also has each instant's place in its order, or those of each stretch's two ends.
    across: tuple[tuple[Any, Int[Array, "instant ..."] | None], ...] = ()


class Totals(NamedTuple):
    """All that the features' integrals over the watched time need: plans for whole windows, or else `spans`."""

    baseline: Float[Array, " basis"]
    whole: tuple[Any, ...] = ()
    across: tuple[Any, ...] = ()  # each hop's plan
    others: Scalar | None = None  # in their place, if every site hears all: how many other sites there are
    spans: Recipe | None = None  # for the integrals up to each opening and each closing, in turn


class Filters(Part):
    """The parts of a model that turn past events into a design."""

    n_nodes: int
    kernel: Kernel
    nuisance: Kernel | None
    marks: MarkFunction | None
    pools: Float[Array, "pool source"] | None
    link: Link
    relaxes: bool  # whether the predictor is one exponential relaxation under the ReLU

    @classmethod
    def of(cls, model: Hawkes, n_nodes: int) -> Self:
        link, kernel = model.link_function, model.kernel
        alone = link.has_corner and model.nuisance is None and model.baseline.constant and kernel.n_basis == 1
        relaxes = alone and kernel.for_target(0).plain_decays() is not None
        return cls(n_nodes, kernel, model.nuisance, model.marks, model.pools, link, relaxes)

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """In the order of the columns."""
        return (self.kernel,) if self.nuisance is None else (self.nuisance, self.kernel)

    @property
    def per_target(self) -> bool:
        return any(kernel.per_target for kernel in self.kernels)

    def for_target(self, target: Index) -> Self:
        nuisance = None if self.nuisance is None else self.nuisance.for_target(target)
        return self._with(kernel=self.kernel.for_target(target), nuisance=nuisance)

    def sources(self, stream: Stream) -> list[Sources]:
        """The events as each of `kernels` sees them."""
        plain = Sources(stream.node, stream.present)
        marked = plain
        if self.marks is not None:
            marked = Sources(stream.node, stream.present * self.marks.factors(stream.marks))
        return [marked] if self.nuisance is None else [plain, marked]

    def pooled(self, parts: list[Values]) -> list[Values]:
        """Each of `kernels`' values (..., source, channel, basis), with the nuisance kernel's summed by pool."""
        if self.pools is None:
            return parts
        return [(self.pools[:, :, None, None] * parts[0][..., None, :, :, :]).sum(axis=-3), *parts[1:]]

    def design(self, rows: Rows, counts: Float[Array, " event"], widths: Float[Array, " grid"]) -> Design:
        if not self.relaxes:
            return Design(self.link, rows, counts, widths)
        resting_level = np.eye(len(rows.whole), 1)
        return Design(self.link, rows._replace(whole=resting_level), counts, widths, self.kernel.plain_decays())


@jax.jit
def feature_columns(filters: Filters, stream: Stream, recipe: Recipe) -> jax.Array:
    """The features at a recipe's instants: (column, instant)."""
    return _columns(filters, stream, recipe, lambda kernel: kernel.features, lambda values, order: values[order])


@jax.jit
def feature_integrals(filters: Filters, stream: Stream, recipe: Recipe) -> jax.Array:
    """Their integrals up to each instant, from the one before or from its trial's start: (column, instant)."""

    def between(values: jax.Array, ends: Array) -> jax.Array:
        so_far = jnp.cumulative_sum(values, axis=0, include_initial=True)
        return so_far[ends[:, 1]] - so_far[ends[:, 0]]

    return _columns(filters, stream, recipe, lambda kernel: kernel.integrals, between)


def _columns(filters: Filters, stream: Stream, recipe: Recipe, method: Callable, restored: Callable) -> jax.Array:
    parts = zip(filters.kernels, recipe.plans, filters.sources(stream), strict=True)
    filtered = filters.pooled([method(kernel)(plan, sources, filters.n_nodes) for kernel, plan, sources in parts])
    channels = [own := filtered.pop()]
    for (plan, order), causes in zip(recipe.across, stream.across, strict=True):
        values = method(filters.kernel)(plan, filters.sources(causes)[-1], filters.n_nodes)
        channels.append(values if order is None else jnp.maximum(restored(values, order) - own, 0.0))
    filtered.append(jnp.concatenate(channels, axis=-2))
    return jnp.concatenate([part.reshape(len(part), -1) for part in (recipe.baseline, *filtered)], axis=1).T


@jax.jit
def feature_totals(filters: Filters, stream: Stream, recipe: Totals) -> jax.Array:
    """The features' integrals over the watched time: (column, 1)."""
    if recipe.spans is not None:
        return feature_integrals(filters, stream, recipe.spans)[:, 1::2].sum(axis=1, keepdims=True)
    parts = zip(filters.kernels, recipe.whole, filters.sources(stream), strict=True)
    totals = filters.pooled([kernel.total(plan, sources, filters.n_nodes) for kernel, plan, sources in parts])
    channels = [totals[-1]] if recipe.others is None else [totals[-1], recipe.others * totals[-1]]
    for plan, causes in zip(recipe.across, stream.across, strict=False):
        channels.append(filters.kernel.total(plan, filters.sources(causes)[-1], filters.n_nodes))
    totals[-1] = jnp.concatenate(channels, axis=-2)
    return jnp.concatenate([recipe.baseline, *map(jnp.ravel, totals)])[:, None]


class Blueprint(NamedTuple):
    """A target's design with the shapes left open, so that it can be differentiated in them."""

    events: Recipe
    grid: Recipe | None
    counts: Float[Array, " event"]
    widths: Float[Array, " grid"]
    totals: Totals | None


class Common(NamedTuple):
    """What the blueprints of all targets share."""

    filters: Filters
    stream: Stream
    totals: Totals | None  # unless each blueprint has its own

    def at(self, shapes: dict[str, Array], target: Index | None = None) -> "Common":
        """With these shapes, which are all targets' if one `target` is named and otherwise a target's own."""
        filters = with_shapes(self.filters, shapes)
        return self._replace(filters=filters if target is None else filters.for_target(target))

    def design(self, blueprint: Blueprint) -> Design:
        filters, stream, totals = self
        at_events = feature_columns(filters, stream, blueprint.events)
        at_grid = at_events[:, :0] if blueprint.grid is None else feature_columns(filters, stream, blueprint.grid)
        rows = Rows(at_events, at_grid, feature_totals(filters, stream, blueprint.totals or totals))
        return filters.design(rows, blueprint.counts, blueprint.widths)
