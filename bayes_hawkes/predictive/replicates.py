"""One simulation for each of many draws of the parameters."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.predictive.mark_sources import mark_source
from bayes_hawkes.predictive.process import Explosion
from bayes_hawkes.predictive.simulation import draw_events, make_process


def replicates(
    draws: Iterable[tuple[Hawkes, np.ndarray]],
    columns: Columns,
    observed: Events,
    horizon: float | None,
    marks: Callable[..., Any] | None,
    limit: int,
    rng: np.random.Generator,
) -> Iterator[Events | None]:
    """Each draw's future over `horizon`, or without one a rerun of the observed windows. None exploded."""
    if horizon is None:
        frame, begins, ends = observed._subset(slice(0)), observed.starts, observed._ends
    else:
        frame, begins, ends = observed, observed._ends, observed._ends + horizon
    process = None
    for model, coefficients in draws:
        with Workers().context():
            if process is None:
                source = mark_source(marks, model, observed)
                process = make_process(model, columns.unpack(coefficients), observed, source, limit)
            try:
                events = draw_events(process._replace(model=model, coefficients=coefficients), frame, begins, ends, rng)
            except Explosion:
                events = None
        yield events


def central_interval(lowest: np.ndarray, highest: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds over the first axis, rounded outwards, for values known to lie from `lowest` to `highest`."""
    return (
        np.quantile(lowest, (1 - level) / 2, axis=0, method="lower"),
        np.quantile(highest, (1 + level) / 2, axis=0, method="higher"),
    )
