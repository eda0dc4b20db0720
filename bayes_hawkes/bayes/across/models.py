"""Each recording's problem. They share the kernel, the link and the marks' law, and have backgrounds of their own.

What they share is chosen, or learned, from all recordings as the trials of one.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.bayes.across.recordings import Recordings
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.stretches import as_trials
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model import baselines
from bayes_hawkes.model.baselines.unwatched import allowing_for_unwatched
from bayes_hawkes.model.hawkes import Hawkes, is_auto, require_concrete
from bayes_hawkes.preparation.entry import placeholder, prepared
from bayes_hawkes.selection.choice import choose_model
from bayes_hawkes.selection.given import summed
from bayes_hawkes.shapes.search import Learned, learn_shapes

_MOST_LEVELS = 100  # trials that each get a level while the shapes are learned
_FEW_ROWS = 4096  # up to which all recordings are padded alike, to share their programs


class Models(NamedTuple):
    problems: list[Problem]
    learned: Learned  # on all recordings together
    common_choices: tuple[str, ...]
    doubts: list[list[str]]

    @classmethod
    def of(cls, recordings: Recordings, model: Hawkes | str | None, workers: Workers) -> "Models":
        first = placeholder(model) or Hawkes()
        require_concrete(first)
        recordings = recordings.with_common_marks(needed=is_auto(model) or first.marks is not None)
        first = _on_all_nodes(first, recordings)
        asked: Any = replace(model, mask=first.mask, pools=first.pools) if isinstance(model, Hawkes) else model
        own = []
        for k, events in enumerate(recordings.events):
            checked = Problem(events, _for_recording(first, recordings, k))
            wanted = _for_recording(asked, recordings, k) if isinstance(asked, Hawkes) else asked
            own.append(prepared(events, checked, wanted, workers))
        alone, _, doubts = zip(*own, strict=True)
        exact = [each.events for each in alone]
        merged, reasons = as_trials(exact, recordings.names), tuple[str, ...]()
        if is_auto(model):
            first, reasons = choose_model(merged, workers, asked)
            whole, reasons = (
                first,
                (*reasons, "That is of all recordings together. Each may add a background of its own."),
            )
        else:
            whole = first._with(baseline=_with_levels(first.baseline, merged))
        learned = learn_shapes(Problem(merged, allowing_for_unwatched(whole, merged)), workers, sparse=True)
        problems = []
        for k, (events, each) in enumerate(zip(exact, alone, strict=True)):
            common = _for_recording(learned.problem.model._with(baseline=first.baseline), recordings, k, is_auto(model))
            common = _with_background(common, each.model, learned) if is_auto(model) else common
            problems.append(Problem(events, allowing_for_unwatched(common, events)))
        common_size = min(max(max(each.sizes) for each in problems), _FEW_ROWS)
        for problem in problems:
            problem.sizes = [max(size, common_size) for size in problem.sizes]
        return cls(problems, learned, reasons, list(doubts))


def _on_all_nodes(model: Hawkes, recordings: Recordings) -> Hawkes:
    """With what goes by node in the order of all nodes."""
    names, kernels = recordings.names, [each for each in (model.kernel, model.nuisance) if each is not None]
    if any(own.n_nodes < len(names) for own in recordings.events) and any(each.per_target for each in kernels):
        raise ValueError(
            "A kernel with shapes for each node needs every node in every recording. Use share='all', or give all "
            "recordings the same names=, with observed= for the nodes that were not watched."
        )
    if recordings.events[0].n_nodes < len(names) and any(isinstance(x, np.ndarray) for x in (model.mask, model.pools)):
        raise ValueError(
            "A plain mask or pools follows the first recording's nodes, and that one lacks some. Give a frame that is "
            "labelled by node."
        )
    blank = Timeline(Events([0.0], [0], start=0, end=1)._renumbered(names, [0]))
    placed = Hawkes(nuisance=Hawkes.kernel, mask=model.mask, pools=model.pools).resolved(blank)
    placed.candidates(len(names))
    return model._with(mask=placed.mask, pools=placed.pools)


def _for_recording(model: Hawkes, recordings: Recordings, k: int, anew: bool = False) -> Hawkes:
    """On its nodes, and with any drift spread over the time that it watched. `anew` does so even if it has a span."""
    nodes, events = recordings.nodes(k), recordings.events[k]
    pools = None if model.pools is None else model.pools[:, nodes][model.pools[:, nodes].any(axis=1)]
    model = model._with(mask=None if model.mask is None else model.mask[np.ix_(nodes, nodes)], pools=pools)
    if pools is not None and not len(pools):
        model = model._with(nuisance=None, pools=None)
    if model.baseline is None:
        return model
    edges, terms = Timeline(events).edges(None), []
    clock = edges.elapsed + events._origins[edges.trial]
    for term in model.baseline.terms:
        if "span" in term._fields() and (anew or term._fields()["span"] is None):
            term = term._with(span=(float(clock.min()), float(clock.max())))
        if anew and "trials" in term._fields():
            term = term._with(trials=None) if events.n_trials > 1 else baselines.Constant()
        terms.append(term)
    return model._with(baseline=summed([term for term in terms if not (anew and term.constant)]))


def _with_background(common: Hawkes, own: Hawkes, learned: Learned) -> Hawkes:
    """What "auto" chose for a recording by itself adds to the common choice, which cannot see drifts that differ."""
    varying = [term for term in own.baseline.terms if not term.constant]
    kinds = {type(term) for term in varying}
    terms = varying + [term for term in common.baseline.terms if not term.constant and type(term) not in kinds]
    if common.nuisance is None and own.pools is not None and not any("nuisance" in each for each in learned.shapes):
        common = common._with(nuisance=own.nuisance, pools=own.pools)
    return common._with(baseline=summed(terms))


def _with_levels(baseline: baselines.Baseline, merged: Events) -> baselines.Baseline:
    """Rates that differ between recordings would pass for a slow kernel."""
    if baseline.follows_events:
        return baseline
    terms = [term for term in baseline.terms if not (term.constant or term.differs_by_trial)]
    return summed([*terms, baselines.PerTrial() if merged.n_trials <= _MOST_LEVELS else baselines.Constant()])
