"""Features as a function of the sampled shapes, by empirical interpolation (Barrault et al. 2004).

Features are built at a few of the shapes' cells, the *knots*. Those of any other cell are a linear combination of them.
The first knot is the central cell. Each further one is the cell that the knots before it explain worst, and is kept as
what they leave unexplained. So the first knot's share is one in every cell, and the others are small corrections.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.bayes.shared.shapes import Cells, ShapeGrid, Space
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.stacks import fetched
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, FIRST_FINENESS, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import poisson_information, target_scales
from bayes_hawkes.model.hawkes import with_shapes

_COUNTS = (2, 4, 8, 16, 32)  # of knots. Each is compiled for
_TOLERANCE = 0.1  # nats of error in the whole network's log-likelihood, near the centre
_PROBES, _PROBED_EVENTS = 8, 5_000  # targets at most, and the events in them that suffice
_STEP = 0.01  # of a finite difference in the log of a shape


class Knots(NamedTuple):
    grid: ShapeGrid
    cells: Int[np.ndarray, "owner knot"]
    shares: Float[np.ndarray, "owner cell knot"]
    errors: Float[np.ndarray, " owner"]  # of the log-likelihood in the inner cells, in nats

    @classmethod
    def of(cls, problem: Problem, grid: ShapeGrid, draws: Sequence[np.ndarray], workers: Workers) -> "Knots":
        """From each target's `draws` (draw, column). Shared shapes are tried on a few targets that stand for all."""
        means, squares = ([np.mean(own**power, axis=0) for own in draws] for power in (1, 2))
        squares = [own + _faint_edge(problem, target) for target, own in enumerate(squares)]
        if grid.space.per_target:
            grams = workers.map(partial(_probe, grid=grid), problem, means, squares)
        else:
            targets = problem.spread_targets(min(int(np.ceil(_PROBED_EVENTS / problem.counts.mean())), _PROBES))
            task = partial(_probe, squares=np.mean(squares, axis=0), grid=grid)
            grams = [len(draws) * np.mean(workers.map(task, problem, means, targets=targets), axis=0)]
        # Far cells are seldom visited, and may be rougher.
        slack = 1 + (grid.scores(grid.positions.swapaxes(0, 1)) ** 2).sum(axis=2).T
        cells, shares, errors = map(np.array, zip(*map(_greedy, grams, slack), strict=True))
        enough = (errors < _TOLERANCE * slack[:, :, None]).all(axis=(0, 1))
        count = next((each for each in _COUNTS if enough[each - 1]), _COUNTS[-1])
        return cls(grid, cells[:, :count], shares[..., :count], errors[:, : errors.shape[1] // 2, count - 1].mean(1))

    def of_target(self, target: int | np.ndarray, cells: Cells) -> Float[np.ndarray, "... knot"]:
        """The shares in a target's features."""
        return self.shares[owner := target % len(self.cells), cells[..., owner]]

    def rows(self, problem: Problem, target: int, level: Level, wanted: np.ndarray | None = None) -> PoissonRows:
        """With the columns of each knot in turn. `wanted` is as for `rows_of`."""
        positions, owner = self.grid.at(self.cells.T), target % len(self.cells)

        def build() -> PoissonRows:
            shaped = [partial(_shaped, problem, self.grid.space, each) for each in positions]
            knots = problem.remember("knots", None, lambda: [x() for x in shaped], always=True, version=version)
            each = [rows_of(problem, own, target, level, wanted) for own in knots]
            if level.focus is not None:
                each = _corrected(problem, knots, target, level, each)
            mixing = np.linalg.inv(self.shares[owner, self.cells[owner]])
            features = np.stack([own.features for own in each])
            features[1:] -= features[0]
            features[1:] = np.tensordot(mixing[1:, 1:].astype(features.dtype), features[1:], 1)
            totals = mixing @ [own.totals for own in each]
            return each[0]._replace(features=features.reshape(totals.size, -1), totals=totals.ravel())

        version = positions.tobytes() + self.shares[:, -1].tobytes()
        return (
            build() if wanted is not None else problem.remember("knots' rows", target, build, version=(version, level))
        )


def rows_of(
    problem: Problem, shaped: Problem, target: int, level: Level, wanted: Bool[np.ndarray, " column"] | None = None
) -> PoissonRows:
    """With the features of `shaped`, on the quadrature of `problem`.

    Where it is far cheaper, the sources that have no `wanted` column get features of zero.
    """
    stop_if_interrupted()
    if wanted is None or not problem.narrows(wanted):
        return PoissonRows.of(problem, target, level, None if shaped is problem else shaped)
    few, index, places = shaped.narrowed(target, wanted * np.arange(1.0, wanted.size + 1))
    rows, known = PoissonRows.of(few, index), places > 0
    features = np.zeros((wanted.size, rows.counts.size), rows.features.dtype)
    features[places[known].astype(int) - 1] = rows.features[known]
    return rows._replace(features=features, totals=np.ravel(shaped.totals(target)).astype(float))


class Laplace(NamedTuple):
    """The normal approximation of the shapes' posterior, and how the weights follow the shapes."""

    centre: Float[np.ndarray, "owner shape"]
    covariance: Float[np.ndarray, "owner shape shape"]
    regression: Float[np.ndarray, "target column shape"]

    @classmethod
    def of(
        cls, problem: Problem, space: Space, start: np.ndarray, draws: Sequence[np.ndarray], workers: Workers
    ) -> "Laplace":
        """By a step of Fisher's scoring from the problem's own shapes, which lie at `start` (owner, shape)."""
        spans = space.upper - space.lower
        units = np.where(space.packing.flatten(dict(zip(*space.packing[::2], strict=True))), 1.0, spans / 20)
        steps = _STEP * units * np.where(start > space.upper - spans / 2, -1, 1)
        task = partial(_efficient_score, space=space, start=start, steps=steps)
        scores, information, regression = map(np.array, zip(*workers.map(task, problem, draws), strict=True))
        if not space.per_target:
            scores, information = scores.sum(axis=0, keepdims=True), information.sum(axis=0, keepdims=True)
        covariance = np.linalg.inv(information + np.diag(12 / spans**2))
        move = (covariance @ scores[..., None])[..., 0]
        return cls(start + move / np.maximum(4 * np.abs(move / units).max(1, keepdims=True), 1), covariance, regression)


def _shaped(problem: Problem, space: Space, positions: Float[np.ndarray, "owner shape"]) -> Problem:
    return problem.with_model(with_shapes(problem.model, space.shapes(positions)))


def _efficient_score(
    problem: Problem, target: int, draws: np.ndarray, space: Space, start: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With its information and the weights' regression. They discount the edges that chance could have made."""
    point, ridge = draws.mean(axis=0), target_scales(problem, target).ridge
    used, level = point != 0, level_at(problem, target, point)
    rows = rows_of(problem, problem, target, level, used)
    fit = Parabolas.fit(problem.link, rows, draws)
    squares = point**2 * (rows.features**2 @ fit.curvature)
    trusted = point * np.where(np.arange(point.size) < problem.columns.n_always_on, 1, 1 - 9 / np.maximum(squares, 9))
    moves = steps[:, None] * np.eye(start.shape[1])
    key = start.tobytes()
    nearby = problem.remember("nearby", key, lambda: [_shaped(problem, space, start + x) for x in moves.swapaxes(0, 1)])
    features, totals = [*rows.features[used].astype(float)], [*rows.totals[used]]
    for shaped, step in zip(nearby, steps[target % len(steps)], strict=True):
        other = rows_of(problem, shaped, target, level, used)
        features.append(trusted[used] @ (other.features[used] - rows.features[used]) / step)
        totals.append(trusted @ (other.totals - rows.totals) / step)
    table, count = np.array(features), used.sum()
    scores, hessian = table @ fit.slope - totals, (table * fit.curvature) @ table.T
    regression = np.linalg.solve(hessian[:count, :count] + np.diag(ridge[used]), hessian[:count, count:]).T
    following = np.zeros((point.size, len(regression)))
    following[used] = -regression.T
    information = hessian[count:, count:] - regression @ hessian[:count, count:]
    return scores[count:] - regression @ scores[:count], information, following


def _faint_edge(problem: Problem, target: int) -> Float[np.ndarray, " column"]:
    """Mean squares that amount to one weight of three standard errors. Any may come on, though no draw has it yet."""
    scales, information = target_scales(problem, target), poisson_information(problem, target)
    variances = np.where(
        information > 0, 1 / (information + scales.ridge), scales.unit**2 / (1 + problem.counts[target])
    )
    possible = scales.free & (np.arange(scales.free.size) >= problem.columns.n_baseline)
    return 9 * variances * possible / max(possible.sum(), 1)


def _probe(problem: Problem, target: int, mean: np.ndarray, squares: np.ndarray, grid: ShapeGrid) -> np.ndarray:
    """The Gram matrix (cell, cell) of the predictor's changes from the central cell, in the metric of the information.

    The predictors are those of the target's mean weights, and of random ones with these mean `squares`.
    """
    level, noise = level_at(problem, target, mean), np.random.default_rng(target).normal(size=(3, mean.size))
    weights, rows = np.vstack([mean, noise * np.sqrt(squares / len(noise))]), PoissonRows.of(problem, target, level)
    roots = np.sqrt(Parabolas.fit(problem.link, rows, mean[None]).curvature)
    changes = []
    for positions in grid.positions.swapaxes(0, 1):
        own = rows_of(problem, _shaped(problem, grid.space, positions), target, level)
        at_rows = weights.astype(own.features.dtype) @ own.features * roots
        changes.append(np.append(at_rows, weights @ own.totals / np.sqrt(1 + problem.counts[target])))
    table = np.array(changes) - changes[0]
    return table @ table.T


def _greedy(gram: Float[np.ndarray, "cell cell"], slack: np.ndarray) -> tuple[list[int], np.ndarray, np.ndarray]:
    """A pivoted Cholesky factorization. Gives the knots, and their shares and the errors left, both (cell, knot)."""
    left = gram + np.diag(np.arange(len(gram)) > 0) * (1e-12 * gram.max() + 1e-30)
    knots, shares, errors = [0], [np.ones(len(gram))], [np.diag(left)]
    while len(knots) < _COUNTS[-1]:
        knots.append(int(np.where(np.isin(range(len(gram)), knots), -np.inf, errors[-1] / slack**2).argmax()))
        shares.append(left[knots[-1]] / left[knots[-1], knots[-1]])
        left = left - np.outer(shares[-1], left[knots[-1]])
        errors.append(np.diag(left))
    return knots, np.transpose(shares), np.sqrt(np.maximum(errors, 0)).T


def _corrected(
    problem: Problem, knots: list[Problem], target: int, level: Level, rows: list[PoissonRows]
) -> list[PoissonRows]:
    """A condensed rule has the fine rule's gradient only at the problem's shapes. This gives it that at every knot."""
    fine, condensed, focus = (
        problem.rule(target, Level(level.fineness)),
        problem.rule(target, level),
        np.array(level.focus),
    )
    exact, rough = (x.widths * fetched(rates_and_totals, problem.link, *x[1:], focus)[1] for x in (fine, condensed))
    count, extra = (
        np.flatnonzero(condensed.widths).max() + 1,
        np.array(level.correction or [0.0] * (focus.size + 1))[:-1],
    )

    def corrected(shaped: Problem, own: PoissonRows) -> PoissonRows:
        at_fine = shaped.shared(
            f"at {exact.size}", target, partial(shaped.features, target, cast(Instants, fine.grid), exact.size)
        )
        missing = np.asarray(at_fine) @ np.asarray(exact) + extra - own.features[:, -count:] @ np.asarray(rough)[:count]
        return own._replace(totals=own.totals + missing)

    return [*map(corrected, knots, rows)]


def level_at(problem: Problem, target: int, focus: np.ndarray, correction: np.ndarray | None = None) -> Level:
    """Of a quadrature that is condensed around these coefficients, if the target needs one."""
    if not problem.condenses(target):
        return COARSE
    return Level(FIRST_FINENESS, tuple(focus.tolist()), None if correction is None else tuple(correction.tolist()))
