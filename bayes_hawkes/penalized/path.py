"""Warm-started paths of penalized fits, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Array, Point, Scalar
from bayes_hawkes.execution.stacks import for_each
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.losses import value
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.target import Batch, Target
from bayes_hawkes.penalized.penalties.base import Penalty
from bayes_hawkes.penalized.selection import Criterion, Step

_STEPS = 42
_PATIENCE = 4  # steps past its best that a path goes at least
_MARGIN = 30.0  # and how far its score, in twice the nats, must then have risen for it to stop
_SHRUNKEN = 0.1  # of a target's largest weight
_SEARCH_TOLERANCE = 1e-2  # standard errors; the chosen fit is then polished


class Path(NamedTuple):
    strengths: np.ndarray  # (step,)
    scores: np.ndarray  # (step,)
    weights: np.ndarray  # (step, source)
    chosen: int

    @classmethod
    def of(cls, target: Target, strengths: np.ndarray, scores: list, points: list, chosen: int) -> "Path":
        weights = target.problem.columns.by_edge(np.array(points)).sum(axis=(2, 3)).astype(np.float32)
        return cls(strengths[: len(scores)], np.array(scores), weights, chosen)

    @property
    def cut_short(self) -> bool:
        """Whether the last step was chosen and still shrinks the weights, which are near linear in the strength."""
        if self.chosen < max(self.strengths.size - 1, 1) or self.scores[-2] - self.scores[-1] < 1:
            return False
        shrinkage = np.abs(self.weights[-1] - self.weights[-2]).max() / (self.strengths[-2] / self.strengths[-1] - 1)
        return bool(shrinkage > _SHRUNKEN * np.abs(self.weights[-1]).max())


class Fold(NamedTuple):
    """Train on the events up to some time; score on those from then until a later time."""

    train: Batch
    through: Batch  # up to the later time
    scale: float  # of the strength: the noise in the gradient, which it must beat, grows as √time

    def scores(self, points: Sequence[Point]) -> np.ndarray:
        """Twice each target's held-out loss."""
        later, earlier = (np.array(for_each(value, (), each.losses, points), float) for each in self[1::-1])
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(2 * (later - earlier), nan=np.inf, posinf=np.inf, neginf=np.inf)


def follow_paths(
    batch: Batch,
    penalty: Penalty,
    terms: Sequence[Term],
    rule: Criterion | Sequence[Fold],
    fractions: np.ndarray | None = None,
    *,
    may_stop: bool = False,
) -> tuple[list[Solution], list[Path]]:
    """Fit at `fractions` of the strength that just empties each target; by default, until it is far too dense.

    A target whose path has ended stays at its last strength, where solving it again costs next to nothing.
    """
    targets, descent = batch.targets, Descent(batch)
    if fractions is None:
        fractions, may_stop = np.geomspace(1, penalty.depth, _STEPS), True
    strengths = np.outer(_strongest(targets, terms, descent.empty(_SEARCH_TOLERANCE / 10)), fractions)
    folds = [] if callable(rule) else [(x, [*map(penalty.term, x.train.targets)], Descent(x.train)) for x in rule]
    points: list[list[Point]] = [[] for _ in targets]
    scores: list[list[float]] = [[] for _ in targets]
    leaders, now, going = list(descent.last), strengths[:, 0].copy(), list(range(len(targets)))
    for step in range(fractions.size):
        now[going] = strengths[going, step]
        solutions, held_out = descent.solve(_SEARCH_TOLERANCE, term=terms, strength=now.tolist()), np.zeros(now.size)
        for fold, own, run in folds:
            trained = run.solve(_SEARCH_TOLERANCE, term=own, strength=(now * fold.scale).tolist())
            held_out += fold.scores([each.coefficients for each in trained])
        for k in going:
            score = rule(_step(targets[k], terms[k], now[k], solutions[k])) if callable(rule) else held_out[k]
            points[k].append(solutions[k].coefficients)
            scores[k].append(checked_score(score))
            if np.argmin(scores[k]) == step:
                leaders[k] = solutions[k]
        if not (going := [k for k in going if not (may_stop and past_best(scores[k]))]):
            break
    descent.last, best = leaders, [int(np.argmin(own)) for own in scores]
    solutions = descent.solve(None, term=terms, strength=strengths[range(len(best)), best].tolist())
    for visited, step, solution in zip(points, best, solutions, strict=True):
        visited[step] = solution.coefficients
    return solutions, [*map(Path.of, targets, strengths, scores, points, best)]


def past_best(scores: Sequence[float] | np.ndarray) -> bool:
    best = int(np.argmin(scores))
    return len(scores) > best + _PATIENCE and scores[-1] > scores[best] + _MARGIN


def checked_score(score: float) -> float:
    if np.isnan(score):
        raise ValueError("The selection rule returned nan. Return a number, or inf to rule a fit out.")
    return float(score)


def _strongest(targets: Sequence[Target], terms: Sequence[Term], empty: list[Solution]) -> list[float]:
    """The strength from which each target has no edges."""
    problem, free = targets[0].problem, [each.scales.free for each in targets]
    found = for_each(_threshold, (problem.columns, problem.link.signed), None, terms, empty, free)
    return [1.001 * float(each) for each in found]


def describe(target: Target, coefficients: Point, loss: Scalar) -> Step:
    problem, columns = target.problem, target.problem.columns
    kept = columns.blocks(coefficients) != 0
    return Step(
        loss=float(loss),
        df=float(kept.sum()),
        n_edges=int(kept.any(axis=1).sum()),
        n_events=int(problem.counts[target.node]),
        n_candidates=int(problem.allowed[target.node].sum()) * columns.n_channels,
        n_nodes=columns.n_nodes,
        duration=problem.durations[target.node],
    )


def _step(target: Target, term: Term, strength: float, solution: Solution) -> Step:
    """Under a ridge, each weight counts for the share of its precision that comes from the data."""
    columns, step = target.problem.columns, describe(target, solution.coefficients, solution.loss)
    if not np.any(term.squared):
        return step
    active = np.flatnonzero(columns.join(True, True, columns.blocks(solution.coefficients) != 0) & target.scales.free)
    ridge = strength * columns.join(0.0, 0.0, term.squared)[active]
    hessian = np.asarray(solution.hessian)[np.ix_(active, active)] + np.diag(ridge + 1e-9 * target.scales.ridge[active])
    return step._replace(df=float(step.df - ridge @ np.diag(np.linalg.inv(hessian))))


def _threshold(columns: Columns, signed: bool, term: Term, empty: Solution, free: Array) -> Array:
    thresholds = term.thresholds(
        columns.blocks(empty.gradient), columns.blocks(jnp.diag(empty.hessian)), jnp.bool_(signed)
    )
    return thresholds.max(where=columns.blocks(free)[:, 0], initial=0.0)
