"""What is to be fitted, and the fits of targets that no penalty ties together."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from bayes_hawkes._arrays import Flag, Point, Scalar, Values
from bayes_hawkes.execution.stacks import fetched, for_each
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.losses import LikelihoodLoss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, Level
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.target import Batch, Target
from bayes_hawkes.penalized.path import Fold, Path, follow_paths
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

    def __init__(self, problem: Problem, index: int, estimator: Estimator, stacked: Any = None) -> None:
        """`stacked` is as for `Problem.design`."""
        self.estimator, self.level, self.error, self.start = estimator, COARSE, 0.0, None
        if estimator.loss == "likelihood" and not problem.exact:
            _, self.level, pilot, self.error = settle(problem, index)
            self.start = pilot.coefficients
        self.target = Target.of(problem, index, estimator.loss, self.level, stacked)
        if estimator.earlier is not None and self.start is None:
            self.start = estimator.earlier.points[index, 0] * self.target.scales.free
        if estimator.support is not None:
            self.target = self.target.restricted(estimator.support[index])

    @cached_property
    def guide(self) -> Target:
        """The target itself, or a cheap stand-in for a costly exact one. Its answers are then polished."""
        problem, index, loss = self.target.problem, self.target.node, self.target.loss
        costly = isinstance(loss, LikelihoodLoss) and loss.design.rows.grid.size > _COSTLY_RULE
        if costly and problem.exact and problem.condenses(index):
            return self.target._replace(loss=settle(problem, index).target.loss)
        return self.target

    @cached_property
    def term(self) -> Term:
        penalty = self.estimator.penalty
        return self.target.objective().term if penalty is None else penalty.term(self.guide)

    @property
    def strength(self) -> float:
        """The one that was given."""
        given = 0.0 if self.estimator.penalty is None else self.estimator.penalty.strength
        return float(np.broadcast_to(given, self.target.problem.events.n_nodes)[self.target.node])

    def outcome(self, coefficients: Values, residual: Scalar, converged: Flag, fit: Scalar | None = None) -> Outcome:
        """`fit` is the log-likelihood, if that is known."""
        problem, index, point = self.target.problem, self.target.node, coefficients
        if fit is None:
            if self.estimator.loss == "least_squares":  # no design has been built, so build the smallest that will do
                problem, index, point = problem.narrowed(index, coefficients)
            level = Level(1) if self.level == COARSE and not problem.exact else self.level
            fit = fetched(design_log_likelihood, problem.design(index, level), point)
        return Outcome(coefficients, float(fit), self.level, self.error, float(residual), bool(converged))


def fit_targets(problem: Problem, targets: list[int], estimator: Estimator) -> list[Outcome]:
    """Of one size."""
    stacked = _stacked(problem, targets, estimator)
    return fit_tasks([Task(problem, target, estimator, own) for target, own in zip(targets, stacked, strict=True)])


def fit_tasks(tasks: Sequence[Task], banned: Collection[int] = ()) -> list[Outcome]:
    """In one batch, and without edges from the `banned` sources."""
    estimator, columns, penalty = tasks[0].estimator, tasks[0].target.problem.columns, tasks[0].estimator.penalty
    allowed = ~np.isin(np.arange(columns.n_nodes).repeat(columns.n_channels), list(banned))[:, None]
    batch = Batch.of([each.target.restricted(allowed) for each in tasks])
    if penalty and not penalty.convex:  # its density has a pole, so only the loss compares
        solutions = cast(Reweighted, penalty).modes(batch)
        return _outcomes(tasks, batch, solutions, [np.nan] * len(tasks), [each.loss for each in solutions])
    guided, terms = any(each.guide is not each.target for each in tasks), [each.term for each in tasks]
    guide = Batch.of([each.guide.restricted(allowed) for each in tasks]) if guided else batch
    paths: list[Any] = [None] * len(tasks)
    if penalty and estimator.searches:
        rule = estimator.criterion or folds_of(tasks, batch)
        solutions, paths = follow_paths(guide, penalty, terms, rule, estimator.fractions, may_stop=estimator.may_stop)
        strengths = [path.strengths[path.chosen] for path in paths]
    else:
        strengths = [each.strength for each in tasks]
        solutions = Descent(guide, [each.start for each in tasks]).solve(term=terms, strength=strengths)
    if guided:
        solutions = Descent(batch).polish(solutions, term=terms, strength=strengths)
    scores = [path.scores[path.chosen] if path else each.loss for path, each in zip(paths, solutions, strict=True)]
    if any(strengths) and not estimator.searches:
        sizes = for_each(_size, (), None, terms, [columns.blocks(each.coefficients) for each in solutions])
        scores = [float(loss) + x * float(size) for loss, x, size in zip(scores, strengths, sizes, strict=True)]
    outcomes = _outcomes(tasks, batch, solutions, strengths, scores)
    return [outcome._replace(path=path) for outcome, path in zip(outcomes, paths, strict=True)]


def folds_of(tasks: Sequence[Task], whole: Batch) -> list[Fold]:
    """Each loss has the whole target's scale and origin, so that two prefixes' losses can be subtracted."""
    estimator, problem = tasks[0].estimator, whole.targets[0].problem

    def on(prefix: Problem, task: Task, target: Target, stacked: Any) -> Target:
        loss = Target.of(prefix, target.node, estimator.loss, task.level, stacked).loss
        if isinstance(loss, LikelihoodLoss):
            return target._replace(problem=prefix, loss=loss._replace(reference=target.scales.rest))
        rate = problem.rates[target.node] / prefix.rates[target.node]
        return target._replace(problem=prefix, loss=loss._replace(rate=rate))

    nodes, prefixes = [each.node for each in whole.targets], estimator.prefixes
    parts = [Batch.of([*map(partial(on, x), tasks, whole.targets, _stacked(x, nodes, estimator))]) for x in prefixes]
    return [*map(Fold, parts, [*parts[1:], whole], (np.sqrt(x.duration / problem.duration) for x in prefixes))]


def prepare_tasks(problem: Problem, estimator: Estimator, workers: Workers) -> list[Task]:
    """On this machine, for a solver that needs all targets at once."""
    return workers.run([partial(Task, problem, index, estimator) for index in range(problem.events.n_nodes)])


def _stacked(problem: Problem, targets: list[int], estimator: Estimator) -> list[Any]:
    return problem.stacked_at_events(targets) if estimator.loss == "likelihood" else [None] * len(targets)


def _outcomes(
    tasks: Sequence[Task], batch: Batch, solutions: list[Solution], strengths: list[float], scores: list[Any]
) -> list[Outcome]:
    points, fits = [each.coefficients for each in solutions], list[Any]([None] * len(tasks))
    if tasks[0].estimator.loss == "likelihood":
        fits = for_each(_log_likelihood, (), batch.losses, points)
    return [
        task.outcome(found.coefficients, found.residual, found.converged, fit)._replace(strength=x, score=float(score))
        for task, found, fit, x, score in zip(tasks, solutions, fits, strengths, scores, strict=True)
    ]


def _log_likelihood(loss: LikelihoodLoss, point: Point) -> Scalar:
    return design_log_likelihood(loss.design, point)


def _size(term: Term, weights: Values) -> Scalar:
    return term.value(weights)
