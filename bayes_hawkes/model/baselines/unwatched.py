"""The level that stands in for a source while it is not watched. Methods add it, and results leave it out."""

from typing import Any, Self

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments


class WithUnwatched(Baseline):
    """A baseline, and then a step for each group of nodes that is one while they are not watched."""

    inner: Baseline
    nodes: tuple[int, ...]  # one of each group

    @property
    def n_basis(self) -> int:
        return self.inner.n_basis + len(self.nodes)

    @property
    def stand_ins(self) -> int:
        return len(self.nodes)

    @property
    def stepwise(self) -> bool:
        return self.inner.stepwise

    @property
    def follows_events(self) -> bool:
        return self.inner.follows_events

    @property
    def least_value(self) -> float:
        return self.inner.least_value

    @property
    def terms(self) -> tuple[Baseline, ...]:
        return self.inner.terms

    def resolved(self, timeline: Timeline) -> Self:
        return self._with(inner=self.inner.on_clock(timeline))

    def cuts(self, timeline: Timeline) -> Instants:
        return self.inner.cuts(timeline)

    def flat(self) -> np.ndarray:
        return np.pad(self.inner.flat(), (0, len(self.nodes)))

    def magnitudes(self) -> np.ndarray:
        return np.append(self.inner.magnitudes(), np.ones(len(self.nodes)))

    def basis(self, moments: Moments) -> np.ndarray:
        return np.pad(self.inner.basis(moments), ((0, 0), (0, len(self.nodes))))

    def at(self, timeline: Timeline, at: Instants) -> np.ndarray:
        return np.column_stack([self.inner.at(timeline, at), *(~timeline.watched(node, at) for node in self.nodes)])


def allowing_for_unwatched(model: Any, events: Events) -> Any:
    """The model with such steps, if some nodes were watched while others were not."""
    spans = events._spans
    if spans is None or len(spans.trial) == 1 or model.baseline.stand_ins:
        return model
    timeline, nodes = Timeline(events), np.unique(spans.group, return_index=True)[1].tolist()
    longest = timeline.watched_durations(None)
    partly = tuple(node for node in nodes if timeline.watched_durations(node) < longest * (1 - 1e-12))
    return model._with(baseline=WithUnwatched(model.baseline, partly))
