"""Which edges differ between two conditions."""

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.bayes.across.sampling import sample_across
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.posterior import within_fdr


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

    It is `sample_across` on two ordered recordings. An edge is absent, the same in both, present in one only, or
    changed in size, and how often each happens is learned. The conditions have baselines and nuisance weights of their
    own, and share each edge's time course.

    Args:
        before: The events of one condition.
        after: Those of the other, on the same nodes, which are matched by name.
        model: As in `sample`, but with a baseline that is tied to no clock.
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
    tails, fdr = _checks.tails(level), fdr if fdr is None else _checks.fraction("fdr", fdr)
    conditions = {"before": before, "after": after}
    for name, events in conditions.items():
        _checks.instance(name, events, Events, "Events(times, nodes) or read_events(path)")
    if odd := sorted({*map(str, before.names)} ^ {*map(str, after.names)}):
        raise ValueError(f"Only one condition has the nodes {preview(odd)}. Build both with the same names=.")
    terms = model.baseline.terms if isinstance(model, Hawkes) and model.baseline else ()
    if any(getattr(term, name, None) is not None for term in terms for name in ("span", "times")):
        raise ValueError(
            "edge_changes takes no baseline that is tied to one recording's clock. Use 'auto', or a baseline such as "
            "Constant(), Periodic(period, size) or BSpline(size). If both are on that clock, use sample_across."
        )
    study = sample_across(conditions, model, ordered=True, draws=draws, seed=seed, progress=progress)

    def summary(target: int) -> np.ndarray:
        early, late = (each._weights(each._draws(target).astype(float), False)[..., 0] for each in study.values())
        return np.array([*np.mean([early, late, late - early], axis=1), *np.quantile(late - early, tails, axis=0)])

    edges = study.edges().query("recording == 'after'").reset_index(drop=True)
    targets, sources = study._ends(edges)
    summaries = np.stack([*map(summary, range(before.n_nodes))], axis=1)[:, targets, sources]
    probability, columns = edges["changed"].to_numpy(), ("before", "after", "difference", "lower", "upper")
    table = edges[["source", "target"]].assign(**dict(zip(columns, summaries, strict=True)), probability=probability)
    table["selected"] = probability > 0.5 if fdr is None else within_fdr(probability, fdr)
    table.attrs = {"converged": study.converged, "warnings": study.warnings}
    return table
