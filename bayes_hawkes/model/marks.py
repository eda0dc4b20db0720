"""Mark functions: how an event's marks scale its effect on others."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.part import Part, Unknown

__all__ = ["Exponential", "Function", "Linear", "Quadratic"]


class MarkFunction(Part, ABC):
    """Maps marks to factors. Each factor is a channel with weights of its own on every edge."""

    @abstractmethod
    def factors(self, marks: Values) -> Values:
        """(event, mark column) to non-negative factors (event, channel)."""

    def inputs(self, marks: np.ndarray) -> np.ndarray:
        """The part of the work that is done once, on the host; its result goes to `factors`."""
        return marks

    def channel_names(self, mark_names: tuple[str, ...], n_channels: int) -> tuple[str, ...]:
        """A label for each channel."""
        return tuple(map(str, range(n_channels)))

    def evaluate(self, marks: np.ndarray) -> np.ndarray:
        """The checked factors of `marks`, on the host."""
        factors = np.asarray(self.factors(self.inputs(marks)))
        bad = ~(np.isfinite(factors) & (factors >= 0))
        if bad.any():
            row = bad.any(axis=1).argmax()
            raise ValueError(
                f"{self!r} turns the marks {marks[row]} into {factors[row]}, but factors must be finite and "
                "not negative. Shift or rescale the marks, or use another mark function."
            )
        return factors

    def resolved(self, timeline: Timeline) -> Self:
        if len(timeline.events) and not self.unknowns(timeline):
            self.evaluate(required_marks(timeline, self))
        return self


def required_marks(timeline: Timeline, part: Part) -> np.ndarray:
    if timeline.events.marks is None:
        raise ValueError(f"{part!r} needs marks, and the events have none. Pass marks= when you load them.")
    return timeline.events.marks


class Linear(MarkFunction):
    """Topic weights: every edge has a weight for each mark column, selected on its own.

    Marks are not negative, such as shares of topics. `Params.weights` is shaped
    (target, source, mark column[, basis]).

    Example:
        >>> Linear().evaluate(np.array([[0.2, 0.8]]))
        array([[0.2, 0.8]])
    """

    def factors(self, marks: Values) -> Values:
        return marks

    def channel_names(self, mark_names: tuple[str, ...], n_channels: int) -> tuple[str, ...]:
        return mark_names or super().channel_names(mark_names, n_channels)


class Quadratic(MarkFunction):
    """Goda's Example 3.1: an event's effect is scaled by `1 + Σ m · mark²`, with each edge's own coefficients m.

    `Params.weights` is shaped (target, source, 1 + mark column[, basis]). The first channel is the weight of an
    event whose marks are zero, and the others are that weight times each m. Each is selected on its own.

    Example:
        >>> Quadratic().evaluate(np.array([[-2.0, 3.0]]))
        array([[1., 4., 9.]])
    """

    def inputs(self, marks: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(marks)), marks**2])

    def factors(self, marks: Values) -> Values:
        return marks

    def channel_names(self, mark_names: tuple[str, ...], n_channels: int) -> tuple[str, ...]:
        return ("constant", *(f"{name}^2" for name in mark_names or range(n_channels - 1)))


class Exponential(MarkFunction):
    """The magnitude law: an event's effect is scaled by `exp(coefficient * (mark - reference))`.

    Args:
        coefficient: In 1 / mark units; None learns it.
        reference: The mark of an event whose effect is the plain weight; None takes the least mark.

    Example:
        >>> Exponential(coefficient=np.log(10), reference=6.0).evaluate(np.array([[7.0]]))
        array([[10.]])
    """

    coefficient: Values = None
    reference: Values = None

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            if value is not None and (np.ndim(value) or not np.isfinite(value)):
                raise ValueError(f"{name} must be a finite number or None, got {value!r}.")
            self._set(**{name: None if value is None else float(value)})

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"coefficient": -np.inf}

    def inputs(self, marks: np.ndarray) -> np.ndarray:
        if marks.shape[1] != 1:
            raise ValueError(f"{self!r} takes one mark column, got {marks.shape[1]}. Keep only the magnitude.")
        if self.reference is None:
            raise ValueError(f"{self!r} has no events to take a reference from. Give reference= a number.")
        return marks - self.reference

    def factors(self, marks: Values) -> Values:
        return array_module(self, marks).exp(self.coefficient * marks)

    def resolved(self, timeline: Timeline) -> Self:
        if self.reference is None and len(timeline.events):
            return self._with(reference=float(required_marks(timeline, self).min())).resolved(timeline)
        return super().resolved(timeline)

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        if self.coefficient is not None:
            return {}
        marks = required_marks(timeline, self) if len(timeline.events) else np.ones(1)
        limit = 20 / (np.abs(marks - (self.reference or 0.0)).max() or 1.0)
        return {"coefficient": Unknown(-limit, limit, (0.0,), positive=False)}


class Function(MarkFunction):
    """A mark function of your own.

    Args:
        function: Takes a NumPy array of marks (event, mark column) and returns factors that are not
            negative, shaped (event,), or (event, channel) for a weight per edge and channel.

    Example:
        >>> Function(np.sqrt).evaluate(np.array([[4.0]]))
        array([[2.]])
    """

    function: Callable[[np.ndarray], np.ndarray]

    def inputs(self, marks: np.ndarray) -> np.ndarray:
        factors = np.asarray(self.function(marks), dtype=float)
        if factors.ndim not in (1, 2) or len(factors) != len(marks):
            raise ValueError(
                f"{self!r} returned shape {factors.shape} for {len(marks)} events. Return one row per event."
            )
        return factors.reshape(len(marks), -1)

    def factors(self, marks: Values) -> Values:
        return marks
