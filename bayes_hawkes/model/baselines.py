"""Baselines: the part of the predictor that no event causes."""

from abc import ABC, abstractmethod
from dataclasses import field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.interpolate

from bayes_hawkes import _checks
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.marks import required_marks
from bayes_hawkes.model.part import Part

__all__ = ["BSpline", "Constant", "Covariates", "LatestMark", "Periodic"]


class Moments(NamedTuple):
    """What a baseline may depend on."""

    trial: np.ndarray
    clock: np.ndarray  # with trials, the time since the trial's start; else the events' own time
    latest_mark: np.ndarray | None = None  # (instant, mark column); NaN before a trial's first event


def clock_origin(timeline: Timeline) -> float:
    """The baseline's clock at the start of a window."""
    return 0.0 if timeline.events.has_trials else float(timeline.events.starts[0])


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

    def breaks(self, start: float, end: float) -> np.ndarray:
        """The clock times at which the basis is not smooth; they may reach past `start` and `end`."""
        return np.empty(0)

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
        return self.basis(Moments(at.trial, at.elapsed + clock_origin(timeline)))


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


class BSpline(Baseline):
    """A smooth function of time: clamped B-splines that sum to one, cubic if `size` allows.

    Args:
        size: The number of basis functions.
        span: The (first, last) time covered; None takes the window, or the longest trial. Outside
            it the baseline stays at its end values.

    Example:
        >>> BSpline(8, span=(0, 100))
        BSpline(size=8, span=(0.0, 100.0))
    """

    size: int
    span: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(size=_checks.whole("size", self.size, 2))
        if self.span is not None:
            if np.shape(self.span) != (2,) or not -np.inf < self.span[0] < self.span[1] < np.inf:
                raise ValueError(f"span must be two increasing times, got {self.span!r}.")
            self._set(span=(float(self.span[0]), float(self.span[1])))

    @property
    def n_basis(self) -> int:
        return self.size

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    def resolved(self, timeline: Timeline) -> Self:
        origin = clock_origin(timeline)
        return self if self.span else self._with(span=(origin, origin + timeline.horizon))

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.linspace(self.span[0], self.span[1], max(self.size - 2, 2))

    def basis(self, moments: Moments) -> np.ndarray:
        degree = min(3, self.size - 1)
        knots = np.pad(self.breaks(*self.span), degree, mode="edge")
        spline = scipy.interpolate.BSpline.construct_fast(knots, np.eye(self.size), degree)
        return spline(np.clip(moments.clock, *self.span))


class Periodic(Baseline):
    """A smooth cycle: cubic B-splines wrapped around a period. They sum to one.

    Args:
        period: The cycle's length, in units of time. Phase zero is time zero, or a trial's start.
        size: The number of basis functions; function k peaks at `k * period / size`.

    Example:
        >>> Periodic(period=24 * 3600, size=12).n_basis
        12
    """

    period: float
    size: int

    def __post_init__(self) -> None:
        self._set(period=_checks.positive_number("period", self.period), size=_checks.whole("size", self.size, 2))

    @property
    def n_basis(self) -> int:
        return self.size

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    def breaks(self, start: float, end: float) -> np.ndarray:
        step = self.period / self.size
        return step * np.arange(np.floor(start / step), np.ceil(end / step) + 1)

    def basis(self, moments: Moments) -> np.ndarray:
        cell, u = np.divmod(np.mod(moments.clock, self.period) * (self.size / self.period), 1.0)
        pieces = [(1 - u) ** 3, 3 * u**3 - 6 * u**2 + 4, 1 + 3 * (u + u**2 - u**3), u**3]
        values = np.zeros((u.size, self.size))
        for offset, piece in enumerate(pieces, start=-1):
            values[np.arange(u.size), (cell.astype(int) + offset) % self.size] += piece / 6
        return values


