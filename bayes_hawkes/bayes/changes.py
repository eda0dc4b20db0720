"""Which edges differ between two conditions."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._warnings import ConvergenceWarning
from bayes_hawkes.bayes.diagnostics import LEAST_ESS, R_HAT_LIMIT, mixing
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.structure import Changes
from bayes_hawkes.bayes.sampling import sample
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.observation import grouped, joined, throughout
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.model import marks
from bayes_hawkes.model.baselines.conditions import InEachCondition
from bayes_hawkes.model.hawkes import Hawkes, is_auto
from bayes_hawkes.preparation.entry import stand_in
from bayes_hawkes.results.posterior import Posterior, within_fdr
from bayes_hawkes.selection.choice import choose_model

_CONCENTRATION = 2.0  # of the slab: a change of next to nothing is no change, but a weight can still dwindle away


def edge_changes(
    before: Events,
    after: Events,
    model: Hawkes | str | None = None,
    *,
    fdr: float | None = None,
    level: float = 0.95,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The edges that differ between two conditions, from one posterior in which most edges stay the same.

    An edge is absent, the same in both, present in one only, or changed in size, and how often each happens is
    learned. The conditions have baselines of their own. They share the kernel's shape and any nuisance weights.

    Args:
        before: The events of one condition.
        after: Those of the other, on the same nodes, which are matched by name.
        model: As in `sample`, but without marks, and with a baseline that is tied to no clock.
        fdr: Select the most changes whose expected share of false ones stays within this. By default a change is
            selected if its probability is over one half.
        level: The mass of the central interval.
        draws: Draws kept for each of four chains.
        seed: The same seed gives the same draws.
        progress: Show bars for steps that take over a second.

    Returns:
        One row per candidate edge: `source`, `target`, the mean weights `before` and `after`, their `difference`
        (after less before) with its `lower` and `upper`, the `probability` that the weight differs, and `selected`.
        The frame's `attrs` hold `converged` and the `warnings`.

    Example:
        >>> none = bh.Params([0.5, 0.2], np.zeros((2, 2)))
        >>> unlinked = bh.simulate(model, none, end=400, names=events.names, seed=1)
        >>> bh.edge_changes(events, unlinked, model).query("selected")[["source", "target"]].to_numpy().tolist()
        [['cause', 'effect']]
    """
    tails, chosen, both = _checks.tails(level), stand_in(model) or Hawkes(), _as_trials(before, after)
    fdr = fdr if fdr is None else _checks.fraction("fdr", fdr)
    _checks.instance("model", chosen, Hawkes, "Hawkes(kernels.Exponential())")
    tied = [getattr(term, name, None) is not None for term in chosen.baseline.terms for name in ("span", "times")]
    if chosen.marks is not None or chosen.baseline.follows_events or any(tied):
        raise ValueError(
            "edge_changes takes no marks, and no baseline that is tied to one recording's clock. Use 'auto', or a "
            "baseline such as Constant(), Periodic(period, size) or BSpline(size)."
        )
    if is_auto(model):
        exact = both if both.resolution is None else both.dithered(both.resolution)
        exact, chosen, _ = choose_model(exact, Workers.choose("float32", None, progress), model)
        both = exact if both.resolution is None else both
    late = both.trials >= before.n_trials
    both = both._with(marks=1.0 * np.column_stack([late | ~late, ~late, late]), mark_names=("both", "before", "after"))
    joint = replace(chosen, marks=marks.Linear(), baseline=InEachCondition(chosen.baseline, before.n_trials))
    prior = SpikeSlab(Changes(), self_inclusion=0.5, concentration=_CONCENTRATION)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = sample(both, joint, prior=prior, draws=draws, seed=seed, progress=progress, sample_shapes=False)
    summaries, worst = zip(*(_summary(posterior, target, tails) for target in range(both.n_nodes)), strict=True)
    names = ("before", "after", "difference", "lower", "upper", "probability")
    values = dict(zip(names, np.stack(summaries, axis=1)[..., None], strict=True))
    table = posterior._table(False, **values, weight=values["before"]).drop(columns="weight")
    table["selected"] = table["probability"] > 0.5 if fdr is None else within_fdr(table["probability"].to_numpy(), fdr)
    # The chains may differ in their channels where they agree in the sums, so convergence is judged anew on those.
    notes = [(str(each.message), each.category) for each in caught if each.category is not ConvergenceWarning]
    if stuck := [target for target, (r_hat, ess) in enumerate(worst) if r_hat > R_HAT_LIMIT or ess < LEAST_ESS]:
        text = f"The chains did not mix for the targets {posterior._layout.listed(stuck)}. Raise draws."
        notes.insert(0, (text, ConvergenceWarning))
    for text, category in notes:
        warnings.warn(text, category, stacklevel=2)
    table.attrs = {"converged": not stuck, "warnings": tuple(text for text, _ in notes)}
    return table


