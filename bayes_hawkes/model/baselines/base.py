"""What the likelihood and the simulator ask of a baseline, and the constant one."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.part import Part


class Moments(NamedTuple):
    """What a baseline may depend on."""

    trial: np.ndarray
    clock: np.ndarray  # with trials, the time since the trial's start; else the events' own time
    latest_mark: np.ndarray | None = None  # (instant, mark column); NaN before a trial's first event


def clock_origin(timeline: Timeline) -> float:
    """The baseline's clock at the start of the earliest window."""
    return float(timeline.events._origins.min())


def clock_end(timeline: Timeline) -> float:
    """The baseline's clock at the end of the latest window."""
    return float((timeline.events._origins + timeline.durations).max())


class Baseline(Part, ABC):
    """Basis functions of time, which are polynomials of degree three or less between breaks."""

    @property
    @abstractmethod
    def n_basis(self) -> int:
        """The number of basis functions."""

    @abstractmethod
    def basis(self, moments: Moments) -> np.ndarray:
        """The basis functions: (instant, basis)."""

    @property
    def stepwise(self) -> bool:
        """Whether the basis is constant between breaks and events."""
        return False

    @property
    def follows_events(self) -> bool:
        """Whether the basis changes at events."""
        return False

    @property
    def constant(self) -> bool:
        """Whether the basis is the constant one alone."""
        return False

    @property
    def differs_by_trial(self) -> bool:
        """Whether it holds values for particular trials."""
        return False

    @property
    def least_value(self) -> float:
        """A lower bound on the basis functions."""
        return 0.0

    @property
    def stand_ins(self) -> int:
        """How many of its last basis functions stand in for sources that are not watched."""
        return 0

    @property
    def terms(self) -> tuple["Baseline", ...]:
        """The baselines that it is the sum of."""
        return (self,)

    def breaks(self, start: float, end: float) -> np.ndarray:
        """The clock times at which the basis is not smooth; they may reach past `start` and `end`."""
        return np.empty(0)

    def cyclic_integrals(self, start: np.ndarray, end: np.ndarray) -> np.ndarray | None:
        """The basis integrated between clock times (instant, basis), for a baseline that needs no cuts to do that."""
        return None

    def cuts(self, timeline: Timeline) -> Instants:
        """The breaks as instants of a timeline; they may lie outside the windows."""
        trial, clock = timeline.in_every_trial(self.breaks(clock_origin(timeline), clock_end(timeline)))
        return Instants(trial, clock - timeline.events._origins[trial])

    def flat(self) -> np.ndarray:
        """The coefficients of the constant one."""
        return np.ones(self.n_basis)

    def magnitudes(self) -> np.ndarray:
        """How much each basis function varies, which sets the width of its prior."""
        return np.ones(self.n_basis)

    def ceiling(self, coefficients: np.ndarray) -> np.ndarray:
        """A bound over all time for coefficients (target, basis); this one suits a partition of unity."""
        return coefficients.max(axis=1)

    def at(self, timeline: Timeline, at: Instants) -> np.ndarray:
        """The basis functions at instants of a timeline: (instant, basis)."""
        return self.basis(Moments(at.trial, at.elapsed + timeline.events._origins[at.trial]))


class Constant(Baseline):
    """One constant per target: a rate under the linear link, a log rate under the exp link.

    Example:
        >>> Constant().n_basis
        1
    """

    @property
    def n_basis(self) -> int:
        return 1

    @property
    def stepwise(self) -> bool:
        return True

    @property
    def constant(self) -> bool:
        return True

    def basis(self, moments: Moments) -> np.ndarray:
        return np.ones((moments.clock.size, 1))
