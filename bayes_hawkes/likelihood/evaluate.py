"""The log-likelihood, intensity and compensator for given parameters."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Point, Values, array_module, in_float64
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import checked_coefficients
from bayes_hawkes.likelihood.design import Design
from bayes_hawkes.likelihood.integration import compensators, predictors
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes, Params


def log_likelihood(events: Events, model: Hawkes, params: Params) -> Any:
    """Σ log intensity at the events, minus the integrated intensity, over all nodes and trials.

    Computed in float64. Without a closed form the integral is adaptive, and warns if it stays rough.
    Under `jax.grad` it runs at JAX's current precision, on the fixed quadrature that `fit` uses.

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
    problem, coefficients = prepare(events, model, params)
    if array_module(coefficients) is not np:
        # Built on other threads, and so outside the caller's trace.
        designs = Workers("float64" if in_float64() else "float32").map(Problem.design, problem)
        return sum(design_log_likelihood(design, point) for design, point in zip(designs, coefficients, strict=True))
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
        An array (time, node).

    Example:
        >>> events = bh.Events([1.0], start=0, end=4)
        >>> model = bh.Hawkes(bh.kernels.Exponential(1.0))
        >>> bh.intensity(events, model, bh.Params([0.5], [[0.5]]), [1.0, 2.0]).round(3).tolist()
        [[0.5], [0.684]]
    """
    problem, coefficients = prepare(events, model, params, concrete=True)
    at, restore = instants_at(problem, times, trial)
    parts = _by_shape(problem, coefficients, partial(predictors, at=at))
    return problem.link.intensity(np.hstack(parts))[restore]


def compensator(events: Events, model: Hawkes, params: Params, times: Any = None, *, trial: Any = None) -> np.ndarray:
    """Every node's intensity integrated from the start of the trial: its expected number of events.

    The arguments are those of `intensity`.

    Returns:
        An array (time, node).

    Example:
        >>> events = bh.Events([1.0], start=0, end=4)
        >>> model = bh.Hawkes(bh.kernels.Exponential(1.0))
        >>> bh.compensator(events, model, bh.Params([0.5], [[0.5]]), [4.0]).round(3).tolist()
        [[2.475]]
    """
    problem, coefficients = prepare(events, model, params, concrete=True)
    at, restore = instants_at(problem, times, trial)
    return integrated(problem, coefficients, at)[restore]


def prepare(events: Events, model: Hawkes, params: Params, *, concrete: bool = False) -> tuple[Problem, Values]:
    """The problem and the checked coefficients (target, column) of a fully specified model."""
    _checks.instance("params", params, Params, "Params(baseline, weights)")
    problem = Problem(events, model, allow_empty=True)
    require_shapes(problem.model.unknowns(problem.timeline))
    params = params.for_nodes(events.names)
    warn_of_ticks(events)
    if concrete or not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        params = Params(**jax.device_get(params._fields()))
    return problem, checked_coefficients(problem.model, problem.columns, params)


def warn_of_ticks(events: Events) -> None:
    if events.resolution is not None:
        message = (
            f"The true times are unknown within each tick of {events.resolution:.3g}, so this is an approximation, at "
            "times drawn at random. It is good if the tick is short beside the kernel."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def require_shapes(unknowns: dict[str, Any]) -> None:
    if unknowns:
        raise ValueError(
            f"The model leaves {' and '.join(unknowns)} as None. Give a value, as in Exponential(decay=1.0), "
            "or use the `model` of a result, which has the learned shapes filled in."
        )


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
    with Workers().context():
        return [task(problem, 0, coefficients)]


def instants_at(problem: Problem, times: Any, trial: Any) -> tuple[Instants, Any]:
    """Sorted instants, and the index that restores the caller's order."""
    events = problem.events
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
