"""A result's rates at any times, and what explains them.

The baseline's part is the rate with no earlier events, link(b). The rest, link(b + Σ x) - link(b), is shared among
the inputs x in proportion to them. These are Aumann-Shapley values: they add up, keep their signs and depend on no
order, and under the linear link they are the inputs themselves.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.evaluate import instants_at
from bayes_hawkes.likelihood.integration import predictors
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.model.links import Link
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import draw_count
from bayes_hawkes.results.stand_ins import with_stand_ins

_BATCH = 2**21  # values of all parts and draws that are held at once
_ROW_BYTES = 100
_POINTS = 2**18  # of a quadrature over all bins


def fitted_intensity(
    result: Fit | Posterior,
    events: Events,
    times: Any,
    *,
    trial: Any = None,
    level: float = 0.95,
    draws: int = 200,
    by: str | None = None,
) -> pd.DataFrame:
    """Every node's rate given the strictly earlier events, in events per unit of time.

    Args:
        result: From `fit` or `sample`.
        events: The history, fitted or new. Nodes are matched by name.
        times: (time,) on the events' clock, within the window and in any order.
        trial: The trial's name, or a name for each time; needed if there are several trials.
        level: The mass of a posterior's pointwise band.
        draws: The most draws of a posterior to use.
        by: "source" splits each rate into parts that add up to it. The baseline's is the rate with no earlier events.
            Under a non-linear link the others share the rest in proportion to their inputs, and may be negative.

    Returns:
        One row per `time` and `node`, with the mean `value`, and for a posterior `lower` and `upper`. With `by`, one
        for each `part` too: "baseline"; "unwatched sources", if a level stands in for any; "shared drive", if there
        is a nuisance kernel; "own past"; and "source" for each other node. The last two name their `source`, whose
        events at all sites count together.

    Example:
        >>> bh.fitted_intensity(bh.fit(events, model), events, [10.0, 20.0]).shape
        (4, 3)
        >>> parts = bh.fitted_intensity(bh.fit(events, model), events, 10.0, by="source")
        >>> parts.query("node == 'effect'")["part"].tolist()
        ['baseline', 'source', 'own past']
    """
    if by is not None:
        _checks.one_of("by", by, ("source",))
    rates, tails = Rates.of(result, events, draws), _checks.tails(level)
    times, names = np.atleast_1d(rates.problem.events._time(times, "times")), pd.Index(result.names)
    at, restore = instants_at(rates.problem, times, trial)
    size = 1 if by is None else len(rates.inputs())
    require_memory(_ROW_BYTES * times.size * names.size * size, f"Rates at {times.size:,} times", "Ask for fewer.")

    def summary(problem: Problem, target: int) -> np.ndarray:
        found = np.empty((3, at.size, size))
        for rows, values in [(slice(None), rates.whole(target, at))] if by is None else rates.parts(target, at):
            found[:, rows] = values.mean(axis=2), *np.quantile(values, tails, axis=2)
        return found[:, restore]

    value, lower, upper = np.stack(Workers().map(summary, rates.problem), axis=2).reshape(3, -1)
    table = pd.DataFrame({"time": times.repeat(names.size * size), "node": np.tile(names.repeat(size), times.size)})
    if by is not None:
        labels = pd.concat(map(rates.labels, range(names.size)))
        table = table.join(labels.iloc[np.tile(np.arange(len(labels)), times.size)].reset_index(drop=True))
    table = table.assign(value=value)
    return table.assign(lower=lower, upper=upper) if isinstance(result, Posterior) else table


class Rates(NamedTuple):
    """Some draws of a result, applied to some events."""

    result: Any
    problem: Problem
    draws: Int[np.ndarray, " draw"]
    shaped: list[tuple[Problem, np.ndarray]]  # each problem that some draws go with, and their places

    @classmethod
    def of(cls, result: Fit | Posterior, events: Events, draws: int) -> "Rates":
        events = checked_events(result, events)
        warn_of_ticks(events)
        result = with_stand_ins(result, events)
        problem, total = Problem(events, result.model, allow_empty=True), draw_count(result)
        count = min(_checks.whole("draws", draws, 1), total)
        spaced = np.arange(count) * total // count
        groups = result._shape_groups(spaced)
        shaped = [(problem if len(groups) == 1 else problem.with_model(model), rows) for model, rows in groups]
        return cls(result, problem, spaced, shaped)

    def inputs(self) -> list[tuple[str, np.ndarray]]:
        """Each part's name and its columns: the baseline first, and the sources last."""
        columns = self.problem.columns
        index, own = np.arange(columns.size), columns.n_baseline - self.problem.model.baseline.stand_ins
        always_on = {
            "baseline": index[:own],
            "unwatched sources": index[own : columns.n_baseline],
            "shared drive": index[columns.n_baseline : columns.n_always_on],
        }
        sources = [("source", each.ravel()) for each in columns.by_edge(index)]
        return [(name, each) for name, each in always_on.items() if each.size] + sources

    def labels(self, target: int) -> pd.DataFrame:
        """The `part` and `source` of each input."""
        parts, names = [name for name, _ in self.inputs()], self.result.names
        parts[target - len(names)] = "own past"
        sources = pd.Series([None] * (len(parts) - len(names)) + list(names), dtype=object)
        return pd.DataFrame({"part": parts, "source": sources})

    def whole(self, target: int, at: Instants) -> Float[np.ndarray, "instant 1 draw"]:
        points = self.result._draws(target)[self.draws].astype(float)
        values = np.hstack([predictors(problem, target, points[rows], at) for problem, rows in self.shaped])
        return self.problem.link.intensity(values)[:, None]

    def parts(self, target: int, at: Instants) -> Iterator[tuple[slice, Float[np.ndarray, "instant part draw"]]]:
        """For some instants at a time."""
        points, inputs = self.result._draws(target)[self.draws].astype(float), self.inputs()
        step = max(_BATCH // (len(inputs) * len(points)), 1)
        for chunks in zip(*(problem.feature_chunks(target, at) for problem, _ in self.shaped), strict=True):
            chunk, features = chunks[0][0], [np.asarray(each).T for _, each in chunks]
            for first in range(chunk.start, chunk.stop, step):
                stop_if_interrupted()
                last = min(first + step, chunk.stop)
                values = np.empty((last - first, len(inputs), len(points)))
                for own, (_, rows) in zip(features, self.shaped, strict=True):
                    near, drawn = own[first - chunk.start : last - chunk.start], points[rows].T
                    values[..., rows] = np.stack([near[:, each] @ drawn[each] for _, each in inputs], axis=1)
                yield slice(first, last), _shares(self.problem.link, values)

    def means(
        self, target: int, cuts: Instants, bin_of: Callable[[Instants], np.ndarray], bins: int
    ) -> tuple[Float[np.ndarray, "bin part"], Float[np.ndarray, " bin"]]:
        """The parts' means over the draws and the watched time in each bin, and that time. NaN is for none.

        Bins change only at the `cuts`, and -1 is no bin. A very long quadrature is sampled.
        """
        problem = self.problem
        panels = problem.watched(target, problem.panels_with(cuts, kinks=problem.has_few_kinks))
        panels = panels.take(bin_of(panels.inner(np.array([0.5]))) >= 0)
        if not panels.width.size:
            raise ValueError("The node was not watched between start and end. Give a span within the events' window.")
        scale = min(kernel.lag_grid(problem.timeline.horizon)[0] for kernel in problem.filters.kernels)
        grid, widths = panels.gauss(3) if 3 * panels.width.size <= _POINTS else panels.sampled(_POINTS, 2 * scale)
        labels, sums = bin_of(grid), np.zeros((bins + 1, len(self.inputs())))
        for rows, values in self.parts(target, grid):
            np.add.at(sums, labels[rows], widths[rows, None] * values.mean(axis=2))
        exposure = np.bincount(labels + 1, widths, bins + 1)[1:]
        exposure = np.where(exposure > 0, exposure, np.nan)
        return sums[:-1] / exposure[:, None], exposure


def _shares(link: Link, inputs: Float[np.ndarray, "instant part draw"]) -> Float[np.ndarray, "instant part draw"]:
    """Each input but the baseline, times the link's mean slope between the baseline and the whole predictor."""
    level, rest = inputs[:, 0], inputs[:, 1:].sum(axis=1)
    resting, rate = link.intensity(level), link.intensity(level + rest)
    tangent = np.where(rate > 0, link.slope(rate), 0.0)  # where the inputs cancel, or the rate hardly moves
    slope = np.divide(rate - resting, rest, out=tangent, where=np.abs(rate - resting) > 1e-8 * resting)
    return np.concatenate([resting[:, None], inputs[:, 1:] * slope[:, None]], axis=1)
