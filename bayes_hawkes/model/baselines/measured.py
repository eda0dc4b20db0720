"""Baselines that follow something measured: signals, or the latest marks."""

import warnings
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import ranges
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments, clock_end, clock_origin
from bayes_hawkes.model.marks import required_marks


class Covariates(Baseline):
    """An intercept plus measured signals, each held constant from one sample to the next.

    Under the linear link coefficients are not negative, so neither may the values be.

    Args:
        times: Increasing sample times (sample,), the first no later than the window's start. With
            trials they count from each trial's start, unless they are dates or `clock` says otherwise.
        values: (sample,) or (sample, covariate), or (trial, sample, covariate) if trials differ.
        clock: "trial" if `times` count from each trial's start, or "recording" if they are on the events' own clock,
            as for trials cut from one recording. None is "trial", and warns if the times look like the other.

    Example:
        >>> Covariates(times=[0.0, 1.0, 2.0], values=[0.0, 1.0, 0.0]).n_basis
        2
    """

    times: Any
    values: Any
    clock: str | None = field(default=None, kw_only=True)

    _times = ("times",)
    _starts: ClassVar[Any] = None  # of the trials, on the recording's clock; set for the events at hand

    def __post_init__(self) -> None:
        if self.clock is not None:
            _checks.one_of("clock", self.clock, ("trial", "recording"))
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
        return np.ndim(self.values) == 3

    @property
    def least_value(self) -> float:
        return float(np.min(np.asarray(self.values)))

    def resolved(self, timeline: Timeline) -> Self:
        events, n_trials = timeline.events, timeline.events.n_trials
        shifted = events.has_trials and self.clock == "recording"
        origin = events.starts.min() if shifted else clock_origin(timeline)
        began = events.starts - events._origins
        on_recording = self.times[0] <= began.min() and self.times[-1] >= began.max()
        beyond = self.times[0] < -timeline.jitter or self.times[-1] > clock_end(timeline)
        if self.clock is None and began.any() and on_recording and beyond:
            warnings.warn(
                "The covariates' times are counted from each trial's start, but they also span the trials on the "
                "recording's clock. Say which is meant: Covariates(..., clock='recording') or clock='trial'.",
                AccuracyWarning,
                stacklevel=2,
            )
        if self.times[0] > origin:
            raise ValueError(
                f"The covariates begin at {self.times[0]:g}, after the window's start at {origin:g}. Add an "
                "earlier sample or pass a later start=. With trials, times count from each trial's start, "
                "unless clock='recording'."
            )
        if self.differs_by_trial and len(self.values) != n_trials:
            raise ValueError(f"The covariates cover {len(self.values)} trials, but the events have {n_trials}.")
        placed = self._with()
        placed._set(_starts=began if shifted else None)
        return placed

    def _mirrored(self) -> Self:
        """How far each signal is under its highest value, and over its lowest if that is above zero."""
        flat = self.values.reshape(-1, self.n_basis - 1)
        raised = (self.values - flat.min(axis=0))[..., flat.min(axis=0) > 0]
        return replace(self, values=np.concatenate([flat.max(axis=0) - self.values, raised], axis=-1))

    def _in_numbers(self, numbers: dict[str, Any]) -> Self:
        return replace(
            self, **numbers, clock=self.clock or ("trial" if _checks.is_duration(self.times) else "recording")
        )

    def cuts(self, timeline: Timeline) -> Instants:
        if self._starts is None:
            return super().cuts(timeline)
        starts = timeline.events.starts
        first, last = (np.searchsorted(self.times, starts + each) for each in (0.0, timeline.durations))
        trial, sample = ranges(first, last - first)
        return Instants(trial, self.times[sample] - starts[trial])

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
        if self._starts is None and self.clock == "recording" and moments.trial.any():
            raise ValueError(
                "These covariates are on the recording's clock. Ask for times on that clock, with no trial."
            )
        clock = moments.clock if self._starts is None else moments.clock + self._starts[moments.trial]
        sample = np.maximum(np.searchsorted(self.times, clock, side="right") - 1, 0)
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
