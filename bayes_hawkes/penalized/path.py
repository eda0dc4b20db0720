"""One target's warm-started path of penalized fits, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bayes_hawkes.likelihood.losses import Loss
from bayes_hawkes.penalized.newton import Solution
from bayes_hawkes.penalized.penalties import Penalty
from bayes_hawkes.penalized.selection import Criterion, Step
from bayes_hawkes.penalized.target import Target
from bayes_hawkes.penalized.terms import Term

_STEPS = 42
_PATIENCE = 4  # a default path ends this many steps and
_MARGIN = 30.0  # this far (twice the nats) past its best
_SEARCH_TOLERANCE = 1e-2  # standard errors; the chosen fit is then polished


class Path(NamedTuple):
    strengths: np.ndarray  # (step,)
    scores: np.ndarray  # (step,)
    weights: np.ndarray  # (step, source)
    chosen: int


class Fold(NamedTuple):
    """Train on the events up to some time; score on those from then until a later time."""

    train: Target
    through: Target  # up to the later time


def follow_path(
    target: Target,
    penalty: Penalty,
    rule: Criterion | Sequence[Fold],
    fractions: np.ndarray | None = None,
    *,
    rough: bool = False,
) -> tuple[Solution, Path]:
    """Fit at `fractions` of the strength that just empties the network; by default, until clearly too dense."""
    term, empty = penalty.term(target), target.restricted(np.False_).solve(within=_SEARCH_TOLERANCE / 10)
    may_stop = fractions is None
    if fractions is None:
        fractions = np.geomspace(1, penalty.depth, _STEPS // (3 if rough else 1))
    strengths = _strongest(target, term, empty) * fractions
    validate = None if callable(rule) else _Validation(rule, penalty, target)
    solution, points, scores = empty, [], []
    for strength in strengths:
        solution = target.solve(solution.coefficients, within=_SEARCH_TOLERANCE, term=term, strength=strength)
        points.append(solution.coefficients)
        scores.append(validate(strength) if validate else rule(_step(target, term, strength, solution)))  # type: ignore[operator]
        best = int(np.argmin(scores))
        if may_stop and (rough or len(scores) > best + _PATIENCE) and scores[-1] > scores[best] + _MARGIN:
            break
    solution = target.solve(
        points[best], within=_SEARCH_TOLERANCE * rough, term=term, strength=strengths[best]
    )
    points[best] = solution.coefficients
    weights = target.problem.columns.by_edge(np.array(points)).sum(axis=(2, 3)).astype(np.float32)
    return solution, Path(strengths[: len(scores)], np.array(scores), weights, best)


@jax.jit
def _thresholds(term: Term, gradient: np.ndarray, diagonal: np.ndarray, signed: np.ndarray) -> jax.Array:
    return term.thresholds(gradient, diagonal, signed)


def _strongest(target: Target, term: Term, empty: Solution) -> float:
    blocks, signed = target.problem.columns.blocks, np.bool_(target.problem.link.signed)
    thresholds = np.asarray(_thresholds(term, blocks(empty.gradient), blocks(np.diag(empty.hessian)), signed))
    return 1.001 * float(thresholds[blocks(target.scales.free)[:, 0]].max(initial=0.0))


def _step(target: Target, term: Term, strength: float, solution: Solution) -> Step:
    problem, columns = target.problem, target.problem.columns
    kept = columns.blocks(solution.coefficients) != 0
    df = float(kept.sum())
    if np.any(term.squared):
        # Each weight counts for the share of its precision that comes from the data.
        active = np.flatnonzero(columns.join(True, True, kept) & target.scales.free)
        ridge = strength * columns.join(0.0, 0.0, term.squared)[active]
        hessian = solution.hessian[np.ix_(active, active)] + np.diag(ridge)
        df -= float(ridge @ np.diag(np.linalg.inv(hessian + np.diag(1e-9 * target.ridge[active]))))
    return Step(
        loss=float(solution.loss),
        df=df,
        n_edges=int(kept.any(axis=1).sum()),
        n_events=int(problem.events.counts[target.index]),
        n_candidates=int(columns.blocks(target.scales.free)[:, 0].sum()),
        n_nodes=columns.n_nodes,
        duration=problem.duration,
    )


@jax.jit
def _held_out(train: Loss, through: Loss, coefficients: np.ndarray) -> jax.Array:
    return through.value(coefficients) - train.value(coefficients)


class _Validation:
    """Twice the held-out loss, with every fold warm-started along the path."""

    def __init__(self, folds: Sequence[Fold], penalty: Penalty, target: Target) -> None:
        self.folds, self.duration = folds, target.problem.duration
        self.terms = [penalty.term(fold.train) for fold in folds]
        self.points: list[np.ndarray | None] = [None] * len(folds)

    def __call__(self, strength: float) -> float:
        total = 0.0
        for index, (fold, term) in enumerate(zip(self.folds, self.terms, strict=True)):
            # The noise in the gradient, which the strength must beat, grows as the root of the time.
            scaled = strength * np.sqrt(fold.train.problem.duration / self.duration)
            point = fold.train.solve(
                self.points[index], within=_SEARCH_TOLERANCE, term=term, strength=scaled
            ).coefficients
            self.points[index] = point
            total += 2 * float(_held_out(fold.train.loss, fold.through.loss, point))
        return total if np.isfinite(total) else np.inf
