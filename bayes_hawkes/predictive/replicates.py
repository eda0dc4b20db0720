"""One simulation for each of many draws of the parameters."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import around
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.predictive.mark_sources import mark_source
from bayes_hawkes.predictive.process import Explosion, laid_out
from bayes_hawkes.predictive.simulation import draw_events, make_process
from bayes_hawkes.predictive.what_if import Change


def replicates(
    draws: Iterable[tuple[Hawkes, np.ndarray]],
    columns: Columns,
    observed: Events,
    horizon: float | None,
    marks: Callable[..., Any] | None,
    limit: int,
    rng: np.random.Generator,
    change: Change | None = None,
    pace: float | None = None,
) -> Iterator[Events | None]:
    """Each draw's future over `horizon`, or without one a rerun of the observed windows. None exploded."""
    if horizon is None:
        # Given events are kept as they are, and act on the simulated ones. Nothing is simulated before it was watched.
        edges, firsts = Timeline(observed).edges(None), observed.durations.copy()
        np.minimum.at(firsts, *edges)
        frame, begins, ends = observed._subset(observed.given), observed.starts + firsts, observed._ends
    else:
        frame, begins, ends = observed if change is None else change.frame, observed._ends, observed._ends + horizon
    process = None
    for model, coefficients in draws:
        with Workers().context():
            if process is None:
                source = mark_source(marks, model, observed)
                process = make_process(model, columns.unpack(coefficients), observed, source, limit)._replace(pace=pace)
                process = process if change is None else change.applied(process)
            model, baseline, channels = laid_out(model._with(baseline=process.model.baseline), columns, coefficients)
            process = process._replace(model=model, baseline=baseline, channels=channels)
            try:
                events = draw_events(process, frame, begins, ends, rng)
            except Explosion:
                events = None
        yield events if events is None or horizon is not None else _as_recorded(events, frame)


def _as_recorded(simulated: Events, given: Events) -> Events:
    """What the recording's spans and clock would have shown of these events, with the given ones."""
    if not len(given) and given._spans is None and given.resolution is None:
        return simulated
    elapsed = simulated.times - given.starts[simulated.trials]
    seen = np.ones(len(simulated), bool)
    if given._spans is not None:
        seen = ~np.isnan(around(given._spans, simulated.nodes, simulated.trials, elapsed)[0])
    elapsed = elapsed // given.resolution * given.resolution if given.resolution else elapsed
    new = vars(simulated) | {"elapsed": elapsed, "times": given.starts[simulated.trials] + elapsed}
    fields = [
        "times",
        "elapsed",
        "nodes",
        "trials",
        "given",
        *["marks"] * (simulated.marks is not None and given.marks is not None),
    ]
    joined = {name: np.concatenate([vars(given)[name], new[name][seen]]) for name in fields}
    return given._with(**{"marks": None, "mark_names": given.mark_names if "marks" in fields else ()} | joined)


def central_interval(lowest: np.ndarray, highest: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds over the first axis, rounded outwards, for values known to lie from `lowest` to `highest`."""
    return (
        np.quantile(lowest, (1 - level) / 2, axis=0, method="lower"),
        np.quantile(highest, (1 + level) / 2, axis=0, method="higher"),
    )
