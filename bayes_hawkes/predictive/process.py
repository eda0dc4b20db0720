"""What both simulation engines work from."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.model.kernels.base import Kernel


class Run(NamedTuple):
    """The events of one trial."""

    times: np.ndarray  # since the trial's start
    nodes: np.ndarray
    marks: np.ndarray | None

    @staticmethod
    def join(runs: Sequence["Run"]) -> "Run":
        marks = [run.marks for run in runs if run.marks is not None]
        times, nodes = (
            np.concatenate([run.times for run in runs]),
            np.concatenate([run.nodes for run in runs]),
        )
        return Run(times, nodes, np.concatenate(marks) if marks else None)


class MarkSource(NamedTuple):
    """A user's mark distribution."""

    function: Callable[..., Any]
    chained: bool  # it depends on the previous marks

    @classmethod
    def of(cls, function: Callable[..., Any] | None, model: Hawkes) -> "MarkSource | None":
        if function is None:
            if model.marks is not None or model.baseline.follows_events:
                raise ValueError(
                    "This model uses marks. Give their distribution, as in marks=lambda rng: rng.random()."
                )
            return None
        if not callable(function):
            raise TypeError(f"marks must be a function such as lambda rng: rng.random(), got {function!r}.")
        return cls(function, len(inspect.signature(function).parameters) > 1)

    def one(self, rng: np.random.Generator, previous: np.ndarray | None) -> np.ndarray:
        drawn = self.function(rng, previous) if self.chained else self.function(rng)
        marks = np.atleast_1d(np.asarray(drawn, dtype=float))
        if marks.ndim != 1 or not np.isfinite(marks).all():
            raise ValueError(
                f"marks returned {drawn!r}. Return a finite number, or one for each mark column."
            )
        return marks

    def several(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent first marks: (count, mark column)."""
        return np.array([self.one(rng, None) for _ in range(max(count, 1))])[:count]


class Channel(NamedTuple):
    """One of a model's kernels with its weights (target, source, channel, basis)."""

    kernel: Kernel
    weights: np.ndarray
    marked: bool


class Process(NamedTuple):
    model: Hawkes
    columns: Columns
    coefficients: np.ndarray  # (target, column)
    marks: MarkSource | None
    limit: int
    branches: bool
    produced: int = 0  # in earlier trials

    @property
    def baseline(self) -> np.ndarray:
        return self.coefficients[:, : self.columns.n_baseline]

    def channels(self) -> list[Channel]:
        model, columns = self.model, self.columns
        channels = [Channel(model.kernel, columns.by_edge(self.coefficients), model.marks is not None)]
        if model.nuisance is not None:
            slow = self.coefficients[:, columns.n_baseline : columns.n_always_on]
            channels.append(
                Channel(model.nuisance, slow.reshape(columns.n_nodes, columns.n_nodes, 1, -1), False)
            )
        return channels

    def factors(self, channel: Channel, run: Run) -> np.ndarray:
        """How much each of a run's events counts: (event, channel)."""
        if not channel.marked or self.model.marks is None or not run.times.size:
            return np.ones((run.times.size, channel.weights.shape[2]))
        assert run.marks is not None
        return self.model.marks.evaluate(run.marks)

    def check_size(self, count: float) -> None:
        if not count + self.produced <= self.limit:
            raise RuntimeError(
                f"The simulation would pass its limit of {self.limit:,} events. The model is probably explosive: "
                "lower the weights until their spectral radius is below one. If it is merely large, raise max_events."
            )
