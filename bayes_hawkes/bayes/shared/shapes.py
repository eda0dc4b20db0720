"""The kernel's shapes, such as its decay.

Warm-up moves them to the mode of the marginal likelihood. A shape that is one number is then sampled around that, on
a grid (Ritter and Tanner 1992). Its summaries are each draw's log-likelihood at a few values, between which a
polynomial interpolates. Any other shape stays plugged in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.shared.base import Draws, Named, Settled, Shared, Summaries, TargetPrior, setting_out
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.losses import Likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import poisson_information, target_scales
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.shapes.search import Learned, learn_shapes, refine_shapes

_CELLS = 32  # a third of a standard deviation wide. Checks and scores build features for each, so more cost time
_REACH = 5.5  # standard deviations
_TRIES = 4  # to find a range that holds the posterior
_AT_ONCE = 250  # draws in one product
# By the most that half the span may be. The interpolation's error is then about a tenth of a nat.
_KNOTS = {0.05: 3, 0.5: 5, 2.0: 9, np.inf: 15}
_INVERSES = {
    size: np.linalg.inv(np.polynomial.chebyshev.chebvander(np.polynomial.chebyshev.chebpts2(size), size - 1))
    for size in _KNOTS.values()
}


def can_sample_shapes(problem: Problem) -> bool:
    """Whether what is unknown is one positive number, in a likelihood that needs no quadrature."""
    unknowns = list(problem.model.unknowns(problem.timeline).values())
    single = [
        each.smooth and each.positive and each.share == "all" and np.size(each.starts[0]) == 1 for each in unknowns
    ]
    return single == [True] and problem.link.is_identity


@dataclass(frozen=True)
class KernelShapes(Shared):
    learned: Learned
    warm: bool = False  # the first round's draws still show where the chains started, and are passed over
    span: tuple[float, float] = (0.0, 0.0)  # of the shape's log
    table: Float[np.ndarray, "target draw knot"] | None = None

    changes_features = True

    @classmethod
    def start(cls, given: Settled, workers: Workers) -> Self:
        return cls({}, {}, learn_shapes(given.problem, workers, sparse=True, start=given.learned.shapes or None))

    def give(self, problem: Problem, target: int, prior: TargetPrior) -> TargetPrior:
        """Shapes reach a target through its features."""
        return prior

    def update(self, problem: Problem, draws: Draws, workers: Workers) -> Self:
        return replace(
            self, learned=refine_shapes(self.learned, workers, draws) if self.warm else self.learned, warm=True
        )

    def at(self, walker: int) -> Self:
        if not self.walkers:
            return self
        moved, problem = super().at(walker), self.learned.problem
        model = with_shapes(problem.model, {label: float(value) for label, value in moved.reference.items()})
        return replace(moved, learned=self.learned._replace(problem=problem.with_model(model)))

    def finish(self, problem: Problem, draws: Sequence[scipy.sparse.csr_array], workers: Workers) -> Self:
        [(label, unknown)] = self.learned.unknowns.items()
        if self.table is not None:  # further draws have come, and the range is known
            return replace(self, table=_tabulated(problem, label, _knots(self.span), draws, workers))
        reference, bounds = {label: np.asarray(self.learned.shapes[label])}, np.log([unknown.lower, unknown.upper])
        # The information on the log of a time scale is about the sum of the edges' squared z-scores.
        information = sum(own.mean(axis=0) ** 2 @ poisson_information(problem, t) for t, own in enumerate(draws))
        centre, reach = np.log(reference[label]), _REACH / np.sqrt(information + 1)
        for _ in range(_TRIES):
            span = np.clip(centre + reach * np.array([-1, 1]), *bounds)
            table = _tabulated(problem, label, _knots(span), draws, workers)
            tried = replace(self, reference=reference, walkers=setting_out(reference), span=tuple(span), table=table)
            shifts = (tried._grid_slopes() - tried.reference_slopes()[0]).T
            mass = softmax(sum(logsumexp(own @ shifts, axis=0) for own in table))
            cells, cut_off = np.log(tried._grid()), (mass[[0, -1]] > 0.002) & (span != bounds)
            centre, spread = mass @ cells, np.sqrt(mass @ (cells - mass @ cells) ** 2)
            if not cut_off.any() and spread > 1.2 * (cells[1] - cells[0]):
                return tried if np.isfinite(table).all() else self
            reach = 2 * reach if cut_off.any() else max(_REACH * spread, reach / 5)
            reach = max(reach, 1.2 * abs(centre - np.log(reference[label])))
        return self

    def summarize(self, problem: Problem, target: int, draws: np.ndarray) -> np.ndarray:
        assert self.table is not None
        return self.table[target]

    def slopes(self, values: Named) -> np.ndarray:
        """The weights of the knots in the interpolation."""
        [value], knots = values.values(), _knots(self.span)
        place = (2 * np.log(value) - sum(self.span)) / (self.span[1] - self.span[0])
        return (np.cos(np.arccos(np.clip(place, -1, 1))[:, None] * np.arange(knots.size)) @ _INVERSES[knots.size])[
            :, None
        ]

    def draw(self, summaries: Summaries, rng: np.random.Generator) -> Named:
        """The prior is uniform in the log, as it is under NUTS."""
        fits = summaries.sum(axis=1) @ self._grid_slopes().T
        return dict.fromkeys(self.reference, self._grid()[(fits + rng.gumbel(size=fits.shape)).argmax(axis=1)])

    def record(self, settled: Settled) -> Settled:
        return settled._replace(learned=self.learned)

    def _grid(self) -> Float[np.ndarray, " cell"]:
        return np.exp(np.linspace(*self.span, 2 * _CELLS + 1)[1::2])

    def _grid_slopes(self) -> Float[np.ndarray, "cell knot"]:
        return self.slopes({"": self._grid()})[:, 0]


def _knots(span: Sequence[float] | np.ndarray) -> Float[np.ndarray, " knot"]:
    """Chebyshev's points, on the log scale."""
    centre, reach = (span[0] + span[1]) / 2, (span[1] - span[0]) / 2
    size = next(size for most, size in _KNOTS.items() if reach <= most)
    return centre + reach * np.polynomial.chebyshev.chebpts2(size)


def _tabulated(
    problem: Problem, label: str, knots: np.ndarray, draws: Sequence[scipy.sparse.csr_array], workers: Workers
) -> Float[np.ndarray, "target draw knot"]:
    shaped = (problem.with_model(with_shapes(problem.model, {label: float(value)})) for value in np.exp(knots))
    table = np.stack([workers.map(_log_likelihoods, each, draws, label=f"Sampling the {label}") for each in shaped], -1)
    return table - table.mean(axis=2, keepdims=True, dtype=float)


def _log_likelihoods(problem: Problem, target: int, draws: scipy.sparse.csr_array) -> Float[np.ndarray, " draw"]:
    rest, count = target_scales(problem, target).rest, draws.shape[0]
    points = draws[np.minimum(np.arange(-(-count // _AT_ONCE) * _AT_ONCE), count - 1)].toarray()
    likelihood = Likelihood(problem.design(target), rest)
    return np.concatenate([_gains(likelihood, each) for each in points.reshape(-1, _AT_ONCE, rest.size)])[:count]


@jax.jit
def _gains(likelihood: Likelihood, points: Float[Array, "draw column"]) -> Float[Array, " draw"]:
    """Over a constant rate, whose likelihood no shape changes."""
    return -jax.vmap(likelihood.value)(points)
