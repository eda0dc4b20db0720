"""A baseline with coefficients of its own in each of two conditions."""

from typing import Self

import numpy as np

from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments


class InEachCondition(Baseline):
    inner: Baseline
    first_after: int  # the trials from this one on are the second condition

    @property
    def n_basis(self) -> int:
        return 2 * self.inner.n_basis

    @property
    def stepwise(self) -> bool:
        return self.inner.stepwise

    @property
    def least_value(self) -> float:
        return self.inner.least_value

    def resolved(self, timeline: Timeline) -> Self:
        return self._with(inner=self.inner.on_clock(timeline))

    def cuts(self, timeline: Timeline) -> Instants:
        return self.inner.cuts(timeline)

    def flat(self) -> np.ndarray:
        return np.tile(self.inner.flat(), 2)

    def magnitudes(self) -> np.ndarray:
        return np.tile(self.inner.magnitudes(), 2)

    def basis(self, moments: Moments) -> np.ndarray:
        values, after = self.inner.basis(moments), moments.trial[:, None] >= self.first_after
        return np.hstack([values * ~after, values * after])
