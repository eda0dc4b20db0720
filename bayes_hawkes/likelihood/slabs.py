"""Every target's predictor at its own events, in one program whatever the number of targets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, bucket, pad, ranges, stack_alike
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.features import Filters, Recipe, Stream, feature_columns
from bayes_hawkes.likelihood.problem import Problem

_HEIGHT = 128  # events in a slab. A target's last one is padded, so unequal rates waste little


class Slabs(NamedTuple):
    """The events that are to be explained, in runs of equal length that each belong to one target."""

    target: Int[Array, " slab"]
    counts: Float[Array, "slab row"]  # one for an event, zero for padding
    # If targets share their features, one recipe for all events and each row's place in it. Otherwise one recipe for
    # each slab, which is then a whole target's; those of one size are stacked.
    recipes: tuple[Recipe, ...]
    place: Int[Array, "slab row"] | None
    features: Float[Array, "slab row column"] | None = None  # at the prepared shapes

    def predictors(self, filters: Filters, stream: Stream, coefficients: Array) -> Float[Array, "slab row"]:
        features = slab_features(filters, stream, self) if self.features is None else self.features
        return (features * coefficients[self.target, None]).sum(axis=2)


@jax.jit
def slab_features(filters: Filters, stream: Stream, slabs: Slabs) -> Float[Array, "slab row column"]:
    if slabs.place is not None:
        return feature_columns(filters, stream, slabs.recipes[0]).T[slabs.place]

    @jax.checkpoint
    def one(own: tuple[Array, Recipe]) -> Array:
        return feature_columns(filters.for_target(own[0]), stream, own[1]).T

    targets = jnp.split(slabs.target, np.cumsum([len(each.baseline) for each in slabs.recipes])[:-1])
    return jnp.concatenate([jax.lax.map(one, group) for group in zip(targets, slabs.recipes, strict=True)])


def slabs_of(problem: Problem, *, any_shapes: bool) -> tuple[Int[np.ndarray, "slab row"], Slabs]:
    """Each row's event, or -1 for padding; and the slabs. With `any_shapes`, the problem's own are placeholders."""
    timeline, nodes, shared = problem.timeline, np.arange(problem.events.n_nodes), not problem.filters.per_target
    height = _HEIGHT if shared else max(problem.sizes)
    explained = np.flatnonzero(~problem.events.given)
    lengths = np.maximum(-(-problem.counts // height), 1)
    target = pad(np.repeat(nodes, lengths), bucket(lengths.sum(), 8, steps=8)) if shared else nodes
    event = np.full((target.size, height), -1)
    rows = ranges(height * (np.cumsum(lengths) - lengths), problem.counts)[1]
    event.flat[rows] = explained[np.argsort(problem.events.nodes[explained], kind="stable")]
    if shared:
        recipes = (problem.recipe(timeline.instants.take(explained), bucket(explained.size, steps=8)),)
    else:
        targets, recipes = zip(
            *stack_alike([(k, problem.recipe(timeline.of_node(k), height)) for k in nodes.tolist()]), strict=True
        )
        target = np.concatenate(targets)
        event = event[target]
    slabs = Slabs(target, 1.0 * (event >= 0), recipes, np.searchsorted(explained, event) if shared else None)
    if any_shapes:
        return event, slabs
    return event, slabs._replace(features=quickly_compiled(slab_features)(problem.filters, problem.stream, slabs))
