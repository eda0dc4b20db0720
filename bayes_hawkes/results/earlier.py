"""An earlier result as the start of a new one, for a recording that has grown."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labelled import positions
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model import baselines
from bayes_hawkes.model.hawkes import Hawkes, shape_of
from bayes_hawkes.results.advice import KEPT, is_like_auto
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.matching import check_unit
from bayes_hawkes.shapes.packing import Shapes


class Earlier(NamedTuple):
    shapes: Shapes | None  # one value of each for all nodes, if it has all that are now unknown
    points: Float[np.ndarray, "target point column"]


def chosen_earlier(start: Result | None, events: Events) -> tuple[Hawkes, tuple[str, ...]] | None:
    """What "auto" chose for it and why, with any drift or levels spread over the new window and trials."""
    if start is None:
        return None
    order, model = _order(start, events), start.model
    terms = [term._with(**dict.fromkeys({"span", "trials"} & term._fields().keys())) for term in model.baseline.terms]
    pools = None if model.pools is None else model.pools[:, order]
    model = replace(model, baseline=baselines.Sum(terms) if terms[1:] else terms[0], pools=pools, mask=None)
    return (model, tuple(dict.fromkeys([*start.choices, KEPT]))) if start.choices and is_like_auto(model) else None


def earlier(start: Result | None, problem: Problem, count: int) -> Earlier | None:
    """With `count` points for each target: a posterior's draws, evenly spaced, or a fit's one again and again."""
    if start is None:
        return None
    order, old, new = _order(start, problem.events), start._layout.columns, problem.columns
    extra = problem.model.baseline.stand_ins
    # A level for each trial makes the baseline grow with the recording.
    grown = old.n_baseline != new.n_baseline - extra and start.model.baseline.differs_by_trial
    if (
        old != new._replace(n_baseline=old.n_baseline if grown else new.n_baseline - extra)
        or start.model.link != problem.model.link
    ):
        raise ValueError(f"start has another model, {start.model!r}. Pass the model that it was made with.")
    places = np.arange(old.size)
    always_on, edges = old.by_source(places)[slice(None) if old.n_pools else order], old.by_edge(places)[order]
    index = np.concatenate([places[: old.n_baseline], always_on.ravel(), edges.ravel()])
    draws = (start._draws(target) for target in np.arange(old.n_nodes)[order])
    points = np.array([own[np.linspace(0, len(own) - 1, count).astype(int)][:, index] for own in draws], dtype=float)
    unknowns, shapes = problem.model.unknowns(problem.timeline), {}
    for label, unknown in unknowns.items():
        value, share = shape_of(start.model, label)
        if value is not None and share == unknown.share:
            shapes[label] = np.clip(unknown.for_all(value), *unknown[:2])
    points = np.insert(points, [old.n_baseline] * extra, 0.0, axis=2)
    if grown:
        flat = problem.link.inverse(problem.rates)[:, None, None] * problem.model.baseline.flat()
        points = np.concatenate([flat.repeat(count, axis=1), points[:, :, old.n_baseline + extra :]], axis=2)
    return Earlier(shapes if shapes.keys() == unknowns.keys() else None, points)


def _order(start: Result, events: Events) -> Any:
    _checks.instance("start", start, Result, "an earlier result of sample or fit")
    check_unit(start, events)
    return positions([str(name) for name in start.names], events.names, "start")
