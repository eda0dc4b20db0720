"""The log-likelihood, intensity and compensator for given parameters."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Point, bucket, dot, is_traced
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.tracing import outside_traces
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import checked_coefficients
from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.features import Filters, feature_columns
from bayes_hawkes.likelihood.integration import compensators, predictors
from bayes_hawkes.likelihood.network import Likelihood, permitted
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.likelihood.reshaping import Prepared, for_planning, require_shapes
from bayes_hawkes.likelihood.segments import for_each_target, segments_of
from bayes_hawkes.model.hawkes import Hawkes, Params


def log_likelihood(events: Events, model: Hawkes, params: Params) -> Any:
    """Σ log intensity at the events, minus the integrated intensity, over all nodes and trials.

    Computed in float64. Without a closed form the integral is adaptive, and warns if it stays rough. With traced
    parameters or shapes it is `Likelihood(events, model)(params)`, which to call many times is best prepared once.

    Args:
        events: The observed events.
        model: A model with every shape given, such as a result's `model`.
        params: Its coefficients.

    Returns:
        A float, in nats.

    Example:
        >>> events = bh.Events([1.0, 2.0], start=0, end=4)
        >>> model = bh.Hawkes(bh.kernels.Exponential(1.0))
        >>> round(bh.log_likelihood(events, model, bh.Params([0.5], [[0.0]])), 4)
        -3.3863
    """
    if is_traced(params, model):
        return Likelihood(events, model, blocks=1)(params)
    problem, coefficients = prepare(events, model, params)
    if problem.exact:
        return float(sum(Workers().map(_exact, problem, coefficients)))
    total = integrated(problem, coefficients, problem.timeline.ends()).sum()
    return float(sum(Workers().map(_event_term, problem, coefficients)) - total)


def intensity(events: Events, model: Hawkes, params: Params, times: Any = None, *, trial: Any = None) -> np.ndarray:
    """Every node's rate given the strictly earlier events, in events per unit of time.

    Args:
        events: The history.
        model: A model with every shape given.
        params: Its coefficients.
        times: (time,) on the events' clock, within the window and in any order; None takes the events'.
        trial: The trial's name, or a name for each time; needed if there are several trials.

    Returns:
        An array (time, node). With traced parameters or shapes it is at JAX's current precision, and NaN if the model
        rules their values out.

    Example:
        >>> events = bh.Events([1.0], start=0, end=4)
        >>> model = bh.Hawkes(bh.kernels.Exponential(1.0))
        >>> bh.intensity(events, model, bh.Params([0.5], [[0.5]]), [1.0, 2.0]).round(3).tolist()
        [[0.5], [0.684]]
    """
    if is_traced(params, model):
        return _traced(_intensities, events, model, params, times, trial)
    problem, coefficients = prepare(events, model, params)
    at, restore = instants_at(problem, times, trial)
    parts = _by_shape(problem, coefficients, partial(predictors, at=at))
    return problem.link.intensity(np.hstack(parts))[restore]


def compensator(events: Events, model: Hawkes, params: Params, times: Any = None, *, trial: Any = None) -> np.ndarray:
    """Every node's intensity integrated from the start of the trial: its expected number of events.

    The arguments are those of `intensity`. Under a trace, a non-linear link is integrated by a fixed quadrature.

    Returns:
        An array (time, node).

    Example:
        >>> events = bh.Events([1.0], start=0, end=4)
        >>> model = bh.Hawkes(bh.kernels.Exponential(1.0))
        >>> bh.compensator(events, model, bh.Params([0.5], [[0.5]]), [4.0]).round(3).tolist()
        [[2.475]]
    """
    if is_traced(params, model):
        return _traced(_compensators, events, model, params, times, trial)
    problem, coefficients = prepare(events, model, params)
    at, restore = instants_at(problem, times, trial)
    return integrated(problem, coefficients, at)[restore]


def prepare(events: Events, model: Hawkes, params: Params) -> tuple[Problem, np.ndarray]:
    """The problem and the checked coefficients (target, column) of a fully specified model."""
    _checks.instance("params", params, Params, "Params(baseline, weights)")
    problem = outside_traces(partial(Problem, events, model, allow_empty=True))
    require_shapes(problem.model.unknowns(problem.timeline))
    params = params.for_nodes(events.names)
    warn_of_ticks(events)
    return problem, checked_coefficients(problem.model, problem.columns, Params(**jax.device_get(params._fields())))


def _traced(
    plan: Callable[..., Callable], events: Events, model: Hawkes, params: Params, times: Any, trial: Any
) -> Any:
    """`plan(problem, instants, any_shapes)` does the host's part, and gives a function of filters and coefficients."""
    _checks.instance("params", params, Params, "Params(baseline, weights)")
    planned = for_planning(events, model)
    problem = outside_traces(partial(Problem, events, planned, allow_empty=True))
    shapes = Prepared(planned, problem.model, events.names).reshaped(model)
    warn_of_ticks(events)
    at, restore = instants_at(problem, times, trial)
    coefficients = jnp.asarray(problem.columns.pack(params.for_nodes(events.names)))
    values = outside_traces(partial(plan, problem, at, planned is not model))(shapes.filters, coefficients)
    allowed = permitted(problem.columns, shapes, problem.model.candidates(events.n_nodes), coefficients)
    return values.T[restore] + jnp.where(allowed, 0.0, jnp.nan)


