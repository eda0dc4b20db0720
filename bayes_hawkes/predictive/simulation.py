"""Exact simulation of any model."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import as_names
from bayes_hawkes.data.readers.neighbours import read_links
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns, checked_coefficients
from bayes_hawkes.likelihood.evaluate import require_shapes
from bayes_hawkes.model.hawkes import Hawkes, Params, require_concrete
from bayes_hawkes.predictive.branching import branch
from bayes_hawkes.predictive.mark_sources import MarkSource, mark_source
from bayes_hawkes.predictive.process import Process, Scenarios, TrialEvents, laid_out
from bayes_hawkes.predictive.sites import as_one_network, at_their_sites
from bayes_hawkes.predictive.thinning import thin


def simulate(
    model: Hawkes,
    params: Params,
    *,
    end: Any,
    seed: int = 0,
    start: float | None = None,
    trials: int | None = None,
    names: Sequence[Any] | None = None,
    marks: Callable[..., Any] | None = None,
    history: Events | None = None,
    max_events: int | None = None,
    neighbours: Any = None,
) -> Events:
    """Draw events from a model, exactly: by branching under the linear link, otherwise by thinning.

    Args:
        model: A model with every shape given.
        params: Its coefficients.
        end: The end of the window, in the model's unit of time.
        seed: The same seed gives the same events.
        start: The start of the window; zero by default.
        trials: The number of trials, all on the same window.
        names: The nodes' names; 0, 1, ... by default.
        marks: `marks(rng)` draws one event's marks, a number or (mark column,). With two arguments,
            `marks(rng, previous)` also gets the previous event's marks, or None for the first.
        history: Observed events to continue from. Only the new events are returned, on the window
            from the end of the history to `end`.
        max_events: An explosive model is stopped here with an error: by default at 20 million
            events for branching and 2 million for thinning.
        neighbours: As in `Events`, between the trials 0, 1, ..., for a model with `hops`.

    Example:
        >>> model = bh.Hawkes(bh.kernels.Exponential(decay=1.0))
        >>> params = bh.Params(baseline=[0.5, 0.1], weights=[[0.0, 0.0], [0.8, 0.0]])
        >>> bh.simulate(model, params, end=100, names=["cause", "effect"]).names
        ('cause', 'effect')
    """
    require_concrete(model, "Hawkes(kernels.Exponential(1.0))")
    _checks.instance("params", params, Params, "Params(baseline, weights)")
    n_nodes = len(params.baseline)
    if history is not None and not (start is None and trials is None and names is None and neighbours is None):
        raise ValueError("history sets the start, the trials, their links and the names. Leave those arguments out.")
    if history is None:
        frame = _frame(n_nodes, start, end, trials, params._names if names is None else names)
        frame = frame if neighbours is None else frame._with(_links=read_links(neighbours, frame.trial_names))
    else:
        _checks.instance("history", history, Events, "Events(times, nodes)")
        frame, end = history.dithered(history.resolution) if history.resolution else history, history._time(end, "end")
    if frame.n_nodes != n_nodes:
        raise ValueError(f"There are {frame.n_nodes} named nodes, but params has {n_nodes}.")
    begins = frame.starts if history is None else frame.starts + frame.durations
    if not (isinstance(end, numbers.Real) and np.isfinite(float(end)) and (float(end) > begins).all()):
        raise ValueError(f"end={end!r} must be finite and later than the start, {begins.max():g}.")
    rng = np.random.default_rng(_checks.whole("seed", seed, 0))
    with Workers().context():
        process = make_process(model, params.for_nodes(frame.names), frame, mark_source(marks, model), max_events)
        return draw_events(process, frame, begins, np.full(frame.n_trials, float(end)), rng)


def make_process(model: Hawkes, params: Params, frame: Events, marks: MarkSource | None, limit: int | None) -> Process:
    """A checked process for the nodes, clock and history of `frame`."""
    timeline = Timeline(frame)
    model = model.resolved(timeline)
    require_shapes(model.unknowns(timeline))
    n_channels = 1
    if marks is not None:
        example = marks.one(np.random.default_rng(0), 0, None)[None]
        if frame.marks is not None and len(frame) and frame.marks.shape[1] != example.size:
            raise ValueError(
                f"marks returns {example.size} numbers, but the observed events have {frame.marks.shape[1]} "
                "mark columns. Return one number for each."
            )
        n_channels = 1 if model.marks is None else model.marks.evaluate(example).shape[1]
    columns = Columns.of(model, frame.n_nodes, n_channels)
    coefficients = np.asarray(checked_coefficients(model, columns, Params(**params._fields())))
    branches = can_branch(model, marks)
    limit = (20_000_000 if branches else 2_000_000) if limit is None else _checks.whole("max_events", limit, 1)
    return Process(*laid_out(model, columns, coefficients), marks, limit, branches, Scenarios.unchanged(frame.n_nodes))


def can_branch(model: Hawkes, marks: MarkSource | None) -> bool:
    return (
        model.link_function.is_identity
        and all(term.kernel.additive for term in model.terms)
        and not (model.baseline.follows_events or (marks is not None and marks.chained))
    )


def draw_events(
    process: Process, frame: Events, begins: np.ndarray, ends: np.ndarray, rng: np.random.Generator
) -> Events:
    """New events from `begins` to `ends` (trial,), after the events of `frame`.

    Its given events may come at any time, and happen only in the last scenario.
    """
    if process.model.hops:
        return at_their_sites(draw_events(*as_one_network(process, frame), begins[:1], ends[:1], rng), frame)
    runs: list[TrialEvents] = []
    wanted = np.eye(len(process.scenarios.fires), dtype=bool)[-1]
    for trial, (zero, origin) in enumerate(zip(frame.starts, frame._origins, strict=True)):
        own = slice(*np.searchsorted(frame.trials, [trial, trial + 1]))
        marks = None if frame.marks is None else frame.marks[own]
        past = TrialEvents(frame.elapsed[own], frame.nodes[own], marks, ~frame.given[own, None] | wanted)
        begin, end = begins[trial] - zero, ends[trial] - zero
        if process.branches:
            run = branch(process, process.remembered(past, begin, end), trial, origin, begin, end, rng)
        else:
            earlier, later = past.take(past.times <= begin), past.take(past.times > begin)
            given = TrialEvents.join([process.remembered(earlier, begin, end), later])
            run = thin(process, given, trial, origin, begin, end, rng)
        run = run.take(run.happens[:, -1])
        runs.append(run._replace(times=run.times + zero))
        process = process._replace(produced=process.produced + run.times.size, passed=process.passed + end - begin)
    joined = TrialEvents.join(runs)
    width = 0 if joined.marks is None else joined.marks.shape[1]
    drawn = Events._from_codes(
        joined.times,
        joined.nodes,
        np.repeat(np.arange(frame.n_trials), [run.times.size for run in runs]),
        names=frame.names,
        trial_names=frame.trial_names,
        has_trials=frame.has_trials,
        starts=begins,
        ends=ends,
        marks=joined.marks,
        mark_names=frame.mark_names if len(frame.mark_names) == width else [f"mark_{k}" for k in range(width)],
        clock=frame._clock,
    )
    return drawn._with(_began=frame._beginnings) if frame.has_trials and (begins > frame.starts).any() else drawn


def _frame(n_nodes: int, start: float | None, end: float, trials: int | None, names: Any) -> Events:
    """A window with no events in it."""
    if _checks.is_date_or_duration(start) or _checks.is_date_or_duration(end):
        raise ValueError("Without history= the model's unit of time is not known. Give start and end as numbers.")
    names = range(n_nodes) if names is None else as_names(names, "names")
    return Events._from_codes(
        [],
        [],
        [],
        names=list(names),
        trial_names=list(range(1 if trials is None else _checks.whole("trials", trials, 1))),
        has_trials=trials is not None,
        starts=start or 0.0,
        ends=end,
    )
