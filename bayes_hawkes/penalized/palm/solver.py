"""Running PALM to convergence: its start, its step sizes and its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayes_hawkes._arrays import Array, plain, stack_alike
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.features import Blueprint
from bayes_hawkes.likelihood.losses import Loss, derivatives
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import NODE_AXES, Unknown
from bayes_hawkes.optimize.proximal import Separable, Term
from bayes_hawkes.optimize.target import Target, tolerance
from bayes_hawkes.penalized.palm.anderson import Memory
from bayes_hawkes.penalized.palm.iteration import (
    LONGEST_RUN,
    Joint,
    Metric,
    Structure,
    TargetObjective,
    Visit,
    iterate,
    sweep,
)
from bayes_hawkes.penalized.palm.settings import PALM
from bayes_hawkes.penalized.task import Estimator, Outcome, Task, prepare_tasks
from bayes_hawkes.shapes.packing import Packing, Shapes
from bayes_hawkes.shapes.search import Learned, learn_shapes, scan_shapes

_TOLERANCE = 1e-4  # standard errors


class Penalized(NamedTuple):
    """Each target's penalty, settled beforehand."""

    terms: Sequence[Term]
    strengths: Sequence[float]


def starting_shapes(problem: Problem, solver: PALM, workers: Workers) -> Learned:
    unknowns = solver.ranges(problem)
    shared = scan_shapes(problem, workers, unknowns) if unknowns else {}
    shapes = {
        label: np.tile(value, (problem.events.n_nodes,) * axes + (1,) * np.ndim(value)) if axes else value
        for label, value in shared.items()
        for axes in [NODE_AXES[unknowns[label].share]]
    }
    return Learned(problem.with_model(with_shapes(problem.model, shapes)), unknowns, shapes, True)


def fit_palm(
    original: Problem, start: Learned, estimator: Estimator, penalized: Penalized | None, solver: PALM, workers: Workers
) -> tuple[Learned, list[Outcome], np.ndarray]:
    """The shapes, the targets' fits, and the objective at the start and after each iteration."""
    tasks = prepare_tasks(_for_quadrature(original, start, estimator, workers), estimator, workers)
    moving = {label: unknown for label, unknown in start.unknowns.items() if unknown.smooth}
    with workers.context(), workers.bar(solver.iterations, "Fitting", "iteration") as bar:
        penalized = penalized or Penalized([task.term for task in tasks], [task.strength for task in tasks])
        run = _Solver(original, start, tasks, penalized, moving if estimator.loss == "likelihood" else {}, solver)
        here, history = run.minimize(bar.update)
        within = run.tolerance
        # What is within the tolerance of zero and pushed there is exactly zero.
        answer = np.where((here.image[0] == 0) & (here.residuals <= within), 0.0, here.pair[0])
        (coefficients, position), (residuals, drift) = run.split(answer), run.split(here.residuals)
        problem, shapes = run.problem_at(position)
        outcomes = []
        for index, (task, row) in enumerate(zip(tasks, coefficients, strict=True)):
            task.target, residual = run.target(problem, index), max(residuals[index].max(), drift.max(initial=0))
            outcome = task.outcome(row, residual, residual <= within)
            outcomes.append(outcome._replace(strength=penalized.strengths[index]))
        if estimator.loss == "likelihood":  # the loss was counted from the fit without edges
            history -= sum(task.outcome(task.target.scales.rest, 0, True).log_likelihood for task in tasks)
    pinned = run.form.packing.unflatten(np.isin(position, run.form.packing.bounds(run.moving)))
    at_bound = tuple(label for label, flags in pinned.items() if flags.any())
    learned = start._replace(problem=problem, shapes=shapes, at_bound=at_bound or start.at_bound)
    return learned, outcomes, history


def _for_quadrature(original: Problem, start: Learned, estimator: Estimator, workers: Workers) -> Problem:
    """An approximate rule stays fixed while the shapes move, so it is made for where they will end."""
    if start.problem.exact or not start.unknowns or estimator.loss != "likelihood":
        return start.problem
    ends = learn_shapes(original, workers, sparse=False, support=estimator.support).shapes
    smooth = {k: np.clip(ends[k], u.lower, u.upper) for k, u in start.unknowns.items() if u.smooth}
    return original.with_model(with_shapes(original.model, start.shapes | smooth))


