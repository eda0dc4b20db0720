"""Edges across sites. Each hop is a further channel, whose causes are the events so many links away."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from bayes_hawkes.data.sites import echoes, merged
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.hawkes import Hawkes


class Hop(NamedTuple):
    timeline: Timeline  # of the causes, at the sites that hear them
    # Where every site hears all, they are not copied to each: the causes are all events, less the site's own.
    is_merged: bool

    def placed(self, at: Instants) -> tuple[Instants, Int[np.ndarray, " instant"] | None]:
        """The instants among the causes, and if their order has changed the index that restores it."""
        if not self.is_merged:
            return at, None
        order = np.argsort(at.elapsed, kind="stable")
        return Instants(0 * at.trial, at.elapsed[order]), np.argsort(order)

    def stretches(self, at: Instants) -> tuple[Instants, Int[np.ndarray, "instant 2"] | None]:
        """As `placed`, but with how many of the placed stretches end by the start and the end of each instant's own."""
        placed, order = self.placed(at)
        if order is None:
            return placed, None
        return placed, np.column_stack([(np.roll(order, 1) + 1) * (np.diff(at.trial, prepend=-1) == 0), order + 1])


def hops_of(timeline: Timeline, model: Hawkes) -> list[Hop]:
    events = timeline.events
    if model.hops and isinstance(events._links, str) and events._spans is None and model.kernel.additive:
        return [Hop(timeline.derived(merged), True)]
    return [Hop(each, False) for each in heard(timeline, model)]


def heard(timeline: Timeline, model: Hawkes) -> list[Timeline]:
    """For each hop, its causes at every site."""
    return [timeline.derived(echoes, hop + 1) for hop in range(model.hops or 0)]
