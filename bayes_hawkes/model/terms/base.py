"""A term: a basis, a map from events to sources, and whether it is always on."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, pad
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels.base import Kernel, Sources
from bayes_hawkes.model.marks import MarkFunction, required_marks
from bayes_hawkes.model.part import Part

Quantity = Literal["features", "integrals", "total"]  # a kernel's methods
_PLANNERS = {"features": "plan", "integrals": "plan_integrals", "total": "plan_total"}


class Causes(NamedTuple):
    """Events, padded to a bucket."""

    node: Int[Array, " event"]
    present: Float[Array, "event 1"]  # zero for padding
    marks: Float[Array, "event column"] | None  # as the mark function wants them


class Term(Part):
    """Σ weights[source, channel, basis] · the source's past, scaled by its marks and filtered by the kernel.

    A subclass may hear the events in several groups, as at other sites. Each group has its own copy of the channels.
    """

    kernel: Kernel
    marks: MarkFunction | None = None
    pools: Any = None  # (source, node): how much each node counts in each source. Without it, each node is one
    always_on: bool = False  # or else its weights are edges, which methods select
    n_groups: int = 1

    def heard(self, timeline: Timeline) -> list[Timeline]:
        """Each group's events, in the trials where they act."""
        return [timeline]

    def traced_back(self, events: Events, group: int) -> tuple[Events, Int[np.ndarray, " heard"]]:
        """A group's events, and the row among `events` that each comes from."""
        return events, np.arange(len(events))

    def merges(self, timeline: Timeline) -> bool:
        """Whether the last group is a sum over trials, which does not tell where its events were."""
        return False

    def planned_on(self, timeline: Timeline) -> list[Timeline]:
        """For each group, the events that its plan runs over."""
        return self.heard(timeline)

    def copies(self, timeline: Timeline) -> Float[np.ndarray, "node group"]:
        """How many times a node's typical event is heard."""
        own = np.maximum(timeline.events.counts, 1)
        return np.column_stack([np.ones(own.size), *(each.events.counts / own for each in self.heard(timeline)[1:])])

    def n_sources(self, n_nodes: int) -> int:
        return n_nodes if self.pools is None else len(self.pools)

    def factors(self, events: Events) -> Float[np.ndarray, "event channel"]:
        """How much each event counts."""
        if self.marks is None or events.marks is None:
            return np.ones((len(events), 1))
        return self.marks.evaluate(events.marks)

    def channel_names(self, events: Events, n_channels: int) -> tuple[str, ...]:
        return ("0",) if self.marks is None else self.marks.channel_names(events.mark_names, n_channels)

    def causes(self, timeline: Timeline) -> tuple[Causes, ...]:
        """What `evaluate` needs of the events."""

        def padded(timeline: Timeline) -> Causes:
            events, size, marks = timeline.events, timeline.padded_size, self.marks
            inputs = None if marks is None else pad(marks.inputs(required_marks(timeline, marks)), size)
            return Causes(pad(events.nodes.astype(np.int32), size), pad(np.ones((len(events), 1)), size), inputs)

        return tuple(map(padded, self.planned_on(timeline)))

    def plan(self, quantity: Quantity, timeline: Timeline, *where: Any) -> Any:
        """On the host. But for the total, `where` is the instants and the size that they are padded to."""
        return tuple(self._plan(quantity, each, *where) for each in self.planned_on(timeline))

    def evaluate(self, quantity: Quantity, plan: Any, causes: tuple[Causes, ...], n_nodes: int) -> Array:
        """Under `jit`: ([instant,] source, channel, basis)."""
        groups = [self._evaluate(quantity, *each, n_nodes) for each in zip(plan, causes, strict=True)]
        return jnp.concatenate(groups, axis=-2)

    def _plan(self, quantity: Quantity, timeline: Timeline, *where: Any) -> Any:
        return getattr(self.kernel, _PLANNERS[quantity])(timeline, *where)

    def _evaluate(self, quantity: Quantity, plan: Any, causes: Causes, n_nodes: int) -> Array:
        factors = causes.present if self.marks is None else causes.present * self.marks.factors(causes.marks)
        values = getattr(self.kernel, quantity)(plan, Sources(causes.node, factors), n_nodes)
        if self.pools is None:
            return values
        return (self.pools[:, :, None, None] * values[..., None, :, :, :]).sum(axis=-3)
