"""From a user's events and `model` argument to the problem that a method works on."""

import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from bayes_hawkes._memory import require_memory
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.inspection import inspected, on_clock
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.devices import smallest
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import FIRST_FINENESS
from bayes_hawkes.model.baselines.unwatched import allowing_for_unwatched
from bayes_hawkes.model.hawkes import Hawkes, is_auto
from bayes_hawkes.preparation.doublets import without_doublets
from bayes_hawkes.preparation.true_times import hides_order, is_felt, simultaneous, with_true_times
from bayes_hawkes.selection.choice import choose_model
from bayes_hawkes.selection.given import given_parts, with_given

_DRAWN = " The true times within each tick were drawn once, and plugged in."
_MANY_NODES, _FEW_EVENTS = 200, 10  # together, they suggest the wrong column
_MANY_NEURONS, _MUCH_WORK = 32, 4e6  # the second is nodes times events
_BRIEF = 0.004  # of a node's mean interval, and so the share of a Poisson process's intervals that are shorter


def placeholder(model: Hawkes | str | None) -> Hawkes | None:
    """A model to check the other arguments against, before the time is spent on choosing one."""
    if not is_auto(model):
        return cast(Hawkes | None, model)
    given = given_parts(model)
    slow = given.nuisance or (None if given.pools is None else Hawkes.kernel)
    return replace(given, kernel=Hawkes.kernel, nuisance=slow)


def prepared(
    events: Events,
    checked: Problem,
    model: Hawkes | str | None,
    workers: Workers,
    known: tuple[Hawkes, tuple[str, ...]] | None = None,
) -> tuple[Problem, tuple[str, ...], list[str]]:
    """The problem, the choices that made it and any doubts.

    `checked` is the problem on the model's `placeholder`. What "auto" chooses, and why, may be `known` already.
    """
    _check_size(checked, workers)
    if _is_long_for_spikes(checked, model):
        message = (
            f"These look like spike trains, and a joint model of {events.n_nodes:,} neurons can take many minutes or "
            "hours. For synapses, pairwise(events) takes seconds to minutes, and its to_model() leads to a small joint "
            "model."
        )
        warnings.warn(message, stacklevel=3)
    choices: tuple[str, ...] = ()
    doubts, chosen, auto = list[str](), checked.model, is_auto(model)
    timeline = checked.timeline if events.resolution is None else Timeline(events)
    found, ticks = inspected(timeline, marks=auto or chosen.marks is not None or chosen.baseline.follows_events)
    stated = events.resolution is not None and all(each.kind != "clock" for each in events._findings)
    rounded = on_clock(found, ticks) if ticks @ found.counts else found
    if auto and known is not None:
        chosen, choices = with_given(known[0], given_parts(model)), known[1]
    elif auto:
        spread = rounded.dithered(rounded.resolution) if rounded.resolution else rounded
        chosen, choices = choose_model(spread, workers, model, 0.0 if stated else ticks[found.counts > 0].min())
    chosen = allowing_for_unwatched(chosen, found)
    if rounded.resolution is not None and (stated or hides_order(rounded, chosen)):
        found, doubts = with_true_times(on_clock(found, ticks, _DRAWN), chosen, workers)
    elif rounded.resolution is not None and is_felt(rounded, chosen):
        found = rounded.dithered(rounded.resolution)
    elif rounded.resolution is not None and (ties := simultaneous(rounded)):
        tick = events._clock.lag(rounded.resolution, 3)
        doubts.append(
            f"{ties:,} events have exactly the time of another, far more than a tick of {tick} "
            "explains. They have no order, so no edge rests on them. If they are one event under two names, as when "
            "a sorter counts a spike twice, remove one of each. If one causes the other, record with a finer clock."
        )
    if not auto and chosen.kernel.n_basis == 1 and chosen.kernel.unknowns(timeline) and not stated:
        found = without_doublets(found, chosen, workers)
    unchanged = found is checked.events and chosen is checked.model
    return checked if unchanged else Problem(found, chosen), choices, doubts


def _is_long_for_spikes(problem: Problem, model: Hawkes | str | None) -> bool:
    """Under the preset; or under "auto", if nodes are refractory or have the rates of neurons in seconds."""
    events = problem.events
    if events.n_nodes < _MANY_NEURONS or len(events) * events.n_nodes < _MUCH_WORK:
        return False
    if not is_auto(model):
        return problem.link.multiplicative and any(term.always_on and term.pools is None for term in problem.terms)
    gaps = [
        np.diff(events.elapsed[own]) * rate for own, rate in zip(problem.timeline.places, problem.rates, strict=True)
    ]
    refractory = (np.abs(np.concatenate(gaps)) < _BRIEF).mean() < _BRIEF / 3
    return bool(refractory or 1 <= np.median(problem.rates) <= 100)


def _check_size(problem: Problem, workers: Workers) -> None:
    events, columns = problem.events, problem.columns
    if events.n_nodes >= _MANY_NODES and len(events) < _FEW_EVENTS * events.n_nodes:
        message = (
            f"There are {events.n_nodes:,} nodes with {len(events) / events.n_nodes:.1f} events each. That is too few "
            "to find edges, and will take long. Check that the column of nodes is the right one, or merge nodes."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    if workers.client is None:  # one target's features and a copy, which is the least that any method holds
        # Targets share a quadrature. Whether the ReLU needs one is known only once the shapes are.
        may_be_exact = problem.link.is_identity or problem.link.has_corner or problem.model.kernel.stepwise
        rule = 0 if may_be_exact else problem.fine_size(FIRST_FINENESS) * columns.size
        size = (2 * problem.target_size + rule) * (8 if workers.precision == "float64" else 4)
        job = f"The {columns.size:,} features of the busiest node's {problem.counts.max():,} events"
        job += " and of the quadrature" * bool(rule)
        remedy = "Use fewer nodes or basis functions, a part of the record, or precision='float32'."
        require_memory(size, job, remedy, smallest(workers.devices))
