"""What the solvers ask of a penalty."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.data.labelled import in_node_order
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.part import Part
from bayes_hawkes.optimize.proximal import Separable, Term
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.results.base import Result


class Penalty(Part, ABC):
    """A penalty on the edges' weights."""

    strength: Any = None

    def __post_init__(self) -> None:
        remedy = "Give a number, one for each target, or None to choose it from the data."
        if isinstance(self.strength, pd.Series):
            self._set(_labelled=self.strength.copy())
        self._set(strength=_checks.positive("strength", self.strength, remedy, allow_zero=True))

    @abstractmethod
    def term(self, target: Target) -> Term:
        """The convex part that acts on this target alone, at strength one."""

    @property
    def searches(self) -> bool:
        """Whether the strength is chosen along a path."""
        return self.strength is None

    @property
    def selects(self) -> bool:
        """Whether it sets weights to zero."""
        return True

    @property
    def depth(self) -> float:
        """The weakest strength on the default path, as a fraction of the strongest."""
        return 1e-4

    @property
    def adapts(self) -> bool:
        """Whether `term` depends on the features, and so on the shapes."""
        return False

    @property
    def ties_targets(self) -> bool:
        """Whether it has a further part that acts on all targets at once."""
        return False

    @property
    def convex(self) -> bool:
        """If not, it has no strength, and finds local `modes` by itself."""
        return True

    @property
    def cuts(self) -> bool:
        """Whether it is a threshold between two unpenalized fits, and no term of the objective."""
        return False

    @property
    def earlier_result(self) -> Result | None:
        """A result that it builds on."""
        return None

    def resolved(self, timeline: Timeline) -> Self:
        if (labelled := vars(self).get("_labelled")) is None:
            return self
        return self._with(strength=in_node_order(labelled, timeline.events.names, "strength").astype(float))

    def recorded(self) -> Self:
        """As a result keeps it: without any earlier result."""
        return self


def separable(target: Target, absolute: Any, squared: Any) -> Separable:
    """Σ absolute · |w| + ½ Σ squared · w², with factors that broadcast to (block, basis)."""
    ones = np.ones((target.problem.columns.n_blocks, target.problem.columns.n_basis))
    return Separable(absolute * ones, squared * ones)
