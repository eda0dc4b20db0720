"""Several baselines added up."""

from typing import Any, Self

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.model.baselines.base import Baseline, Moments


class Sum(Baseline):
    """The sum of baselines, such as a drift and a daily cycle. Their basis functions are laid end to end.

    Each part can hold a constant, so only the sum is determined, and not each part's level.

    Args:
        parts: A list of baselines.

    Example:
        >>> Sum([bh.baselines.BSpline(4), bh.baselines.Periodic(24.0, 6)]).n_basis
        10
    """

    parts: Any

    def __post_init__(self) -> None:
        if not isinstance(self.parts, list | tuple) or not self.parts:
            raise TypeError(
                f"Sum takes a list of baselines, as in Sum([BSpline(4), Periodic(24, 6)]), got {self.parts!r}."
            )
        for part in self.parts:
            _checks.instance("Each of parts", part, Baseline, "baselines.BSpline(4)")
            if part.follows_events:
                raise ValueError(f"{part!r} changes at events, and cannot be part of a Sum. Use it alone.")
        self._set(parts=tuple(self.parts))

    @property
    def n_basis(self) -> int:
        return sum(part.n_basis for part in self.parts)

    @property
    def stepwise(self) -> bool:
        return all(part.stepwise for part in self.parts)

    @property
    def differs_by_trial(self) -> bool:
        return any(part.differs_by_trial for part in self.parts)

    @property
    def least_value(self) -> float:
        return min(part.least_value for part in self.parts)

    @property
    def terms(self) -> tuple[Baseline, ...]:
        return tuple(term for part in self.parts for term in part.terms)

    def resolved(self, timeline: Timeline) -> Self:
        return self._with(parts=tuple(part.on_clock(timeline) for part in self.parts))

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.unique(np.concatenate([part.breaks(start, end) for part in self.parts]))

    def cuts(self, timeline: Timeline) -> Instants:
        return Instants(*map(np.concatenate, zip(*(part.cuts(timeline) for part in self.parts), strict=True)))

    def flat(self) -> np.ndarray:
        return np.concatenate([part.flat() for part in self.parts]) / len(self.parts)

    def magnitudes(self) -> np.ndarray:
        return np.concatenate([part.magnitudes() for part in self.parts])

    def ceiling(self, coefficients: np.ndarray) -> np.ndarray:
        pieces = np.split(coefficients, np.cumsum([part.n_basis for part in self.parts])[:-1], axis=1)
        return np.sum([part.ceiling(piece) for part, piece in zip(self.parts, pieces, strict=True)], axis=0)

    def basis(self, moments: Moments) -> np.ndarray:
        return np.hstack([part.basis(moments) for part in self.parts])
