"""One target's warm-started path of penalized fits, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bayes_hawkes._arrays import Array, Point, Scalar
from bayes_hawkes.execution.batching import fetched
from bayes_hawkes.likelihood.losses import value
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.optimize.target import Target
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

    train: Target
    through: Target  # up to the later time
    scale: float  # of the strength: the noise in the gradient, which it must beat, grows as √time

    def score(self, coefficients: Point) -> float:
        """Twice the held-out loss."""
        score = 2 * (
            float(fetched(value)(self.through.loss, coefficients))
            - float(fetched(value)(self.train.loss, coefficients))
        )
        return score if np.isfinite(score) else np.inf


def follow_path(
    target: Target,
    penalty: Penalty,
    rule: Criterion | Sequence[Fold],
    fractions: np.ndarray | None = None,
    *,
    rough: bool = False,
    may_stop: bool = False,
    term: Term | None = None,
) -> tuple[Solution, Path]:
    """Fit at `fractions` of the strength that just empties the network; by default, until far too dense."""
    term, descent = term or penalty.term(target), Descent(target)
    if fractions is None:
        fractions, may_stop = np.geomspace(1, penalty.depth, _STEPS // (3 if rough else 1)), True
    strengths = strongest(target, term, descent.empty(_SEARCH_TOLERANCE / 10)) * fractions
    folds = [] if callable(rule) else [(fold, penalty.term(fold.train), Descent(fold.train)) for fold in rule]

    def score(strength: float, solution: Solution) -> float:
        if callable(rule):
            df = _degrees_of_freedom(target, term, strength, solution)
            return rule(describe(target, solution.coefficients, solution.loss, df))
        return sum(
            fold.score(run.solve(_SEARCH_TOLERANCE, term=own, strength=strength * fold.scale).coefficients)
            for fold, own, run in folds
        )

    points, scores, best = [], [], 0
    for step, strength in enumerate(strengths):
        solution = descent.solve(_SEARCH_TOLERANCE, term=term, strength=strength)
        points.append(solution.coefficients)
        scores.append(checked_score(score(strength, solution)))
        if step == 0 or scores[step] < scores[best]:
            best, leader = step, solution
        if may_stop and past_best(scores, 0 if rough else _PATIENCE):
            break
    descent.last = leader
    solution = descent.solve(_SEARCH_TOLERANCE * rough, term=term, strength=strengths[best])
    points[best] = solution.coefficients
    return solution, Path.of(target, strengths, scores, points, best)


def past_best(scores: Sequence[float], patience: int = _PATIENCE) -> bool:
    best = int(np.argmin(scores))
    return len(scores) > best + patience and scores[-1] > scores[best] + _MARGIN


def checked_score(score: float) -> float:
    if np.isnan(score):
        raise ValueError("The selection rule returned nan. Return a number, or inf to rule a fit out.")
    return float(score)


def strongest(target: Target, term: Term, empty: Solution) -> float:
    """The strength from which the target has no edges."""
    blocks, signed = target.problem.columns.blocks, np.bool_(target.problem.link.signed)
    thresholds = fetched(_thresholds)(term, blocks(empty.gradient), blocks(np.diag(empty.hessian)), signed)
    return 1.001 * float(thresholds[blocks(target.scales.free)[:, 0]].max(initial=0.0))


def describe(target: Target, coefficients: Point, loss: Scalar, df: float | None = None) -> Step:
    problem, columns = target.problem, target.problem.columns
    kept = columns.blocks(coefficients) != 0
    return Step(
        loss=float(loss),
        df=float(kept.sum()) if df is None else df,
        n_edges=int(kept.any(axis=1).sum()),
        n_events=int(problem.counts[target.node]),
        n_candidates=int(problem.allowed[target.node].sum()) * columns.n_channels,
        n_nodes=columns.n_nodes,
        duration=problem.durations[target.node],
    )


def _degrees_of_freedom(target: Target, term: Term, strength: float, solution: Solution) -> float:
    """Under a ridge, each weight counts for the share of its precision that comes from the data."""
    columns = target.problem.columns
    kept = columns.blocks(solution.coefficients) != 0
    if not np.any(term.squared):
        return float(kept.sum())
    active = np.flatnonzero(columns.join(True, True, kept) & target.scales.free)
    ridge = strength * columns.join(0.0, 0.0, term.squared)[active]
    hessian = solution.hessian[np.ix_(active, active)] + np.diag(ridge + 1e-9 * target.scales.ridge[active])
    return float(kept.sum() - ridge @ np.diag(np.linalg.inv(hessian)))


@jax.jit
def _thresholds(term: Term, gradient: np.ndarray, diagonal: np.ndarray, signed: np.ndarray) -> Array:
    return term.thresholds(gradient, diagonal, signed)
