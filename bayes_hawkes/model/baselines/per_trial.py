"""A baseline with a level for each trial."""

import warnings
from dataclasses import field
from typing import Any, ClassVar, Self

import numpy as np

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.labels import as_names, preview
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments


class PerTrial(Baseline):
    """A level for each trial, for subjects, sessions or days with rates of their own.

    One level for all would leave each node's own past to tell a busy trial from a quiet one, which makes self-edges.
    `Params.baseline` is shaped (target, trial). Trials are matched by name. One that has no level takes the mean of
    the others', with a warning.

    Args:
        trials: The names of the trials that have a level, in order; None takes those of the events.

    Example:
        >>> days = bh.Events([1, 2, 3, 1, 2, 3], trials=["mon"] * 2 + ["tue"] * 4, start=0, end=4)
        >>> bh.fit(days, bh.Hawkes(model.kernel, PerTrial(), self_edges=False)).params.baseline.round(2)
        array([[0.5, 1. ]])
    """

    trials: Any = field(default=None, kw_only=True)

    _levels: ClassVar[Any] = None  # each trial's place among `trials`, or -1; set for the events at hand

    def __post_init__(self) -> None:
        if self.trials is not None:
            self._set(trials=as_names(self.trials, "trials"))
            if not self.trials:
                raise ValueError("trials is empty. Leave it out, and each trial of the events gets a level.")

    @property
    def n_basis(self) -> int:
        if self.trials is None:
            raise ValueError("PerTrial has a level for each trial of the events. Without events, give trials=.")
        return len(self.trials)

    @property
    def stepwise(self) -> bool:
        return True

    @property
    def differs_by_trial(self) -> bool:
        return True

    def resolved(self, timeline: Timeline) -> Self:
        names = timeline.events.trial_names
        placed = self._with(trials=self.trials or names)
        places = {str(name): place for place, name in enumerate(placed.trials)}
        if unknown := [name for name in names if str(name) not in places]:
            message = (
                f"The baseline has no level for the trials {preview(unknown)}, which take the mean of its levels. To "
                "learn theirs, fit with a new baselines.PerTrial(). To hold events out, split the trials by time."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        placed._set(_levels=np.array([places.get(str(name), -1) for name in names]))
        return placed

    def basis(self, moments: Moments) -> np.ndarray:
        levels = (np.arange(self.n_basis) if self._levels is None else self._levels)[moments.trial, None]
        return np.where(levels < 0, 1 / self.n_basis, levels == np.arange(self.n_basis))

    def __repr__(self) -> str:
        return "PerTrial()" if self.trials is None else f"PerTrial(trials=[{preview(self.trials, 4)}])"
