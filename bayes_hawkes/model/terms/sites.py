"""Edges across sites. Each hop is a further group of causes: the events so many links away."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, pad
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.sites import echoes, merged
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.terms.base import Causes, Quantity, Term


class _Merged(NamedTuple):
    """Where every site hears all, events are not copied to each: the causes are all events, less the site's own."""

    own: Any
    everywhere: Any
    # Each instant's place in the merged order; those of a stretch's two ends; or for totals, the other sites' count.
    restoring: Array


class AcrossSites(Term):
    def heard(self, timeline: Timeline) -> list[Timeline]:
        return [timeline, *(timeline.derived(echoes, hop) for hop in range(1, self.n_groups))]

    def traced_back(self, events: Events, group: int) -> tuple[Events, Int[np.ndarray, " heard"]]:
        if not group:
            return super().traced_back(events, group)
        heard: Any = echoes(events._with(marks=1.0 * np.arange(len(events))[:, None]), group)  # its row as a mark
        return heard, heard.marks.ravel().astype(int)

    def merges(self, timeline: Timeline) -> bool:
        return isinstance(timeline.events._links, str) and timeline.events._spans is None and self.kernel.additive

    def planned_on(self, timeline: Timeline) -> list[Timeline]:
        return [timeline, timeline.derived(merged)] if self.merges(timeline) else self.heard(timeline)

    def copies(self, timeline: Timeline) -> Float[np.ndarray, "node group"]:
        if self.merges(timeline):
            return np.tile([1.0, timeline.events.n_trials - 1], (timeline.events.n_nodes, 1))
        return super().copies(timeline)

    def channel_names(self, events: Events, n_channels: int) -> tuple[str, ...]:
        own = super().channel_names(events, n_channels // self.n_groups)
        return tuple(f"hop {hop}" + f", {name}" * bool(self.marks) for hop in range(self.n_groups) for name in own)

    def plan(self, quantity: Quantity, timeline: Timeline, *where: Any) -> Any:
        if not self.merges(timeline):
            return super().plan(quantity, timeline, *where)
        own = self._plan(quantity, timeline, *where)
        if quantity == "total":
            return _Merged(own, None, np.array(timeline.events.n_trials - 1.0))
        at, size = where
        order = np.argsort(at.elapsed, kind="stable")
        everywhere = self._plan(quantity, timeline.derived(merged), Instants(0 * at.trial, at.elapsed[order]), size)
        places = np.argsort(order)
        if quantity == "integrals":  # how many merged stretches end by the start and by the end of each instant's own
            places = np.column_stack([(np.roll(places, 1) + 1) * (np.diff(at.trial, prepend=-1) == 0), places + 1])
        return _Merged(own, everywhere, pad(places, size))

    def evaluate(self, quantity: Quantity, plan: Any, causes: tuple[Causes, ...], n_nodes: int) -> Array:
        if not isinstance(plan, _Merged):
            return super().evaluate(quantity, plan, causes, n_nodes)
        own, places = self._evaluate(quantity, plan.own, causes[0], n_nodes), plan.restoring
        if quantity == "total":
            return jnp.concatenate([own, places * own], axis=-2)
        values = self._evaluate(quantity, plan.everywhere, causes[1], n_nodes)
        if quantity == "integrals":
            values = jnp.cumulative_sum(values, axis=0, include_initial=True)
        values = values[places] if quantity == "features" else values[places[:, 1]] - values[places[:, 0]]
        return jnp.concatenate([own, jnp.maximum(values - own, 0.0)], axis=-2)
