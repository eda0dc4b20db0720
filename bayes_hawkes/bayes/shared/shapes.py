"""A kernel's shape that is one number, such as its decay, by griddy Gibbs (Ritter and Tanner 1992).

Each chain is in one cell of a grid. Features are built at a few knots, and interpolated for the cells between them.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes.likelihood.memo import BUDGET, Memo
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import poisson_information
from bayes_hawkes.model.hawkes import with_shapes

CELLS = 32  # about half a standard deviation wide. Checks and scores build features for each, so more cost time
_REACH = 8.0  # standard deviations, as first guessed
_KNOTS = (3, 5, 9, 17, CELLS)  # each number is compiled for
# Knots h apart move the log-likelihood by about h² / 8s, where s is the posterior spread of the shape's log.
_TOLERANCE = 0.15  # nats


def can_sample_shapes(problem: Problem) -> bool:
    """Whether what is unknown is one positive number, in a likelihood that needs no quadrature."""
    unknowns = list(problem.model.unknowns(problem.timeline).values())
    single = [
        each.smooth and each.positive and each.share == "all" and np.size(each.starts[0]) == 1 for each in unknowns
    ]
    return single == [True] and problem.link.is_identity


def shape_error(problem: Problem, draws: Sequence[Float[np.ndarray, "draw column"]]) -> float:
    """Roughly, of the log of a time scale. Its information is about a quarter of the edges' squared z-scores."""
    squares = (own.mean(axis=0) ** 2 @ poisson_information(problem, target) for target, own in enumerate(draws))
    return 2 * float(1 + sum(squares)) ** -0.5


class ShapeGrid(NamedTuple):
    """The prior is uniform in the shape's log, as it is under NUTS. All four ends are on that scale."""

    label: str
    lowest: float  # that the prior allows
    highest: float
    lower: float  # that the grid spans
    upper: float

    def around(self, centre: float, spread: float) -> "ShapeGrid":
        lower, upper = np.clip(centre + _REACH * spread * np.array([-1, 1]), self.lowest, self.highest).tolist()
        return self._replace(lower=lower, upper=upper)

    def cuts_off(self, logs: np.ndarray) -> bool:
        cells = self.nearest(logs)
        ends = np.array([(cells == 0).mean(), (cells == CELLS - 1).mean()])
        return bool((ends * [self.lower > self.lowest, self.upper < self.highest]).max() > 0.003)

    def refitted(self, logs: np.ndarray) -> "ShapeGrid":
        """Another grid, if the draws reach an end of this one or lie within a few of its cells."""
        span = self.upper - self.lower
        if self.cuts_off(logs):
            return self.around(logs.mean(), span / _REACH)
        return self.around(logs.mean(), span / _REACH / 5) if logs.std() < 0.7 * span / CELLS else self

    @property
    def logs(self) -> Float[np.ndarray, " cell"]:
        return self.lower + (self.upper - self.lower) * (np.arange(CELLS) + 0.5) / CELLS

    def nearest(self, logs: np.ndarray) -> Int[np.ndarray, "..."]:
        return np.abs(logs[..., None] - self.logs).argmin(axis=-1)

    @property
    def n_knots(self) -> int:
        span = self.upper - self.lower
        widest = (8 * _TOLERANCE * min(span / (2 * _REACH), 1.0)) ** 0.5
        return next((size for size in _KNOTS if span <= widest * (size - 1)), CELLS)

    def shares(self) -> Float[np.ndarray, "cell knot"]:
        """Of each knot in each cell's features. They are not negative, so neither is any intensity."""
        return _shares(self.n_knots)

    def at_knots(self, problem: Problem) -> list[Problem]:
        def build() -> list[Problem]:
            values = np.exp(np.linspace(self.logs[0], self.logs[-1], self.n_knots)).tolist()
            shaped = [problem.with_model(with_shapes(problem.model, {self.label: value})) for value in values]
            for each in shaped:
                each.remember = Memo(BUDGET / len(shaped))
            return shaped

        return problem.remember("knots", None, build, always=True, version=self)


def knot_shares(grid: ShapeGrid | None, logs: np.ndarray) -> Float[np.ndarray, "... knot"]:
    """At these logs of the shape. If none is sampled, there is one knot."""
    return np.ones((*logs.shape, 1)) if grid is None else grid.shares()[grid.nearest(logs)]


@cache
def _shares(n_knots: int) -> Float[np.ndarray, "cell knot"]:
    return np.maximum(1 - np.abs(np.linspace(0, n_knots - 1, CELLS)[:, None] - np.arange(n_knots)), 0.0)
