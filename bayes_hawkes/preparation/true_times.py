"""Times for the events of a coarse clock, by stochastic EM: a sparse fit and a draw of the true times take turns."""

from dataclasses import replace

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.grids import NOISE
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.ticks import TooCoarse, TrueTimes
from bayes_hawkes.model.baselines import Constant
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.model.kernels import Exponential, Multiscale
from bayes_hawkes.optimize.stepwise import sparse_fit
from bayes_hawkes.shapes.search import learn_shapes

_FINE = 20  # ticks in a kernel's shortest lag, from which the clock is as good as exact
_FEW = 0.01  # of the events
_MOST_ROUNDS = 40
_ROUNDS_PER_TICK = 40  # times the tick over the shortest lag: EM slows as more of the information is missing
_PATIENCE = 4  # rounds in which the fast edges have not grown
_RELEARN = 3  # rounds between searches for the shapes, which cost more than all the rest
_SHORT = 0.2  # ticks for each typical lag, up to which times at random lower a weight by under a tenth
_HIDDEN = 1.5  # ticks for each typical lag, from which half of an exponential's children share their parent's tick


def hides_order(recorded: Events, model: Hawkes) -> bool:
    """Whether many causes share a tick with their effects. If not, times at random within the ticks will do.

    Unless the kernel settles that, the sign is that pairs of events are denser within a tick than further apart.
    """
    timeline, tick = Timeline(recorded), recorded.resolution or 0.0
    if (lag := _shortest_lag(timeline, model)) > _FINE * tick or 0 < lag < tick:
        return lag < tick
    if simultaneous(recorded):
        return False
    far, at = min(3 * _FINE, max(timeline.horizon / tick // 8, 3)), timeline.instants
    tied, near, wide = (timeline.count_before(at.shifted(k * tick)).sum() for k in (0.5, far // 3 + 0.5, far + 0.5))
    tied -= len(recorded) * (len(recorded) + 1) // 2
    chance = (wide - near) / (far - far // 3) / 2
    return bool(tied - chance > max(_FEW * len(recorded) / 2, 3 * np.sqrt(chance)))


def is_felt(recorded: Events, model: Hawkes) -> bool:
    """Whether the grid moves an estimate: the kernel is about as fine, ties are common, or noise breaks them."""
    timeline, tick = Timeline(recorded), recorded.resolution or 0.0
    gaps = np.diff(recorded.elapsed)[np.diff(recorded.trials) == 0]
    ties = gaps[gaps < NOISE * tick]
    common = ties.size > _FEW * len(recorded) and not simultaneous(recorded)
    common |= (ties > timeline.jitter).sum() >= 3
    return bool(common or 0 < _shortest_lag(timeline, model) < _FINE * tick)


def simultaneous(recorded: Events) -> int:
    """The number of ties, if they are common and not the clock's doing, and else zero.

    A clock would put some of the same pairs into neighbouring ticks.
    """
    tick, gaps = recorded.resolution or 0.0, np.diff(recorded.elapsed)[np.diff(recorded.trials) == 0]
    ties, near, further = np.histogram(gaps, tick * np.array([0, NOISE, 1.5, 5.5]))[0]
    sparse = len(recorded) * tick < recorded.durations.sum()
    return int(ties) * bool(
        sparse and ties > _FEW * len(recorded) and near - further / 4 < ties / 20 and near < ties / 4
    )


def _shortest_lag(timeline: Timeline, model: Hawkes) -> float:
    """Zero if it is to be learned."""
    kernel = model.resolved(timeline).kernel
    return 0.0 if kernel.unknowns(timeline) else float(kernel.typical_lags(timeline.events.n_nodes).min())


def with_true_times(recorded: Events, model: Hawkes, workers: Workers) -> tuple[Events, list[str]]:
    """One draw of the true times, and any doubts. They are drawn under the model's linear counterpart."""
    tick, rng, local = recorded.resolution or 0.0, np.random.default_rng(0), Workers(workers.precision, workers.devices)
    times, linear, shapes = TrueTimes.at_random(recorded, rng), _linear(model, tick), None
    sizes, lag = list[float](), recorded._clock.lag
    with local.context(), workers.bar(None, "Drawing true times", "round") as bar:
        for done in range(_MOST_ROUNDS):
            problem = Problem(times.events, linear)
            if done % _RELEARN == 0:
                shared = None if shapes is None or problem.filters.per_target else shapes
                learned = learn_shapes(problem, local, sparse=True, start=shared)
                shapes, shaped = learned.shapes, learned.problem.model
            problem = problem.with_model(shaped)
            # Sparse, since a chance edge would be drawn into the times and come back stronger.
            coefficients = sparse_fit(problem, local)
            lags = _lags(problem, coefficients)
            try:
                times = times.redrawn(problem, coefficients, rng)
            except TooCoarse:
                return times.events, [
                    f"So many events share each tick of {lag(tick)} that their order was left to chance. Weights are "
                    "biased, and edges may be reversed. Use a finer clock, or a shorter record."
                ]
            bar.update()
            sizes.append(_size_of_fast_edges(problem, coefficients, tick))
            settled = done >= _PATIENCE and max(sizes[-_PATIENCE:]) <= 1.01 * max(sizes[:-_PATIENCE])
            if settled or done >= _ROUNDS_PER_TICK * tick / np.nanmin(lags, initial=np.inf):
                break
    if _across_unknown_links(problem, coefficients) and tick > _SHORT * np.nanmin(lags):
        return times.events, [
            f"Edges across sites do not shape the times within a tick of {lag(tick)} while every site may hear every "
            "other, so their weights are too low and some may be reversed. Give the links in neighbours=."
        ]
    np.fill_diagonal(lags, np.nan)  # a self-edge has no direction to lose
    if hidden := int((_HIDDEN * lags < tick).sum()):
        return times.events, [
            f"The tick of {lag(tick)} is too coarse to tell the direction of {hidden} edges, whose typical lags are "
            f"down to {lag(np.nanmin(lags))}: most causes share a tick with their effects. Read them as links of "
            "unknown direction, or record with a finer clock."
        ]
    if not shapes and _HIDDEN * problem.model.kernel.typical_lags(len(lags)).max() < tick:
        return times.events, [
            f"The kernel is finer than the clock, whose tick is {lag(tick)}, so the events can hardly show its edges. "
            "Use a slower kernel, or leave its time scale to be learned."
        ]
    return times.events, []


def _across_unknown_links(problem: Problem, coefficients: np.ndarray) -> bool:
    across = problem.columns.by_edge(coefficients)[:, :, problem.columns.n_channels // 2 :]
    return problem.edges.merges(problem.timeline) and bool(across.any())


def _size_of_fast_edges(problem: Problem, coefficients: np.ndarray, tick: float) -> float:
    """Their sum of squares. It grows as times at random give way to the true order, and reversed edges fade."""
    fast = problem.model.kernel.typical_lags(problem.events.n_nodes) < _FINE * tick
    weights = (problem.columns.by_edge(coefficients).sum(axis=2) * fast).sum(axis=2)
    return float((weights**2 @ problem.events.counts).sum())


def _linear(model: Hawkes, tick: float) -> Hawkes:
    """Slow time scales only set the level within a tick, so of many a few will do."""
    kernel = model.kernel if model.kernel.additive else Exponential()
    if isinstance(kernel, Multiscale):
        lags = kernel.typical_lags(1)[0, 0]
        firsts = np.unique(np.floor(np.log(lags / tick) / np.log(_FINE)), return_index=True)[1]
        kernel = kernel.keeping((lags < _FINE * tick) | np.isin(np.arange(lags.size), firsts))
    baseline = model.baseline if model.baseline.least_value >= 0 else Constant()
    return replace(model, kernel=kernel, baseline=baseline, link="linear", knee=None, min_z=None)


def _lags(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """Each edge's typical lag (target, source), or NaN."""
    weights = problem.columns.by_edge(coefficients).sum(axis=2)
    with np.errstate(invalid="ignore"):
        logs = (weights * np.log(problem.model.kernel.typical_lags(len(weights)))).sum(axis=2)
        return np.exp(logs / weights.sum(axis=2))
