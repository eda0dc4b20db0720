"""Learning the shapes that a model leaves as None, by profile likelihood."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from bayes_hawkes._arrays import Array
from bayes_hawkes.likelihood.features import Assembler, Filters
from bayes_hawkes.likelihood.losses import Likelihood
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.workers import Workers
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import Unknown
from bayes_hawkes.penalized.path import follow_path
from bayes_hawkes.penalized.penalties import AdaptiveLasso
from bayes_hawkes.penalized.selection import bic
from bayes_hawkes.penalized.target import Target

Shapes = dict[str, Any]

_SCAN_WORK = 3e8  # rows times columns squared, over the targets that a scan uses


class Learned(NamedTuple):
    problem: Problem  # with every shape filled in
    unknowns: dict[str, Unknown]
    shapes: Shapes
    converged: bool
    at_bound: tuple[str, ...] = ()

    def failures(self) -> list[str]:
        text = f"The search for {' and '.join(self.shapes)} did not converge. Give fixed values, or use precision='float64'."
        return [] if self.converged else [text]

    def doubts(self) -> list[str]:
        return [
            f"The learned {label} is at the end of its range, {self.unknowns[label].lower:.3g} to "
            f"{self.unknowns[label].upper:.3g}, so the data do not settle it. Give a value, or try another kernel."
            for label in self.at_bound
        ]


def learn_shapes(problem: Problem, workers: Workers, *, sparse: bool) -> Learned:
    """Scan all time scales, then climb from the best.

    With `sparse`, the climb uses only the edges that the BIC keeps: the many absent edges of a sparse
    network would otherwise fit noise and pull the shape with them.
    """
    unknowns = problem.model.unknowns(problem.timeline)
    if not unknowns:
        return Learned(problem, {}, {}, True)
    shapes = _scan(problem, workers, unknowns)
    smooth = {label: unknown for label, unknown in unknowns.items() if unknown.smooth}
    current, converged = _filled(problem, shapes), True
    if not smooth:
        return Learned(current, unknowns, shapes, True)
    with workers.bar(None, "Learning " + ", ".join(smooth), "step") as bar:
        for _ in range(2):
            profiles = workers.map(partial(_Profile, sparse=sparse), current)
            targets = [target for target, profile in enumerate(profiles) if profile.blocks.any()]
            if not targets:
                break
            start = {label: shapes[label] for label in smooth}
            total = partial(_total, current, workers, profiles, targets, bar.update)
            found, converged = _climb(total, start, smooth, sparse)
            shapes, current = shapes | found, _filled(problem, shapes | found)
            # Which edges are kept, and where the quadrature looks, hardly change within a factor of two.
            if (problem.model.link == "linear" and not sparse) or _distance(start, found, smooth) < 0.7:
                break
    at_bound = tuple(label for label in smooth if targets and _on_bound(shapes[label], smooth[label]))
    local = {label: unknown for label, unknown in smooth.items() if unknown.share != "all"}
    if local:
        task = partial(_learn_locally, shapes=shapes, unknowns=local, sparse=sparse)
        found_locally, statuses = zip(*workers.map(task, current), strict=True)
        shapes |= {label: np.array([each[label] for each in found_locally]) for label in local}
        current, converged = (
            problem.with_model(with_shapes(problem.model, shapes)),
            converged and all(statuses),
        )
    return Learned(current, unknowns, shapes, converged, at_bound)


def _filled(problem: Problem, shapes: Shapes) -> Problem:
    return problem.with_model(with_shapes(problem.model, shapes, share="all"))


def _scan(problem: Problem, workers: Workers, unknowns: dict[str, Unknown]) -> Shapes:
    """The best start, one shape at a time. Shapes without a gradient get two finer grids."""
    heard = np.flatnonzero(problem.events.counts)
    # Ranked by their events alone, so that the order of the nodes does not matter.
    first = np.full(problem.events.n_nodes, np.inf)
    np.minimum.at(first, problem.events.nodes, np.arange(len(problem.events)))
    ranked = heard[np.lexsort((first[heard], -problem.events.counts[heard]))]
    affordable = max(12, int(_SCAN_WORK / (max(problem.sizes) * problem.columns.size**2)))
    targets = ranked[:: -(-ranked.size // affordable)].tolist()
    shapes = {label: unknown.starts[len(unknown.starts) // 2] for label, unknown in unknowns.items()}

    def best(label: str, values: Any) -> Any:
        losses = []
        for value in values:
            losses.append(
                sum(workers.map(_pilot_loss, _filled(problem, shapes | {label: value}), targets=targets))
            )
            bar.update()
        return values[int(np.nanargmin(losses))]

    searched = [label for label, unknown in unknowns.items() if len(unknown.starts) > 1]
    with workers.bar(None, "Searching time scales", "scale") as bar:
        for label in searched * min(len(searched), 2):
            shapes[label] = best(label, unknowns[label].starts)
        for label, ratio in itertools.product(searched, (1.41, 1.09)):
            if not unknowns[label].smooth:
                shapes[label] = best(label, shapes[label] * ratio ** np.arange(-3, 4))
    return {label: _plain(value) for label, value in shapes.items()}


def _pilot_loss(problem: Problem, target: int) -> float:
    return float(Target.of(problem, target).pilot(within=0.2).loss)


class _Profile:
    """The edges that a target's profile likelihood uses, and its latest coefficients."""

    def __init__(self, problem: Problem, index: int, sparse: bool) -> None:
        target = Target.of(problem, index)
        self.sparse, self.blocks = sparse, problem.columns.blocks(target.scales.free)[:, :1]
        self.point: np.ndarray | None = None
        if sparse:
            self.point = follow_path(target, AdaptiveLasso(), bic, rough=True)[0].coefficients
            self.blocks = problem.columns.blocks(self.point).any(axis=1, keepdims=True)


