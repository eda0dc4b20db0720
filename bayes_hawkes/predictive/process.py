"""What both simulation engines work from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.marks import MarkFunction
from bayes_hawkes.predictive.mark_sources import MarkSource

_LEAD = 1000  # events


class TrialEvents(NamedTuple):
    """The events of one trial."""

    times: np.ndarray  # since the trial's start
    nodes: np.ndarray
    marks: np.ndarray | None
    happens: np.ndarray  # (event, scenario)

    def take(self, index: np.ndarray | slice) -> "TrialEvents":
        marks = None if self.marks is None else self.marks[index]
        return TrialEvents(self.times[index], self.nodes[index], marks, self.happens[index])

    @staticmethod
    def join(runs: Sequence["TrialEvents"]) -> "TrialEvents":
        marks = [run.marks for run in runs if run.marks is not None]
        times, nodes, happens = map(np.concatenate, zip(*((*run[:2], run.happens) for run in runs), strict=True))
        return TrialEvents(times, nodes, np.concatenate(marks) if marks else None, happens)


class Scenarios(NamedTuple):
    """Versions of a network that are simulated together, from the same noise. The last is the one that is wanted.

    A nuisance kernel stands for a hidden drive, which no change to the nodes can move. So beside a changed network
    the unchanged one is simulated, and in both the nuisance kernel hears the events of that first one.
    """

    fires: np.ndarray  # (scenario, node)
    edges: np.ndarray  # (scenario, target, source)

    @classmethod
    def unchanged(cls, n_nodes: int) -> "Scenarios":
        return cls(np.ones((1, n_nodes), bool), np.broadcast_to(True, (1, n_nodes, n_nodes)))


class Channel(NamedTuple):
    """One of a model's terms with its weights (target, source, channel, basis)."""

    kernel: Kernel
    weights: np.ndarray
    marks: MarkFunction | None
    has_edges: bool = True  # or else it stands for a hidden drive

    def factors(self, run: TrialEvents) -> np.ndarray:
        """How much each of a run's events counts: (event, channel)."""
        if self.marks is None or not run.times.size:
            return np.ones((run.times.size, self.weights.shape[2]))
        assert run.marks is not None
        return self.marks.evaluate(run.marks)

    def memory(self, longest: float) -> float:
        """A lag after which no basis function has any mass left before `longest`, to rounding."""
        n_nodes, lags = len(self.weights), longest / 2.0 ** np.arange(48)
        sources = np.arange(n_nodes if self.kernel.per_target else 1)
        spent = np.ones(lags.size, bool)
        for target in sources:
            kernel = self.kernel.for_target(target).for_sources(np.repeat(sources, lags.size))
            mass = kernel.mass_by(np.tile(lags, sources.size)).reshape(sources.size, lags.size, -1)
            spent &= (mass[:, :1] - mass <= 1e-14 * mass[:, :1]).all(axis=(0, 2))
        return float(lags[spent].min())


def laid_out(model: Hawkes, columns: Columns, coefficients: np.ndarray) -> tuple[Hawkes, np.ndarray, list[Channel]]:
    """The first fields of a `Process`, from coefficients (target, column). A pool's weights go to each of its nodes."""
    channels = []
    for term, weights in zip(model.terms, columns.by_term(coefficients, model.terms), strict=True):
        weights = weights if term.pools is None else (term.pools.T @ weights[:, :, 0])[:, :, None]
        channels.append(Channel(term.kernel, weights, term.marks, not term.always_on))
    return model, coefficients[:, : columns.n_baseline], channels[::-1]


class Explosion(RuntimeError):
    """A simulation passed its limit of events."""


class Process(NamedTuple):
    model: Hawkes
    baseline: np.ndarray  # (target, basis)
    channels: list[Channel]  # the edges first
    marks: MarkSource | None
    limit: int
    branches: bool
    scenarios: Scenarios
    produced: int = 0  # in earlier trials
    passed: float = 0.0  # their time
    pace: float | None = None  # in events per unit of time: to run far ahead of it is to explode

    def remembered(self, past: TrialEvents, begin: float, end: float) -> TrialEvents:
        """The part of the past that still acts after `begin`. The latest event stays, for its marks."""
        if not past.times.size:
            return past
        memory = max(channel.memory(end) for channel in self.channels)
        return past.take(slice(past.times.searchsorted(min(begin - memory, past.times[-1])), None))

    def check_size(self, count: float, elapsed: float = np.inf) -> None:
        """`count` events were drawn in this trial, within the time `elapsed`."""
        most = self.limit if self.pace is None else min(self.limit, _LEAD + self.pace * (self.passed + elapsed))
        if not count + self.produced <= most:
            raise Explosion(
                f"The simulation would pass its limit of {self.limit:,} events. The model is probably "
                "explosive: lower the weights until their spectral radius is below one. If it is merely "
                "large, raise max_events."
            )
