"""What is to be fitted, and the fit of one target by itself."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from bayes_hawkes._arrays import Flag, Scalar, Values
from bayes_hawkes.execution.batching import fetched, lazy
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.losses import LikelihoodLoss, Loss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.path import Fold, Path, follow_path
from bayes_hawkes.penalized.penalties.base import Penalty
from bayes_hawkes.penalized.reweighting import Reweighted
from bayes_hawkes.penalized.selection import Criterion
from bayes_hawkes.results.earlier import Earlier

FOLD_ENDS = (0.4, 0.55, 0.7, 0.85)  # the shares of the observed time that the folds train on
_COSTLY_RULE = 2e7  # features on an exact rule's grid, from which a condensed rule guides the search


class Estimator(NamedTuple):
    """What a fit minimizes, and how it picks its strength."""

    loss: str
    penalty: Penalty | None = None
    criterion: Criterion | None = None  # None for cross-validation
    fractions: np.ndarray | None = None  # the path, if not the default one
    may_stop: bool = False  # whether that path may end once it is far past its best
    support: np.ndarray | None = None  # (target, block, basis): false holds a weight at zero
    prefixes: Sequence[Problem] = ()  # for cross-validation
    earlier: Earlier | None = None

    @property
    def searches(self) -> bool:
        return self.penalty is not None and self.penalty.searches


class Outcome(NamedTuple):
    """One target's fit."""

    coefficients: np.ndarray
    log_likelihood: float
    level: Level  # of the quadrature
    quadrature_error: float
    residual: float
    converged: bool
    strength: float = 0.0
    score: float = 0.0  # what the fit minimized: the selection rule on a path, otherwise the objective
    path: Path | None = None


class Task:
    """A target with its loss built, under a quadrature that is fine enough."""

    def __init__(self, problem: Problem, index: int, estimator: Estimator) -> None:
        self.estimator, self.level, self.error, self.start = estimator, COARSE, 0.0, None
        if estimator.loss == "likelihood" and not problem.exact:
            _, self.level, pilot, self.error = settle(problem, index)
            self.start = pilot.coefficients
        self.target = Target.of(problem, index, estimator.loss, self.level)
        if estimator.earlier is not None and self.start is None:
            self.start = estimator.earlier.points[index, 0] * self.target.scales.free
        if estimator.support is not None:
            self.target = self.target.restricted(estimator.support[index])

    @lazy
    def guide(self) -> Target:
        """The target itself, or a cheap stand-in for a costly exact one. Its answers are then polished."""
        problem, index, loss = self.target.problem, self.target.node, self.target.loss
        costly = isinstance(loss, LikelihoodLoss) and loss.design.rows.grid.size > _COSTLY_RULE
        if costly and problem.exact and problem.condenses(index):
            return self.target._replace(loss=settle(problem, index).target.loss)
        return self.target

    @lazy
    def term(self) -> Term:
        penalty = self.estimator.penalty
        return self.target.objective().term if penalty is None else penalty.term(self.guide)

    @property
    def strength(self) -> float:
        """The one that was given."""
        given = 0.0 if self.estimator.penalty is None else self.estimator.penalty.strength
        return float(np.broadcast_to(given, self.target.problem.events.n_nodes)[self.target.node])

    def folds(self, target: Target) -> list[Fold]:
        problem = target.problem
        parts = [target._replace(problem=prefix, loss=self._loss_on(prefix)) for prefix in self.estimator.prefixes]
        return [
            Fold(train, through, np.sqrt(train.problem.duration / problem.duration))
            for train, through in zip(parts, [*parts[1:], target], strict=False)
        ]

    def fit(self, banned: Collection[int] = ()) -> Outcome:
        """Fit without edges from the `banned` sources."""
        estimator, columns = self.estimator, self.target.problem.columns
        sources = np.repeat(np.arange(columns.n_nodes), columns.n_channels)
        allowed, path = ~np.isin(sources, list(banned))[:, None], None
        target = self.target.restricted(allowed)
        if estimator.penalty and not estimator.penalty.convex:  # its density has a pole, so only the loss compares
            solution = cast(Reweighted, estimator.penalty).mode(target)
            return self._solved(solution)._replace(strength=np.nan, score=float(solution.loss))
        guide = self.guide.restricted(allowed)
        if estimator.penalty is not None and estimator.searches:
            rule = estimator.criterion or self.folds(target)
            solution, path = follow_path(
                guide, estimator.penalty, rule, estimator.fractions, may_stop=estimator.may_stop, term=self.term
            )
            strength = path.strengths[path.chosen]
        else:
            strength = self.strength
            solution = Descent(guide, self.start).solve(term=self.term, strength=strength)
        if self.guide is not self.target:
            solution = Descent(target).polish(solution, term=self.term, strength=strength)
        if path:
            return self._solved(solution)._replace(strength=strength, score=path.scores[path.chosen], path=path)
        penalty = strength and strength * float(fetched(_size)(self.term, columns.blocks(solution.coefficients)))
        return self._solved(solution)._replace(strength=strength, score=float(solution.loss) + penalty)

    def outcome(self, coefficients: Values, residual: Scalar, converged: Flag) -> Outcome:
        problem, index, point = self.target.problem, self.target.node, coefficients
        if self.estimator.loss == "least_squares":  # no design has been built, so build the smallest that will do
            problem, index, point = problem.narrowed(index, coefficients)
        level = Level(1) if self.level == COARSE and not problem.exact else self.level
        log_likelihood = float(fetched(design_log_likelihood)(problem.design(index, level), point))
        return Outcome(coefficients, log_likelihood, self.level, self.error, float(residual), bool(converged))

    def _solved(self, solution: Solution) -> Outcome:
        return self.outcome(solution.coefficients, solution.residual, solution.converged)

    def _loss_on(self, prefix: Problem) -> Loss:
        """With the whole target's scale and origin, so that two prefixes' losses can be subtracted."""
        whole, loss = self.target, Target.of(prefix, self.target.node, self.estimator.loss, self.level).loss
        if isinstance(loss, LikelihoodLoss):
            return loss._replace(reference=whole.scales.rest)
        return loss._replace(rate=whole.problem.rates[whole.node] / prefix.rates[whole.node])


def _size(term: Term, weights: Values) -> Scalar:
    return term.value(weights)


def prepare_tasks(problem: Problem, estimator: Estimator, workers: Workers) -> list[Task]:
    """On this machine, for a solver that needs all targets at once."""
    return workers.run([partial(Task, problem, index, estimator) for index in range(problem.events.n_nodes)])


def fit_target(problem: Problem, index: int, estimator: Estimator) -> Outcome:
    return Task(problem, index, estimator).fit()