def _as_trials(before: Events, after: Events) -> Events:
    for name, events in (("before", before), ("after", after)):
        _checks.instance(name, events, Events, "Events(times, nodes) or read_events(path)")
    names = pd.Index(map(str, before.names))
    if odd := sorted(set(names) ^ set(map(str, after.names))):
        raise ValueError(f"Only one condition has the nodes {preview(odd)}. Build both with the same names=.")
    units = {events._seconds_per_unit for events in (before, after)} - {None}
    if before.resolution != after.resolution or len(units) > 1:
        raise ValueError("The conditions differ in their unit of time or their resolution. Build both alike.")
    if before._links is not None or after._links is not None:
        raise ValueError("edge_changes takes no neighbours. Sample each condition by itself, and use compare_edges.")
    after = after._renumbered(before.names, names.get_indexer([*map(str, after.names)]))
    keys = ("times", "elapsed", "nodes", "given", "starts", "_ends", "durations")
    state: dict[str, Any] = {key: np.append(vars(before)[key], vars(after)[key]) for key in keys}

    def watched(events: Events, node: int, first: int) -> Any:
        trial, *ends = (
            throughout(events.durations) if events._spans is None else events._spans.of(events._spans.group[node])
        )
        return trial + first, *ends

    spans = [joined([watched(before, k, 0), watched(after, k, before.n_trials)]) for k in range(before.n_nodes)]
    return before._with(
        **state,
        trials=np.append(before.trials, after.trials + before.n_trials),
        trial_names=tuple(range(before.n_trials + after.n_trials)),
        has_trials=True,
        marks=None,
        mark_names=(),
        _spans=grouped(np.arange(before.n_nodes), spans, state["durations"]),
    )


def _summary(posterior: Posterior, target: int, tails: list[float]) -> tuple[np.ndarray, tuple[float, float]]:
    """The table's columns (column, source), and how well the weights of the likely edges have mixed."""
    columns, draws = posterior._layout.columns, posterior._draws(target).astype(float)
    shared, early, late = np.moveaxis(columns.by_edge(draws).sum(axis=3), 2, 0)
    differs = late != early
    if posterior._floors is not None:  # as in `edges`, what is under the model's `min_z` is a leftover
        differs = (np.abs(columns.by_edge(draws / posterior._floors[target]).sum(axis=3)[..., 1:]) > 1).any(axis=2)
    means = [each.mean(axis=0) for each in (shared + early, shared + late, late - early)]
    weights = np.hstack([draws[:, :1], shared + early, shared + late])
    watched = weights[:, (weights != 0).mean(axis=0) > 0.1].reshape(
        posterior.settings["chains"], posterior.settings["draws"], -1
    )
    worst = mixing(watched) if watched.size else (1.0, np.inf)
    return np.array([*means, *np.quantile(late - early, tails, axis=0), differs.mean(axis=0)]), worst
