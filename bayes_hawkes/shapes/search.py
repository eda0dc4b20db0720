"""The search for shapes: a scan of all time scales, and then a climb."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes._arrays import plain
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.model.part import Unknown, log_grid
from bayes_hawkes.shapes.climb import climb
from bayes_hawkes.shapes.packing import Shapes
from bayes_hawkes.shapes.profile import Evaluation, profile, profile_loss

_SCAN_WORK = 1.5e8  # rows times columns squared, over the targets that a scan uses
_ENOUGH_EVENTS = 200_000  # in the targets that settle a plugged-in shape; that fixes a decay to about 1%
_RIVAL = 5.0  # nats
_ROUGH = 0.05  # nats: enough for a shape that is then plugged in


class Learned(NamedTuple):
    problem: Problem  # with every shape filled in
    unknowns: dict[str, Unknown]
    shapes: Shapes
    converged: bool
    at_bound: tuple[str, ...] = ()
    reach: float = 0.0  # how far off, on the log scale, the scan found a value of a single shape that is nearly as good

    def failures(self) -> list[str]:
        text = f"The search for {' and '.join(self.shapes)} did not converge. Give values, or use precision='float64'."
        return [] if self.converged else [text]

    def doubts(self) -> list[str]:
        return [
            f"The learned {label} is at the end of its range, {self.unknowns[label].lower:.3g} to "
            f"{self.unknowns[label].upper:.3g}, so the data do not settle it. Give a value, or try another kernel."
            for label in self.at_bound
        ]


def learn_shapes(
    problem: Problem, workers: Workers, *, sparse: bool, support: np.ndarray | None = None, start: Shapes | None = None
) -> Learned:
    """Maximize the profile likelihood: scan all time scales, or take `start`, and climb from there.

    With `sparse`, only the edges that the BIC keeps are used: the many absent edges of a sparse network
    would otherwise fit noise and pull the shape with them. `support` (target, block, basis) fixes them.
    """
    unknowns = problem.model.unknowns(problem.timeline)
    if not unknowns:
        return Learned(problem, {}, {}, True)
    smooth = {label: unknown for label, unknown in unknowns.items() if unknown.smooth}
    shapes = scan_shapes(problem, workers, unknowns, sparse=sparse) if start is None else start
    supports = [None] * problem.events.n_nodes if support is None else support
    within = _ROUGH if sparse else 1e-10 if workers.precision == "float64" else 1e-3
    current, converged, targets = _filled(problem, shapes), True, []
    used = _enough_targets(problem) if sparse else list(range(problem.events.n_nodes))
    for _ in range(3 if smooth else 0):
        profiles = workers.map(partial(profile, sparse=sparse), current, supports, targets=used, label="Finding edges")
        fits = dict(zip(used, profiles, strict=True))
        kept, points = {t: fit.kept for t, fit in fits.items()}, {t: fit.point for t, fit in fits.items()}
        targets = [target for target in used if kept[target].any() or len(problem.terms) > 1]
        if not targets and len(used) < problem.events.n_nodes:  # the edges may be among the others
            used = list(range(problem.events.n_nodes))
            continue
        if not targets:
            break
        total = _summed(partial(profile_loss, within=np.sqrt(within) / 10), current, workers, targets, kept, points)
        with workers.bar(None, "Learning " + ", ".join(smooth), "step") as bar:
            found, converged = climb(partial(total, tick=bar.update), shapes, smooth, within)
        moved, shapes = _distance(found, shapes, smooth), shapes | found
        current = _filled(problem, shapes)
        # Which edges are kept, and where the quadrature looks, hardly change within a factor of two.
        if moved < 0.7 or (problem.exact and not sparse):
            break
    if start is None and (better := _rearranged(problem, workers, unknowns, shapes, sparse)):
        return learn_shapes(problem, workers, sparse=sparse, support=support, start=better)
    at_bound = tuple(label for label in smooth if targets and _on_bound(shapes[label], smooth[label]))
    if local := {label: unknown for label, unknown in smooth.items() if unknown.share != "all"}:
        task = partial(_learn_locally, shapes=shapes, unknowns=local, sparse=sparse, within=max(within, 1e-6))
        own, statuses = zip(*workers.map(task, current, supports, label="Learning each node's shapes"), strict=True)
        shapes = shapes | {label: np.array([each[label] for each in own]) for label in local}
        current, converged = problem.with_model(with_shapes(problem.model, shapes)), converged and all(statuses)
    return Learned(current, unknowns, shapes, converged, at_bound)


def locate_shapes(problem: Problem, workers: Workers, start: Shapes | None = None) -> Learned:
    """Roughly where the shapes fit best, for a sampler to start from.

    One positive number needs no derivative compiled: after the scan, each step goes to the lowest point of a parabola
    through three scores.
    """
    unknowns = problem.model.unknowns(problem.timeline)
    simple = [x.smooth and x.positive and x.share == "all" and np.size(x.starts[0]) == 1 for x in unknowns.values()]
    if simple != [True]:
        return learn_shapes(problem, workers, sparse=True, start=start)
    [(label, unknown)] = unknowns.items()
    centre, bounds = np.log((start or scan_shapes(problem, workers, unknowns))[label]), np.log(unknown[:2])
    for step in (0.7, 0.2)[start is not None :]:
        tried = np.clip(centre, bounds[0] + step, bounds[1] - step) + step * np.array([0, -1, 1])
        middle, lower, upper = scores = [_score(problem, workers, True, {label: np.exp(each)}) for each in tried]
        if np.ptp(scores) > _ROUGH:
            bend = max(lower + upper - 2 * middle, abs(upper - lower) / 2, _ROUGH)
            centre = tried[0] + step * (lower - upper) / (2 * bend)
    shapes = {label: plain(np.exp(np.clip(centre, *bounds)))}
    starts = unknown.starts * (start is None)
    scanned = np.array([np.inf, *(_score(problem, workers, True, {label: each}) for each in starts), np.inf])
    dips = (scanned[1:-1] < scanned[:-2]) & (scanned[1:-1] < scanned[2:])  # a mode may lie well below its nearest score
    distances, rivals = np.abs(np.log(starts) - centre), scanned[1:-1] < min(scores) + _RIVAL * (1 + 3 * dips)
    reach = float(distances[rivals & (distances > 1)].max(initial=0.0))
    return Learned(
        _filled(problem, shapes), unknowns, shapes, True, (label,) * _on_bound(shapes[label], unknown), reach
    )


def scan_shapes(problem: Problem, workers: Workers, unknowns: dict[str, Unknown], *, sparse: bool = True) -> Shapes:
    """The best start, one shape at a time. Shapes without a gradient get two finer grids."""
    shapes, score = _middles(unknowns), partial(_score, problem, workers, sparse)

    def best(label: str, values: Any) -> Any:
        scores = []
        for value in values:
            scores.append(score(shapes | {label: value}))
            bar.update()
        # Where no scale finds anything, the one nearest the middle is taken.
        return values[int(np.nanargmin(scores + 0.01 * np.abs(np.linspace(-1, 1.1, len(values))) * len(values)))]

    searched = [label for label, unknown in unknowns.items() if len(unknown.starts) > 1]
    with workers.bar(None, "Searching time scales", "scale") as bar:
        for label in searched * min(len(searched), 2):
            shapes[label] = best(label, unknowns[label].starts)
        for label, ratio in itertools.product(searched, (1.41, 1.09)):
            if not unknowns[label].smooth:
                shapes[label] = best(label, shapes[label] * ratio ** np.arange(-3, 4))
    shapes = {label: plain(value) for label, value in shapes.items()}
    return _rearranged(problem, workers, unknowns, shapes, sparse) or shapes


def _rearranged(
    problem: Problem, workers: Workers, unknowns: dict[str, Unknown], shapes: Shapes, sparse: bool
) -> Shapes | None:
    """Better shapes, if moving single terms of a sum to quite other scales gives any. A climb cannot do that.

    Each term is tried over the whole range with the others held, so a sum ends no worse than one with a term less.
    """
    sums = [label for label, unknown in unknowns.items() if np.size(unknown.starts[0]) > 1]
    if not sums:
        return None
    score = partial(_score, problem, workers, sparse)
    best, lowest = shapes, score(shapes)
    for label in sums:
        places = np.arange(np.size(shapes[label]))
        for place, value in itertools.product(np.tile(places, 2), log_grid(*unknowns[label][:2], 3.0)):
            tried = best | {label: np.where(places == place, value, best[label])}
            if (found := score(tried)) < lowest - _ROUGH:
                best, lowest = tried, found
    return None if best is shapes else best | {label: np.sort(best[label]) for label in sums}


def _score(problem: Problem, workers: Workers, sparse: bool, shapes: Shapes) -> float:
    """The profile loss of as many targets as a scan can afford."""
    targets = problem.spread_targets(max(12, int(_SCAN_WORK / (max(problem.sizes) * problem.columns.size**2))))

    def total() -> float:
        fits = workers.map(partial(profile, sparse=sparse), _filled(problem, shapes), targets=targets)
        return sum(fit.score for fit in fits)

    key = sparse, *((label, *np.ravel(value).tolist()) for label, value in shapes.items())
    return problem.remember("score", key, total)


def at_first_shapes(problem: Problem) -> Problem:
    """The problem with some value for every unknown shape, which is enough to compile with."""
    return _filled(problem, _middles(problem.model.unknowns(problem.timeline)))


def _middles(unknowns: dict[str, Unknown]) -> Shapes:
    return {label: plain(unknown.starts[len(unknown.starts) // 2]) for label, unknown in unknowns.items()}


def _enough_targets(problem: Problem) -> list[int]:
    return problem.spread_targets(max(12, _ENOUGH_EVENTS * problem.events.n_nodes // len(problem.events)))


def _distance(new: Shapes, old: Shapes, unknowns: dict[str, Unknown]) -> float:
    """The largest change in a positive shape, on the log scale."""
    return max((np.abs(np.log(new[k] / old[k])).max() for k, each in unknowns.items() if each.positive), default=0.0)


def _filled(problem: Problem, shapes: Shapes) -> Problem:
    shapes = {label: plain(value) for label, value in shapes.items()}
    return problem.with_model(with_shapes(problem.model, shapes, share="all"))


def _summed(
    task: Callable[..., Evaluation],
    problem: Problem,
    workers: Workers,
    targets: list[int],
    fixed: Mapping,
    first: Mapping,
) -> Callable[..., tuple[float, Shapes]]:
    """The sum over targets of a loss that hands its state on from one evaluation to the next."""
    states = dict(first)

    def total(shapes: Shapes, tick: Callable[[], Any] = int) -> tuple[float, Shapes]:
        parts = workers.map(partial(task, shapes=shapes), problem, fixed, states, targets=targets)
        for target, part in zip(targets, parts, strict=True):
            states[target] = part.state
        tick()
        return sum(part.loss for part in parts), {k: sum(part.gradient[k] for part in parts) for k in shapes}

    return total


def _learn_locally(
    problem: Problem,
    index: int,
    support: np.ndarray | None,
    shapes: Shapes,
    unknowns: dict[str, Unknown],
    sparse: bool,
    within: float,
) -> tuple[Shapes, bool]:
    """One target's own shapes, from the shared ones. An absent edge keeps the shared value."""
    kept, point, _ = profile(problem, index, support, sparse=sparse)
    sources = {label: (problem.events.n_nodes,) * (unknown.share == "edge") for label, unknown in unknowns.items()}
    start = {label: np.tile(shapes[label], (*sources[label], 1)) for label in unknowns}
    own = problem.remember("own shapes", None, lambda: problem.with_model(with_shapes(problem.model, start)))

    def loss(shapes: Shapes) -> tuple[float, Shapes]:
        nonlocal point
        value, gradient, point = profile_loss(own, index, kept, point, shapes, np.sqrt(within) / 10)
        return value, gradient

    found, converged = climb(loss, start, unknowns, within)
    return {k: np.reshape(value, sources[k] + np.shape(shapes[k])) for k, value in found.items()}, converged


def _on_bound(value: Any, unknown: Unknown) -> bool:
    return bool(np.isclose(np.reshape(value, (-1, 1)), [unknown.lower, unknown.upper], rtol=1e-3, atol=0).any())
