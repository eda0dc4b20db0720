"""Simulated futures of an observed history."""

import html
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.baselines import clock_end
from bayes_hawkes.predictive.inputs import exact_events
from bayes_hawkes.predictive.mark_sources import mark_source
from bayes_hawkes.predictive.replicates import central_interval, replicates
from bayes_hawkes.predictive.what_if import Change
from bayes_hawkes.results import storage
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import each_draw

_EVENT_BYTES = 40
_MOST_EXPLOSIONS = 20  # if these are also most of the futures so far, the forecast is abandoned


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns.

    Attributes:
        names: The nodes.
        horizon: The length of the forecast, in units of time.
        futures: The simulated `Events` after the end of the history, less those that exploded.
        exploded: How many further futures were stopped at `max_events`.
        parameter_uncertainty: False for a fit, whose futures all share one set of parameters.
        warnings: The text of every warning that was issued.
        what_if: In words, any nodes and edges that were left out, and any events that were added.

    Example:
        >>> future = bh.forecast(bh.fit(events, model), events, horizon=10, draws=20).futures[0]
        >>> future.start, future.end
        (400.0, 410.0)
    """

    names: tuple[Any, ...]
    horizon: float
    futures: tuple[Events, ...]
    exploded: int
    parameter_uncertainty: bool
    warnings: tuple[str, ...]
    what_if: str = ""

    def counts(self, *, level: float = 0.95, steps: int = 1, total: bool = False) -> pd.DataFrame:
        """The number of events from the end of the history until some time, summed over any trials.

        An exploded future's counts are unknown: zero for `lower`, and infinite for `median` and `upper`.
        If there is one, `expected` is missing.

        Args:
            level: The least mass of the central interval, which includes its ends.
            steps: The number of equally spaced times up to the horizon.
            total: Sum over the nodes, and leave out the column `node`.

        Returns:
            One row per `node` and time `ahead`, with `expected`, `median`, `lower` and `upper`.

        Example:
            >>> prediction = bh.forecast(bh.fit(events, model), events, horizon=10, draws=20)
            >>> prediction.counts(steps=2, total=True)["ahead"].tolist()
            [5.0, 10.0]
        """
        _checks.fraction("level", level)
        size, steps = 1 if total else len(self.names), _checks.whole("steps", steps, 1)
        require_memory(32.0 * len(self.futures) * size * steps, f"Counts at {steps:,} steps", "Lower steps.")
        ahead = np.linspace(0, self.horizon, steps + 1)[1:]
        tallies = np.zeros((len(self.futures) + self.exploded, size, steps))
        for tally, future in zip(tallies, self.futures, strict=False):
            np.add.at(tally, (future.nodes * (not total), np.searchsorted(ahead[:-1], future.elapsed)), 1)
        lowest = tallies.cumsum(axis=2).reshape(len(tallies), -1)
        highest = np.where(np.arange(len(lowest))[:, None] < len(self.futures), lowest, np.inf)
        lower, upper = central_interval(lowest, highest, level)
        labels = {} if total else {"node": pd.Index(self.names).repeat(steps)}
        summary = {
            "ahead": np.tile(ahead, size),
            "expected": np.nan if self.exploded else lowest.mean(axis=0),
            "median": np.quantile(highest, 0.5, axis=0, method="higher"),
        }
        return pd.DataFrame(labels | summary | {"lower": lower, "upper": upper})

    def save(self, path: str | os.PathLike) -> None:
        """Write it, with all its futures, to one NetCDF file for `load`. A file is replaced whole or not at all.

        Example:
            >>> bh.forecast(bh.fit(events, model), events, horizon=10, draws=20).save("forecast.nc")
        """
        storage.save(self, path)

    def _headlines(self) -> list[str]:
        source = "a posterior" if self.parameter_uncertainty else "a fit, without its parameters' uncertainty"
        count, ahead = len(self.futures) + self.exploded, self.futures[0]._clock.lag(self.horizon, 6)
        return [
            f"Forecast of counts {ahead} ahead, with 95% intervals: {count:,} futures from {source}.",
            *[f"What if: {self.what_if}."] * bool(self.what_if),
            *(f"Warning: {text}" for text in self.warnings),
        ]

    def __repr__(self) -> str:
        table = self.counts().drop(columns="ahead").to_string(index=False, max_rows=20, float_format=_number)
        return "\n".join([*self._headlines(), table])

    def _repr_html_(self) -> str:
        table = self.counts().drop(columns="ahead").to_html(index=False, max_rows=20, float_format=_number)
        return "".join(f"<p>{html.escape(line)}</p>" for line in self._headlines()) + table


def _number(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


def forecast(
    result: Fit | Posterior,
    events: Events,
    horizon: Any,
    *,
    draws: int = 1000,
    seed: int = 0,
    marks: Callable[..., Any] | None = None,
    max_events: int | None = None,
    without_nodes: Any = None,
    without_edges: Any = None,
    with_events: Any = None,
) -> Forecast:
    """Simulate what follows the observed events, with a different posterior draw for each future.

    The last three arguments ask "what if", from the end of the history on. What a nuisance kernel explains stands for
    a hidden drive, and stays as it would have been. The answer is that of an intervention only if the edges are causes.

    Args:
        result: From `sample`. One from `fit` works too, but leaves out the parameters' uncertainty.
        events: The history, whose nodes are matched by name. Each trial is continued from the end of its
            window, which is the last event unless `end=` was given.
        horizon: How far to look ahead, in units of time or as a duration.
        draws: The number of futures.
        seed: The same seed gives the same futures.
        marks: The distribution of future marks, as in `simulate`. By default a model that uses marks
            resamples each node's observed ones, so none exceeds the largest seen.
        max_events: A future with more events is stopped and counted as exploded. The default is 10,000,
            plus the observed events, plus 100 times the number expected at the observed rate.
        without_nodes: The names of nodes that have no more events. Their earlier ones still act.
        without_edges: (source, target) pairs, or rows of `edges()`, that no longer carry any event's effect.
        with_events: `Events`, or a frame or a dict with `time`, `node`, and any `trial` and marks, on the history's
            clock. They act as any others do, even those of a node that is left out, and are not counted.

    Raises:
        RuntimeError: If most futures explode.
        MemoryError: If the futures could not fit in memory.

    Example:
        >>> bh.forecast(bh.fit(events, model), events, horizon=10, draws=100).counts().columns.tolist()
        ['node', 'ahead', 'expected', 'median', 'lower', 'upper']
        >>> pulse = {"time": [401.0, 401.5], "node": "cause"}
        >>> bh.forecast(bh.fit(events, model), events, horizon=10, draws=20, with_events=pulse).what_if
        'with 2 added events'
    """
    events = exact_events(result, events)
    horizon = None if horizon is None else events._length(horizon, "horizon")
    horizon = _checks.positive_number("horizon", horizon, "It is a length of time, in the events' unit.")
    if horizon is None or (events._ends + horizon <= events._ends).any():
        raise ValueError(f"horizon is {horizon}, which does not move the clock. Give a length of time.")
    rng, draws = np.random.default_rng(_checks.whole("seed", seed, 0)), _checks.draws(draws)
    marked = mark_source(marks, result.model, events) is not None
    change = Change.of(result, events, horizon, without_nodes, without_edges, with_events, marked)
    expected = len(events) * horizon / events.durations.mean() + (change.frame.given.sum() if change else 0)
    job = f"{draws:,} futures of about {expected:.3g} events, over a horizon of {events._clock.lag(horizon, 3)},"
    require_memory(_EVENT_BYTES * expected * (draws + 4), job, "Shorten the horizon, check its unit, or lower draws.")
    if max_events is None:
        max_events = 10_000 + int(len(events) + 100 * expected)
    columns, futures, exploded = result._layout.columns, [], 0
    for future in replicates(each_draw(result, draws), columns, events, horizon, marks, max_events, rng, change):
        futures += [] if future is None else [future]
        exploded += future is None
        if exploded >= min(_MOST_EXPLOSIONS, draws // 2 + 1) and exploded > len(futures):
            raise RuntimeError(
                f"{exploded} of the first {exploded + len(futures)} futures passed {max_events:,} events: "
                f"the model is probably explosive (spectral radius {result.spectral_radius:.2f}). Shorten "
                "the horizon, or fit a baseline that can drift. If such counts are plausible, raise "
                "max_events."
            )
    doubts = list(_doubts(result, events, change))
    if exploded:
        doubts.append(
            f"{exploded} of {draws} futures passed {max_events:,} events and were stopped. The intervals "
            "allow for them, but the expected counts are unknown. Use the median, shorten the horizon or "
            "raise max_events."
        )
    for text in doubts:
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    uncertain = isinstance(result, Posterior)
    return Forecast(
        result.names, horizon, tuple(futures), exploded, uncertain, tuple(doubts), change.words if change else ""
    )


def _doubts(result: Fit | Posterior, events: Events, change: Change | None) -> Iterator[str]:
    if not result.converged:
        yield "The result did not converge, so neither can its forecast be trusted. See its warnings."
    if result.model.link_function.is_identity and result.model.kernel.additive:
        layout, draws = result._layout, [result._coefficients]
        if isinstance(result, Posterior):
            draws = [result._coefficients_at(index) for index in result._spaced(50)]
        # Beside a hidden drive the unchanged network is simulated too, and may explode.
        alone = change is not None and result.model.nuisance is None
        kept = change.edges & change.fires if change and alone else True
        radii = np.array([np.abs(np.linalg.eigvals(kept * layout.effects(each))).max() for each in draws])
        if (radii >= 1).any():
            yield (
                f"The spectral radius is one or more in {(radii >= 1).mean():.0%} of the draws. Their counts "
                "grow without bound and can dominate the expected counts. Use the median, and a short "
                "horizon."
            )
    timeline = Timeline(events)
    now = clock_end(timeline)
    breaks = [term.breaks(now, now + timeline.horizon) for term in result.model.baseline.terms]
    if any(own.size and own.max() <= now + timeline.jitter for own in breaks):
        yield (
            "The baseline is not known past the end of the history, and is held at its last value. The "
            "intervals ignore how it may change. Use baselines.Periodic, or Covariates that cover the "
            "horizon."
        )
