"""Where the marks of simulated events come from."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.model.hawkes import Hawkes


class GivenMarks:
    """A user's mark distribution."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"marks must be a function such as lambda rng: rng.random(), got {function!r}.")
        self.function = function
        # A second argument with a default is a setting, as in `lambda rng, scale=2`, unless it is `previous`.
        second = list(inspect.signature(function).parameters.values())[1:2]
        self.chained = any(
            (each.default is each.empty or each.name == "previous") and each.kind <= each.POSITIONAL_OR_KEYWORD
            for each in second
        )

    def one(self, rng: np.random.Generator, node: int, previous: np.ndarray | None) -> np.ndarray:
        drawn = self.function(rng, previous) if self.chained else self.function(rng)
        marks = np.atleast_1d(np.asarray(drawn, dtype=float))
        if marks.ndim != 1 or not np.isfinite(marks).all():
            raise ValueError(f"marks returned {drawn!r}. Return a finite number, or one for each mark column.")
        return marks

    def several(self, rng: np.random.Generator, nodes: np.ndarray) -> np.ndarray:
        """Independent first marks: (event, mark column)."""
        return np.array([self.one(rng, 0, None) for _ in range(max(nodes.size, 1))])[: nodes.size]


class ObservedMarks:
    """Independent draws from the marks seen on the same node, or for a silent node on any."""

    chained = False

    def __init__(self, marks: np.ndarray, events: Events) -> None:
        counts = events.counts
        self.pool = marks[np.argsort(events.nodes, kind="stable")]
        self.first = np.where(counts > 0, np.cumsum(counts) - counts, 0)
        self.size = np.where(counts > 0, counts, len(events))

    def one(self, rng: np.random.Generator, node: int, previous: np.ndarray | None) -> np.ndarray:
        return self.pool[self.first[node] + rng.integers(self.size[node])]

    def several(self, rng: np.random.Generator, nodes: np.ndarray) -> np.ndarray:
        return self.pool[self.first[nodes] + rng.integers(self.size[nodes])]


MarkSource = GivenMarks | ObservedMarks


def mark_source(
    function: Callable[..., Any] | None, model: Hawkes, observed: Events | None = None
) -> MarkSource | None:
    """The user's distribution if there is one, else the `observed` marks if the model needs any."""
    if function is not None:
        return GivenMarks(function)
    if all(term.marks is None for term in model.terms) and not model.baseline.follows_events:
        return None
    if observed is None or observed.marks is None or not len(observed):
        raise ValueError("This model uses marks. Give their distribution, as in marks=lambda rng: rng.random().")
    return ObservedMarks(observed.marks, observed)
