"""Every target's compensator over segments of time, as a pure function of the coefficients and the shapes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, bucket, dot, pad
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.design import Rows
from bayes_hawkes.likelihood.features import Filters, Recipe, Stream, feature_columns, feature_integrals
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Panels
from bayes_hawkes.model.kernels.exponential import Exponential

Coefficients = Float[Array, "target column"]

_ORDER = 3  # of the Gauss rule on each panel
_FEWEST_POINTS = 2**12
_MOST_FEATURES = 2**24  # on a grid. Past this, the time is sampled


def for_each_target(filters: Filters, coefficients: Coefficients, function: Callable[[Filters, Array], Array]) -> Array:
    """`function(filters, coefficients)`, for all targets at once if they share their features and else in a loop."""
    if not filters.per_target:
        return function(filters, coefficients)

    @jax.checkpoint
    def one(row: tuple[Array, Array]) -> Array:
        return function(filters.for_target(row[0]), row[1][None])[0]

    return jax.lax.map(one, (jnp.arange(len(coefficients)), coefficients))


class Grid(NamedTuple):
    """A fixed quadrature."""

    recipe: Recipe
    widths: Float[Array, " grid"]  # zero for padding
    segment: Int[Array, " grid"]

    def summed(self, values: Float[Array, "target grid"], size: int) -> Float[Array, "target segment"]:
        return jax.ops.segment_sum(values.T, self.segment, size).T


class Segments(NamedTuple):
    """Intervals that tile the windows. In each, a target was either watched throughout or not at all."""

    watched: Bool[Array, "target segment"]  # false for padding
    integrals: Recipe
    grid: Grid | None = None  # unless the link is linear
    finer: Grid | None = None  # to judge a grid that is not exact
    features: Float[Array, "column row"] | None = None  # the grid's, or else the integrals; at the prepared shapes

    def masses(self, filters: Filters, stream: Stream, coefficients: Coefficients) -> Float[Array, "target segment"]:
        """The expected numbers of events."""

        def expected(filters: Filters, rows: Array) -> Array:
            features = self.features
            if self.grid is None:
                return dot(rows, feature_integrals(filters, stream, self.integrals) if features is None else features)
            features = feature_columns(filters, stream, self.grid.recipe) if features is None else features
            design = filters.design(Rows(features[:, :0], features, features[:, :1]), jnp.empty(0), self.grid.widths)
            predictor = design.rows.times(rows)
            return self.grid.summed(design.masses(predictor.grid, predictor.whole), self.watched.shape[1])

        return jnp.where(self.watched, for_each_target(filters, coefficients, expected), 0.0)

    def errors(self, filters: Filters, stream: Stream, coefficients: Coefficients, slopes: Array) -> Array:
        """Of each target's compensator (target,), in events. `slopes` are the link's at the targets' mean rates."""
        if self.grid is None or self.finer is None:
            return jnp.zeros(len(coefficients))
        grid, finer = self.grid, self._replace(grid=self.finer, features=None)

        def missed(filters: Filters, rows: Array) -> Array:
            """Both rules can step over a brief kernel. The predictor's own integral is known, and shows that."""
            values = grid.widths * dot(rows, feature_columns(filters, stream, grid.recipe))
            return grid.summed(values, self.watched.shape[1]) - dot(
                rows, feature_integrals(filters, stream, self.integrals)
            )

        linear = slopes * jnp.where(self.watched, for_each_target(filters, coefficients, missed), 0.0).sum(axis=1)
        apart = (self.masses(filters, stream, coefficients) - finer.masses(filters, stream, coefficients)).sum(axis=1)
        return jnp.maximum(jnp.abs(apart), jnp.abs(linear))


def segments_of(
    problem: Problem, cuts: Instants, *, any_shapes: bool, fineness: int = 0, judged: bool = False
) -> tuple[Panels, Segments]:
    """Between the cuts and the edges of the watched spans. With `any_shapes`, the problem's own are placeholders."""
    timeline, n_nodes = problem.timeline, problem.events.n_nodes
    tiles = quadrature.tile(timeline, [cuts, *timeline.all_edges()])
    size, middles = bucket(tiles.width.size, smallest=8), tiles.inner(np.array([0.5]))
    watched = np.ones((middles.size, n_nodes), bool)
    if problem.events._spans is not None:
        watched = np.column_stack([timeline.watched(node, middles) for node in range(n_nodes)])
    segments = Segments(pad(watched, size).T, problem.integrals_recipe(tiles.closings(timeline), size))
    keeps = not (any_shapes or problem.filters.per_target)

    def integrals() -> Array:
        return quickly_compiled(feature_integrals)(problem.filters.for_target(0), problem.stream, segments.integrals)

    if problem.link.is_identity:
        return tiles, segments._replace(features=integrals() if keeps else None)

    def segment_of(at: Instants) -> np.ndarray:
        return np.searchsorted(timeline.keys(tiles.start), timeline.keys(at), side="right") - 1

    def grid_of(points: int, order: int) -> tuple[Grid, Array]:
        rule = problem.rule_on(0, panels, points, lambda: np.asarray(integrals()) @ pad(used, size)[:, None], order)
        assert rule.grid is not None
        padded = rule.widths.size
        return Grid(problem.recipe(rule.grid, padded), rule.widths, pad(segment_of(rule.grid), padded)), rule.features

    used = np.asarray(watched.any(axis=1))
    further = _ladder(problem) if any_shapes and not problem.exact else []
    panels = problem.panels_with(cuts, *further, kinks=problem.has_few_kinks)
    panels = panels.take(used[segment_of(panels.inner(np.array([0.5])))])
    most = max(problem.fine_size(2), bucket(_MOST_FEATURES // problem.columns.size))
    points = min(bucket(_ORDER * panels.width.size, _FEWEST_POINTS, steps=4), most) << fineness
    grid, features = grid_of(points, _ORDER)
    finer = grid_of(-(-points * (_ORDER + 1) // _ORDER), _ORDER + 1)[0] if judged and not problem.exact else None
    return tiles, segments._replace(grid=grid, finer=finer, features=features if keeps else None)


def _ladder(problem: Problem) -> list[Instants]:
    """Cuts after each event on every time scale that the events can show."""
    timeline, scales = problem.timeline, Exponential(1 / np.array(problem.timeline.time_scales()))
    return [cut for heard in problem.edges.heard(timeline) for cut in quadrature.kernel_cuts(heard, scales)]