def _total(
    problem: Problem,
    workers: Workers,
    profiles: list[_Profile],
    targets: list[int],
    tick: Callable,
    shapes: Shapes,
) -> tuple[float, Shapes]:
    losses, gradients, points = zip(
        *workers.map(partial(_evaluate, shapes=shapes), problem, profiles, targets=targets), strict=True
    )
    for target, point in zip(targets, points, strict=True):
        profiles[target].point = point
    tick()
    return sum(losses), {label: sum(gradient[label] for gradient in gradients) for label in shapes}


def _evaluate(
    problem: Problem, index: int, profile: _Profile, shapes: Shapes
) -> tuple[float, Shapes, np.ndarray]:
    """The profile loss, its gradient and the coefficients. These are optimal, so their change drops out."""
    blueprint = problem.remember(("blueprint", index), lambda: jax.device_put(problem.blueprint(index)))
    totals = problem.remember("totals recipe", lambda: jax.device_put(problem.totals_recipe))
    filters, data = with_shapes(problem.filters, shapes), (problem.device_stream(), totals, blueprint)
    target = Target.from_design(problem, index, problem.assembler(filters, *data)).restricted(profile.blocks)
    solution = target.solve(profile.point, within=1e-3 if profile.sparse else 1e-5)
    gradient = _shape_gradient(
        problem.assembler, problem.filters, shapes, data, target.scales.rest, solution.coefficients
    )
    return float(solution.loss), jax.device_get(gradient), solution.coefficients


@partial(jax.jit, static_argnames="assembler")
def _shape_gradient(
    assembler: Assembler, filters: Filters, shapes: Shapes, data: tuple, rest: Array, point: Array
) -> Shapes:
    return jax.grad(
        lambda shapes: Likelihood(assembler(with_shapes(filters, shapes), *data), rest).value(point)
    )(shapes)


def _learn_locally(
    problem: Problem, index: int, shapes: Shapes, unknowns: dict[str, Unknown], sparse: bool
) -> tuple[Shapes, bool]:
    """One target's own shapes, from the shared ones. An absent edge keeps the shared value."""
    profile, sources = _Profile(problem, index, sparse), (problem.events.n_nodes, 1)
    start = {k: np.tile(shapes[k], sources) if u.share == "edge" else shapes[k] for k, u in unknowns.items()}
    own = problem.remember("per edge", lambda: problem.with_model(with_shapes(problem.model, start)))

    def loss(shapes: Shapes) -> tuple[float, Shapes]:
        value, gradient, profile.point = _evaluate(own, index, profile, shapes)
        return value, gradient

    found, converged = _climb(loss, start, unknowns, sparse)
    return {
        k: np.reshape(value, np.shape(start[k])[: unknowns[k].share == "edge"] + np.shape(shapes[k]))
        for k, value in found.items()
    }, converged


def _climb(
    loss: Callable[[Shapes], tuple[float, Shapes]], start: Shapes, unknowns: dict[str, Unknown], rough: bool
) -> tuple[Shapes, bool]:
    """L-BFGS within the bounds, on the log scale for positive shapes."""
    sizes = [np.size(start[label]) for label in unknowns]
    logged = np.repeat([unknown.positive for unknown in unknowns.values()], sizes)

    def flatten(values: Any) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(np.ravel(v), n) for v, n in zip(values, sizes, strict=True)]
        ).astype(float)

    def inward(values: Any) -> np.ndarray:
        flat = flatten(values)
        return np.where(logged, np.log(np.where(logged, flat, 1.0)), flat)

    def outward(position: np.ndarray) -> Shapes:
        parts = np.split(np.where(logged, np.exp(position * logged), position), np.cumsum(sizes)[:-1])
        return {k: _plain(part.reshape(np.shape(start[k]))) for k, part in zip(unknowns, parts, strict=True)}

    history: list[float] = []

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(outward(position))
        return value, flatten(gradient[label] for label in unknowns) * np.exp(position * logged)

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 1 and history[-2] - history[-1] < (0.02 if rough else 1e-9):
            raise StopIteration

    lower, upper = (inward(getattr(u, side) for u in unknowns.values()) for side in ("lower", "upper"))
    result = scipy.optimize.minimize(
        objective,
        inward(start[label] for label in unknowns),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        callback=stop_when_flat,
        options={"ftol": 0.0, "gtol": 0.05 if rough else 1e-4, "maxiter": 300, "maxls": 8},
    )
    # Converged if a quasi-Newton step from here promises under a tenth of a nat.
    slope = np.where(
        np.clip(result.x - 1e-6 * np.sign(result.jac), lower, upper) == result.x, 0.0, result.jac
    )
    return outward(result.x), bool(slope @ result.hess_inv.matvec(slope) / 2 < 0.1)


def _plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=float)


def _distance(first: Shapes, second: Shapes, unknowns: dict[str, Unknown]) -> float:
    return max(
        (np.abs(np.log(first[k] / second[k])).max() for k, u in unknowns.items() if u.positive), default=0.0
    )


def _on_bound(value: Any, unknown: Unknown) -> bool:
    return bool(
        np.isclose(np.reshape(value, (-1, 1)), [unknown.lower, unknown.upper], rtol=1e-3, atol=0).any()
    )
