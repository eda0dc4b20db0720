"""Guo, Hu, Xu and Zhang's solvers, which move the coefficients and the shapes in turn."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.losses import Loss, derivatives
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import Part, Unknown
from bayes_hawkes.penalized.anderson import Memory
from bayes_hawkes.penalized.joint import NODE_AXES, Common, OpenLikelihood, Packing
from bayes_hawkes.penalized.palm_kernel import LONGEST_RUN, Form, Joint, Member, Metric, Visit, iterate, sweep
from bayes_hawkes.penalized.shapes import Learned, Shapes, learn_shapes, scan_shapes
from bayes_hawkes.penalized.target import Target, tolerance
from bayes_hawkes.penalized.task import Outcome, Plan, Task, prepare_tasks
from bayes_hawkes.penalized.terms import Term

_TOLERANCE = 1e-4  # standard errors


class PALM(Part):
    """Proximal alternating linearized minimization, for `fit(solver=...)`. By default it is AA-iPALM.

    `solver="aa-ipalm"` is `PALM()`, "ipalm" is `PALM(memory=0)` and "palm" is `PALM(0, 0)`. Steps are
    one over the curvature, which is measured as the fit goes. The objective never rises.

    Args:
        momentum: The inertia, from 0 up to but not including 1.
        memory: How many past steps the Anderson acceleration uses; 0 turns it off.
        iterations: The most to run. A fit that needs more warns.
        bounds: (lower, upper) for learned shapes, by name, as in `{"decay": (0.1, 10)}`. They narrow
            the range that the data can resolve.
        start: Starting values for learned shapes, by name. By default the best of a coarse scan.

    Example:
        >>> fit = bh.fit(events, solver=PALM(bounds={"decay": (0.1, 10.0)}))
        >>> fit.converged, bool(fit.history[-1] < fit.history[0])
        (True, True)
    """

    momentum: float = 0.9
    memory: int = 20
    _: KW_ONLY
    iterations: int = 5000
    bounds: Any = None
    start: Any = None

    def __post_init__(self) -> None:
        self._set(
            momentum=0.0 if self.momentum == 0 else _checks.fraction("momentum, unless 0,", self.momentum),
            memory=_checks.whole("memory", self.memory, 0),
            iterations=_checks.whole("iterations", self.iterations, 1),
        )
        for name, example in (("bounds", "{'decay': (0.1, 10)}"), ("start", "{'decay': 1.0}")):
            if getattr(self, name) is not None:
                _checks.instance(name, getattr(self, name), dict, example)
        for label, pair in (self.bounds or {}).items():
            if np.shape(pair) != (2,) or not pair[0] < pair[1]:
                raise ValueError(f"The bounds of {label} must be two increasing numbers, got {pair!r}.")

    def ranges(self, problem: Problem) -> dict[str, Unknown]:
        """The model's unknown shapes, within the bounds and with the starts that were asked for."""
        unknowns, bounds, starts = problem.model.unknowns(problem.timeline), self.bounds or {}, self.start or {}
        if odd := {*bounds, *starts} - unknowns.keys():
            learned = ", ".join(unknowns) or "no shape"
            raise ValueError(f"The solver names {min(odd)!r}, but the model learns {learned}. Leave it None.")
        return {k: _narrowed(k, unknown, bounds.get(k), starts.get(k)) for k, unknown in unknowns.items()}


SOLVERS = {"palm": PALM(0.0, 0), "ipalm": PALM(memory=0), "aa-ipalm": PALM()}


