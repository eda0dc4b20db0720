"""From a user's events and `model` argument to the problem that a method works on."""

from typing import NamedTuple

from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.baselines.unwatched import allowing_for_unwatched
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.shapes.auto.choice import choose_model
from bayes_hawkes.shapes.true_times import with_true_times


class Prepared(NamedTuple):
    problem: Problem
    choices: tuple[str, ...]
    doubts: list[str]


def stand_in(model: Hawkes | str | None) -> Hawkes | None:
    """A model to check the other arguments against, before the time is spent on choosing one."""
    if isinstance(model, str) and model != "auto":
        raise ValueError(f"model is {model!r}. Give 'auto', None, or a Hawkes such as presets.spike_trains().")
    return None if isinstance(model, str) else model


def prepared(events: Events, checked: Problem, model: Hawkes | str | None, workers: Workers) -> Prepared:
    """`checked` is the problem on the model's `stand_in`."""
    choices: tuple[str, ...] = ()
    doubts: list[str] = []
    found, chosen = checked.events, checked.model
    if isinstance(model, str):
        found, chosen, choices = choose_model(found, workers)
    chosen = allowing_for_unwatched(chosen, found)
    if events.resolution is not None:
        found, doubts = with_true_times(events, chosen, workers)
        choices += (f"The true times within each tick of {events.resolution:.3g} were drawn once, and plugged in.",)
    return Prepared(
        checked if found is checked.events and chosen is checked.model else Problem(found, chosen), choices, doubts
    )