class Covariates(Baseline):
    """An intercept plus measured signals, each held constant from one sample to the next.

    Under the linear link coefficients are not negative, so neither may the values be.

    Args:
        times: Increasing sample times (sample,), the first no later than the window's start. With
            trials they count from each trial's start.
        values: (sample,) or (sample, covariate), or (trial, sample, covariate) if trials differ.

    Example:
        >>> Covariates(times=[0.0, 1.0, 2.0], values=[0.0, 1.0, 0.0]).n_basis
        2
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        times, values = np.array(self.times, dtype=float), np.array(self.values, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if times.ndim != 1 or not times.size or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("The covariates' times must be a list of finite, increasing numbers. Sort them.")
        if values.ndim not in (2, 3) or values.shape[-2] != times.size:
            raise ValueError(f"values has shape {values.shape}, but needs a row for each of {times.size} times.")
        if not np.isfinite(values).all():
            raise ValueError("The covariates' values hold NaN or infinity. Fill in or drop those samples.")
        times.flags.writeable = values.flags.writeable = False
        self._set(times=times, values=values)

    @property
    def n_basis(self) -> int:
        return 1 + self.values.shape[-1]

    @property
    def stepwise(self) -> bool:
        return True

    @property
    def differs_by_trial(self) -> bool:
        return self.values.ndim == 3

    @property
    def least_value(self) -> float:
        return float(self.values.min())

    def resolved(self, timeline: Timeline) -> Self:
        origin, n_trials = clock_origin(timeline), timeline.events.n_trials
        if self.times[0] > origin:
            raise ValueError(
                f"The covariates begin at {self.times[0]:g}, after the window's start at {origin:g}. Add an "
                "earlier sample or pass a later start=. With trials, times count from each trial's start."
            )
        if self.differs_by_trial and len(self.values) != n_trials:
            raise ValueError(f"The covariates cover {len(self.values)} trials, but the events have {n_trials}.")
        return self

    def breaks(self, start: float, end: float) -> np.ndarray:
        return self.times

    def flat(self) -> np.ndarray:
        return np.eye(self.n_basis)[0]

    def magnitudes(self) -> np.ndarray:
        spread = self.values.reshape(-1, self.n_basis - 1).std(axis=0)
        return np.append(1.0, np.where(spread > 0, spread, 1.0))

    def ceiling(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[:, 0] + (self.values.reshape(-1, self.n_basis - 1) @ coefficients[:, 1:].T).max(axis=0)

    def basis(self, moments: Moments) -> np.ndarray:
        sample = np.maximum(np.searchsorted(self.times, moments.clock, side="right") - 1, 0)
        held = self.values[sample] if self.values.ndim == 2 else self.values[moments.trial, sample]
        return np.column_stack([np.ones(sample.size), held])


class LatestMark(Baseline):
    """A baseline that is linear in the marks of the latest event on any node (Goda).

    Marks are not negative and not all zero, such as shares of topics. Tied events are averaged.

    Args:
        initial: The marks (mark column,) in force before a trial's first event; None takes the mean.

    Example:
        >>> LatestMark(initial=[0.5, 0.5]).n_basis
        2
    """

    initial: Any = None

    def __post_init__(self) -> None:
        if self.initial is not None:
            self._set(initial=np.atleast_1d(_checks.positive("initial", self.initial, allow_zero=True)))

    @property
    def n_basis(self) -> int:
        return self.initial.size

    @property
    def stepwise(self) -> bool:
        return True

    @property
    def follows_events(self) -> bool:
        return True

    def resolved(self, timeline: Timeline) -> Self:
        if not len(timeline.events):
            if self.initial is None:
                raise ValueError("To simulate, LatestMark needs the marks to begin with: give initial=.")
            return self
        marks = required_marks(timeline, self)
        if (marks < 0).any() or (marks.sum(axis=1) == 0).any():
            raise ValueError("LatestMark needs marks that are not negative and not all zero. Shift or recode them.")
        if self.initial is not None and self.initial.size != marks.shape[1]:
            raise ValueError(f"initial has {self.initial.size} entries for {marks.shape[1]} mark columns.")
        return self._with(initial=marks.mean(axis=0)) if self.initial is None else self

    def flat(self) -> np.ndarray:
        return 1 / self.magnitudes()

    def magnitudes(self) -> np.ndarray:
        return np.full(self.n_basis, self.initial.sum())

    def basis(self, moments: Moments) -> np.ndarray:
        if moments.latest_mark is None:
            return np.tile(self.initial, (moments.clock.size, 1))
        return np.where(np.isnan(moments.latest_mark), self.initial, moments.latest_mark)

    def at(self, timeline: Timeline, at: Instants) -> np.ndarray:
        after = timeline.count_before(at)
        begun = after > timeline.first[at.trial]
        latest = np.full((at.size, self.n_basis), np.nan)
        if begun.any():
            tied_from = timeline.count_before(timeline.instants.take(after[begun] - 1))
            sums = np.cumsum(np.pad(required_marks(timeline, self), ((1, 0), (0, 0))), axis=0)
            latest[begun] = (sums[after[begun]] - sums[tied_from]) / (after[begun] - tied_from)[:, None]
        return self.basis(Moments(at.trial, at.elapsed, latest))