def _intensities(problem: Problem, at: Instants, any_shapes: bool) -> Callable[[Filters, Array], Array]:
    recipe = problem.recipe(at, bucket(at.size))

    def rates(filters: Filters, rows: Array) -> Array:
        return filters.link.intensity(dot(rows, feature_columns(filters, problem.stream, recipe)[:, : at.size]))

    return partial(for_each_target, function=rates)


def _compensators(problem: Problem, at: Instants, any_shapes: bool) -> Callable[[Filters, Array], Array]:
    tiles, segments = segments_of(problem, at, any_shapes=any_shapes)
    keys = problem.timeline.keys
    first, last = np.searchsorted(tiles.start.trial, at.trial), np.searchsorted(keys(tiles.start), keys(at))

    def totals(filters: Filters, coefficients: Array) -> Array:
        sums = jnp.cumulative_sum(segments.masses(filters, problem.stream, coefficients), axis=1, include_initial=True)
        return sums[:, last] - sums[:, first]

    return totals


def integrated(problem: Problem, coefficients: np.ndarray, at: Instants) -> np.ndarray:
    """The compensators (instant, target); warns if the quadrature's error is not negligible."""
    values, errors = zip(*_by_shape(problem, coefficients, partial(compensators, at=at)), strict=True)
    error = np.concatenate(errors)
    # A count of n events is uncertain by √n anyway.
    if (error > 0.1 * np.sqrt(problem.counts + 1)).any():
        message = f"The integrated intensity is only good to about {error.max():.2g} events. Use a smoother kernel."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return np.hstack(values)


@jax.jit
def design_log_likelihood(design: Design, coefficients: Point) -> Array:
    return design.log_likelihood(design.predict(coefficients))


def _exact(problem: Problem, target: int, coefficients: np.ndarray) -> float:
    return float(design_log_likelihood(problem.design(target), coefficients))


def _event_term(problem: Problem, target: int, coefficients: np.ndarray) -> float:
    at_events = predictors(problem, target, coefficients[None], problem.timeline.of_node(target))
    return float(problem.link.log_intensity(at_events).sum())


def _by_shape(problem: Problem, coefficients: np.ndarray, task: Any) -> list[Any]:
    """Run `task` once for all targets if they share their features, else once for each."""
    if problem.per_target:
        return Workers().map(task, problem, coefficients[:, None])
    return Workers().run([partial(task, problem, 0, coefficients)])


def instants_at(problem: Problem, times: Any, trial: Any) -> tuple[Instants, Any]:
    """Sorted instants, and the index that restores the caller's order."""
    events = problem.events
    if is_traced(times):
        raise ValueError("times cannot be traced, as they are placed among the events beforehand. Give plain numbers.")
    if times is None:
        if trial is not None:
            raise ValueError("trial= goes with times=. Without times, all events of all trials are used.")
        return problem.timeline.instants, slice(None)
    times = np.atleast_1d(events._time(times, "times"))
    if times.ndim != 1:
        raise ValueError(f"times must be a flat list, got shape {times.shape}.")
    if trial is None and events.n_trials > 1:
        raise ValueError(f"There are {events.n_trials} trials. Say which one the times belong to with trial=.")
    codes = {str(name): code for code, name in enumerate(events.trial_names)}
    names = np.broadcast_to(events.trial_names[0] if trial is None else trial, times.shape).astype(str)
    if missing := set(names.tolist()) - codes.keys():
        raise ValueError(f"There is no trial {min(missing)!r}. Use one of events.trial_names.")
    trials = np.array([codes[name] for name in names], dtype=int)
    elapsed, durations = times - events.starts[trials], events.durations[trials]
    outside = ~((elapsed >= 0) & (elapsed <= durations + problem.timeline.jitter))
    if outside.any():
        raise ValueError(
            f"The time {times[outside][0]:.12g} is outside the window, where the history is unknown. Widen the "
            "window with start= and end=, or use forecast."
        )
    at = Instants(trials, np.minimum(elapsed, durations))
    order = np.argsort(problem.timeline.keys(at), kind="stable")
    return at.take(order), np.argsort(order)