class _Solver:
    """The host's part: measuring the curvature, and what to do when a step overshoots."""

    def __init__(
        self,
        original: Problem,
        start: Learned,
        tasks: Sequence[Task],
        penalized: Penalized,
        moving: dict[str, Unknown],
        solver: PALM,
    ) -> None:
        self.original, self.start, self.tasks, self.moving, self.solver = original, start, tasks, moving, solver
        problem, packing = start.problem, Packing.of(start.shapes, moving)
        self.form, self.tolerance = Structure(problem.columns, packing), max(_TOLERANCE, tolerance())
        rest, unit, free = (
            np.ravel([getattr(task.target.scales, name) for task in tasks]) for name in ("rest", "unit", "free")
        )
        separable = problem.columns.n_basis == 1 or all(isinstance(term, Separable) for term in penalized.terms)
        if "weights" in solver.box and not separable:  # only then is the clipped proximal step the box's own
            raise ValueError("Bounds on the weights need a penalty on each weight by itself. Use Lasso or Ridge.")
        least, greatest = np.where(free, np.tile(solver.limits(problem), len(tasks)), 0.0)
        self.first = np.append(np.clip(rest, least, greatest), packing.pack(start.shapes))
        lower, upper = packing.bounds(moving)
        self.joint = Joint(
            jax.device_put(stack_alike(list(map(self._member, tasks, penalized.terms, penalized.strengths)))),
            jax.device_put(problem.common()),
            np.append(least, lower),
            np.append(greatest, upper),
            np.append(unit, np.ones(lower.size)),
            np.bool_(problem.link.signed),
            np.float64(solver.momentum),
        )

    def minimize(self, tick: Any) -> tuple[Visit, np.ndarray]:
        pair, caution, span, left = np.stack([self.first] * 2), 1.0, 1, 0
        history: list[float] = []
        while True:
            if left == 0:  # the curvature changes fastest at first
                metric, left, span = self._measure(pair[0]), span, min(2 * span, LONGEST_RUN)
                memory, caution = Memory.empty(self.solver.memory, pair.size), max(caution / 2, 1.0)
            steps = metric._replace(stiffness=caution * metric.stiffness)
            here = jax.device_get(sweep(self.form, self.joint, steps, pair))
            history = history or [here.value]
            most = np.int32(min(left, self.solver.iterations + 1 - len(history)))
            run = iterate(self.form, self.joint, steps, here, memory, most, np.float64(self.tolerance))
            here, memory, values, count, overshot = jax.device_get(run)
            history.extend(values[:count])
            tick(int(count))
            pair, left = here.pair, left - count
            if not here.residuals.max() > self.tolerance or len(history) > self.solver.iterations or caution > 1e9:
                return here, np.array(history, dtype=float)
            if overshot and self.solver.momentum and (pair[0] != pair[1]).any():
                pair = pair[[0, 0]]
            elif overshot:
                memory, caution = Memory.empty(self.solver.memory, pair.size), 2 * caution

    def split(self, vector: Array) -> tuple[np.ndarray, np.ndarray]:
        columns = self.form.columns
        coefficients, position = np.split(np.asarray(vector), [columns.n_nodes * columns.size])
        return coefficients.reshape(columns.n_nodes, -1), position

    def problem_at(self, position: np.ndarray) -> tuple[Problem, Shapes]:
        if not self.moving:
            return self.start.problem, self.start.shapes
        found = self.form.packing.unpack(position.astype(float))
        shapes = self.start.shapes | {label: plain(value) for label, value in found.items()}
        return self.original.with_model(with_shapes(self.original.model, shapes)), shapes

    def target(self, problem: Problem, index: int) -> Target:
        task = self.tasks[index]
        return task.target._replace(
            problem=problem, loss=Target.of(problem, index, task.estimator.loss, task.level).loss
        )

    def _member(self, task: Task, term: Term, strength: float) -> TargetObjective:
        target = task.target
        loss: Loss | Blueprint = target.smoothed()
        if self.moving:
            loss = target.problem.blueprint(target.node, target.scales.rest, task.level, rounded=True)
        return TargetObjective(np.int32(target.node), loss, term, np.float64(strength))

    def _measure(self, point: np.ndarray) -> Metric:
        """Each block's diagonal, and the largest eigenvalue of its Hessian in that scale."""
        coefficients, position = self.split(point)
        problem, diagonals, stiffnesses = self.problem_at(position)[0], [], []
        for index, row in enumerate(coefficients):
            target = self.target(problem, index) if self.moving else self.tasks[index].target
            hessian = np.array(derivatives(target.smoothed(), row)[1], dtype=float)
            # The floor keeps a step within a few units where the data give no curvature.
            diagonals.append(np.diag(hessian) + 1e-2 / target.scales.unit**2)
            scale = target.scales.free / np.sqrt(diagonals[-1])
            stiffnesses.append(diagonals[-1] * max(np.linalg.eigvalsh(hessian * np.outer(scale, scale))[-1], 1))
        tail = np.ones(position.size)
        if self.moving:
            frozen = np.append(1e12 * np.ravel(stiffnesses), tail)
            tail *= self._shape_curvature(point, Metric(frozen, frozen), position.size)
        return Metric(np.append(diagonals, tail), np.append(stiffnesses, tail))

    def _shape_curvature(self, point: np.ndarray, frozen: Metric, size: int) -> float:
        """By power iteration on differences of the gradient; at least enough for steps under one e-fold."""

        def slope(shift: np.ndarray) -> np.ndarray:
            pair = np.stack([point + np.pad(shift, (point.size - size, 0))] * 2)
            return np.array(sweep(self.form, self.joint, frozen, pair).gradient[-size:], dtype=float)

        here, direction = slope(np.zeros(size)), np.ones(size)
        for _ in range(1 if size == 1 else 4):
            direction = (slope(5e-3 * direction / (np.linalg.norm(direction) or 1.0)) - here) / 5e-3
        return max(float(np.linalg.norm(direction)), np.abs(here).max(), 1.0)
