"""The jitted step from plans, which hold only time differences, to feature columns."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, Scalar
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.likelihood.losses import LikelihoodLoss
from bayes_hawkes.model.hawkes import Hawkes, with_shapes
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.links import Link
from bayes_hawkes.model.part import Part
from bayes_hawkes.model.terms.base import Causes, Quantity

Stream = tuple[tuple[Causes, ...], ...]  # the events, as each term hears them


class Recipe(NamedTuple):
    """All that the features at some instants need, or else their integrals up to those, other than the shapes."""

    baseline: Float[Array, "instant basis"]
    plans: tuple[Any, ...]  # one for each term


class Totals(NamedTuple):
    """All that the features' integrals over the watched time need: plans for whole windows, or else `spans`."""

    baseline: Float[Array, " basis"]
    plans: tuple[Any, ...] = ()
    spans: Recipe | None = None  # for the integrals up to each opening and each closing, in turn


class Filters(Part):
    """The parts of a model that turn past events into a design."""

    n_nodes: int
    model: Hawkes  # only what its terms are built from, so that models share compiled code
    link: Link
    relaxes: bool  # whether the predictor is one exponential relaxation under the ReLU

    @classmethod
    def of(cls, model: Hawkes, n_nodes: int) -> Self:
        link, kernel = model.link_function, model.kernel
        alone = link.has_corner and len(model.terms) == 1 and model.baseline.constant and kernel.n_basis == 1
        relaxes = alone and kernel.for_target(0).plain_decays() is not None
        unused = ("baseline", "link", "knee", "mask", "self_edges", "min_scale", "min_z")
        return cls(n_nodes, model._with(**dict.fromkeys(unused)), link, relaxes)

    @property
    def kernels(self) -> list[Kernel]:
        return [term.kernel for term in self.model.terms]

    @property
    def per_target(self) -> bool:
        return any(kernel.per_target for kernel in self.kernels)

    def for_target(self, target: Index) -> Self:
        own = {role: part.for_target(target) for role, part in self.model._shaped.items() if isinstance(part, Kernel)}
        return self._with(model=self.model._with(**own))

    def joined(self, quantity: Quantity, stream: Stream, recipe: Recipe | Totals) -> jax.Array:
        """The baseline's values and then each term's: ([instant,] column)."""
        parts = zip(self.model.terms, recipe.plans, stream, strict=True)
        values = [recipe.baseline, *(term.evaluate(quantity, plan, own, self.n_nodes) for term, plan, own in parts)]
        return jnp.concatenate([each.reshape(*recipe.baseline.shape[:-1], -1) for each in values], axis=-1)

    def design(self, rows: Rows, counts: Float[Array, " event"], widths: Float[Array, " grid"]) -> Design:
        if not self.relaxes:
            return Design(self.link, rows, counts, widths)
        resting_level = np.eye(len(rows.whole), 1)
        return Design(self.link, rows._replace(whole=resting_level), counts, widths, self.model.kernel.plain_decays())


@jax.jit
def feature_columns(filters: Filters, stream: Stream, recipe: Recipe) -> jax.Array:
    """The features at a recipe's instants: (column, instant)."""
    return filters.joined("features", stream, recipe).T


@jax.jit
def feature_integrals(filters: Filters, stream: Stream, recipe: Recipe) -> jax.Array:
    """Their integrals up to each instant, from the one before or from its trial's start: (column, instant)."""
    return filters.joined("integrals", stream, recipe).T


@jax.jit
def feature_totals(filters: Filters, stream: Stream, recipe: Totals) -> jax.Array:
    """The features' integrals over the watched time: (column, 1)."""
    if recipe.spans is not None:
        return feature_integrals(filters, stream, recipe.spans)[:, 1::2].sum(axis=1, keepdims=True)
    return filters.joined("total", stream, recipe)[:, None]


class Common(NamedTuple):
    """What the blueprints of all targets share."""

    filters: Filters
    stream: Stream
    totals: Totals | None  # unless each blueprint has its own


class Blueprint(NamedTuple):
    """A target's loss with the shapes left open: the one objective that they are optimized or sampled by."""

    events: Recipe
    grid: Recipe | None
    counts: Float[Array, " event"]
    widths: Float[Array, " grid"]
    totals: Totals | None
    rest: Point
    rounding: Scalar | None  # of the ReLU's corner

    def at(self, common: Common, shapes: dict[str, Array], target: Index | None = None) -> LikelihoodLoss:
        """The shapes are all targets' if one `target` is named, and otherwise its own."""
        filters, stream = common.filters._with(model=with_shapes(common.filters.model, shapes)), common.stream
        filters = filters if target is None else filters.for_target(target)
        at_events = feature_columns(filters, stream, self.events)
        at_grid = at_events[:, :0] if self.grid is None else feature_columns(filters, stream, self.grid)
        rows = Rows(at_events, at_grid, feature_totals(filters, stream, self.totals or common.totals))
        return LikelihoodLoss(filters.design(rows, self.counts, self.widths).rounded(self.rounding), self.rest)