def _narrowed(label: str, unknown: Unknown, bounds: Any, start: Any) -> Unknown:
    lower, upper = unknown.lower, unknown.upper
    if bounds is not None:
        lower, upper = max(lower, bounds[0]), min(upper, bounds[1])
        if lower >= upper:
            raise ValueError(
                f"The bounds {bounds!r} of {label} lie outside what these events can resolve, "
                f"{unknown.lower:.3g} to {unknown.upper:.3g}. Check the unit of time."
            )
    if start is None:
        starts = np.unique(np.clip(unknown.starts, lower, upper), axis=0)
    else:
        starts = np.array([start], dtype=float)
        if starts.shape[1:] != np.shape(unknown.starts[0]) or not ((lower <= starts) & (starts <= upper)).all():
            raise ValueError(
                f"The start of {label} must have shape {np.shape(unknown.starts[0])} and lie between "
                f"{lower:.3g} and {upper:.3g}, got {start!r}."
            )
    return unknown._replace(lower=lower, upper=upper, starts=tuple(starts))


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
    original: Problem, start: Learned, plan: Plan, penalized: Penalized | None, solver: PALM, workers: Workers
) -> tuple[Learned, list[Outcome], np.ndarray]:
    """The shapes, the targets' fits, and the objective at the start and after each iteration."""
    tasks = prepare_tasks(_for_quadrature(original, start, plan, workers), plan, workers)
    moving = {label: unknown for label, unknown in start.unknowns.items() if unknown.smooth}
    with workers.context(), workers.bar(solver.iterations, "Fitting", "iteration") as bar:
        penalized = penalized or Penalized([task.term for task in tasks], [task.strength for task in tasks])
        run = _Solver(original, start, tasks, penalized, moving if plan.loss == "likelihood" else {}, solver)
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
        if plan.loss == "likelihood":  # the loss was counted from the fit without edges
            history -= sum(task.outcome(task.target.scales.rest, 0, True).log_likelihood for task in tasks)
    pinned = run.form.packing.unflatten(np.isin(position, run.form.packing.bounds(run.moving)))
    at_bound = tuple(label for label, flags in pinned.items() if flags.any())
    learned = start._replace(problem=problem, shapes=shapes, at_bound=at_bound or start.at_bound)
    return learned, outcomes, history


def _for_quadrature(original: Problem, start: Learned, plan: Plan, workers: Workers) -> Problem:
    """An approximate rule stays fixed while the shapes move, so it is made for where they will end."""
    if start.problem.exact or not start.unknowns or plan.loss != "likelihood":
        return start.problem
    ends = learn_shapes(original, workers, sparse=False, support=plan.support).shapes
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
        self.form, self.tolerance = Form(problem.columns, problem.assembler, packing), max(_TOLERANCE, tolerance())
        rest, unit, free = (
            np.ravel([getattr(task.target.scales, name) for task in tasks]) for name in ("rest", "unit", "free")
        )
        self.first = np.append(rest, packing.pack(start.shapes))
        lower, upper = packing.bounds(moving)
        self.joint = Joint(
            _grouped(list(map(self._member, tasks, penalized.terms, penalized.strengths))),
            jax.device_put(Common.of(problem)),
            np.append(np.where(free & problem.link.signed, -np.inf, 0.0), lower),
            np.append(np.where(free, np.inf, 0.0), upper),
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

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = self.form.columns
        coefficients, position = np.split(vector, [columns.n_nodes * columns.size])
        return coefficients.reshape(columns.n_nodes, -1), position

    def problem_at(self, position: np.ndarray) -> tuple[Problem, Shapes]:
        if not self.moving:
            return self.start.problem, self.start.shapes
        found = self.form.packing.unpack(position.astype(float))
        shapes = self.start.shapes | {k: value if value.ndim else float(value) for k, value in found.items()}
        return self.original.with_model(with_shapes(self.original.model, shapes)), shapes

    def target(self, problem: Problem, index: int) -> Target:
        task = self.tasks[index]
        return task.target._replace(problem=problem, loss=Target.of(problem, index, task.plan.loss, task.level).loss)

    def _member(self, task: Task, term: Term, strength: float) -> Member:
        target = task.target
        loss: Loss | OpenLikelihood = target.smoothed()
        if self.moving:
            loss = OpenLikelihood.of(target.problem, target.index, task.level, target.scales.rest)
        return Member(np.int32(target.index), loss, term, np.float64(strength))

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


def _grouped(members: Sequence[Member]) -> tuple[Member, ...]:
    groups: dict[Any, list[Member]] = {}
    for member in members:
        leaves, structure = jax.tree.flatten(member)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(member)
    return jax.device_put(tuple(jax.tree.map(lambda *parts: np.stack(parts), *same) for same in groups.values()))
