"""From a posterior and its events to a fair comparison with the lasso."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.comparisons.curves import across_thresholds, agreement, along_path, precision_recall
from bayes_hawkes.comparisons.disagreements import disagreements
from bayes_hawkes.comparisons.result import LassoComparison
from bayes_hawkes.data.events import Events
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.penalized.penalties import GroupLasso, Lasso
from bayes_hawkes.predictive.held_out import held_out_log_likelihood
from bayes_hawkes.results.advice import is_like_auto
from bayes_hawkes.results.comparison import compare_tables, true_matrix
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.posterior import Posterior

_STEPS = 42  # as on a default path, so that the chosen strengths are among them
_BEYOND = 20  # steps past every chosen strength, at least


def compare_lasso(
    posterior: Posterior,
    events: Events,
    *,
    lasso: Fit | None = None,
    min_weight: float | None = None,
    truth: Any = None,
    test: Events | None = None,
    self_edges: bool = True,
    progress: bool = True,
) -> LassoComparison:
    """Fit the lasso with a posterior's model, hold both to one least effect, and say where and why they differ.

    Args:
        posterior: From `sample`.
        events: The events that it was made from.
        lasso: A fit of your own to those events. By default it is `Lasso()`, or the group lasso where the prior
            switches several basis functions together.
        min_weight: The least weight of an edge, on both sides. By default it is the posterior's least effect: the
            model's `min_z`, or else a continuous prior's default weight, or else none.
        truth: The true edges, in any form that `compare_edges` takes.
        test: Events that neither has seen, as from `split`, to score both on.
        self_edges: Whether to include the edges from a node to itself.
        progress: Show bars for steps that take over a second.

    Example:
        >>> train, test = events.split(fraction=0.8)
        >>> comparison = bh.compare_lasso(bh.sample(train, model), train, test=test, min_weight=0.2)
        >>> comparison.summary.columns.tolist(), len(comparison.disagreements)
        (['selected', 'alone', 'held_out'], 0)
    """
    _checks.instance("posterior", posterior, Posterior, "sample(events)")
    least = _checks.positive_number("min_weight", min_weight, allow_zero=True)
    least = posterior._least_weight if least is None else least
    seen = fitted_events(posterior, events)
    if truth is not None:  # refused before the work, if at all
        true_matrix(truth, list(posterior.names))
    scores = {} if test is None else {"posterior": held_out_log_likelihood(posterior, events, test, by="node")}
    if lasso is None:
        lasso = _comparable_lasso(posterior, seen, progress)
    _checks.instance("lasso", lasso, Fit, "fit(events, posterior.model, penalty=penalties.Lasso())")
    whole = _whole_path(lasso, fitted_events(lasso, events), progress)
    if lasso.model == posterior.model and lasso.names == posterior.names:
        # By itself a fit takes its `min_z` from other standard errors, and may judge a stepwise fit's weights.
        lasso = replace(lasso, _floors=posterior._floors, _unshrunk=None)
    if test is not None:
        scores["lasso"] = held_out_log_likelihood(lasso, events, test, by="node")

    # A least weight replaces the model's `min_z`. In a fit's `edges`, one of zero would not.
    judged = lasso if least is None else replace(lasso, _floors=None)
    tables = {"posterior": posterior.edges(min_weight=least), "lasso": judged.edges(min_weight=least or 0.0)}
    common = compare_tables(list(posterior.names), tables, truth, self_edges)
    edges, held_out = common.edges, _side_by_side(scores) if scores else None
    steps = None if whole is None else along_path(judged, whole, edges, least or 0.0)
    return LassoComparison(
        edges=edges,
        summary=common.summary if held_out is None else common.summary.assign(held_out=held_out.sum()),
        overlap=common.overlap,
        lasso=lasso,
        terms=_terms(posterior, lasso, least),
        path=None if steps is None else agreement(edges[["posterior_selected"]].to_numpy(), steps),
        thresholds=across_thresholds(posterior, edges),
        disagreements=disagreements(posterior, seen, edges, steps),
        precision_recall=None if truth is None else precision_recall(edges, steps),
        held_out=held_out,
    )


def _comparable_lasso(posterior: Posterior, events: Events, progress: bool) -> Fit:
    """In float32, as the sampler runs by default: the two then share compiled code."""
    kernel = posterior.model.kernel
    penalty = GroupLasso(standardize=False) if kernel.n_basis > 1 and not kernel.selects_basis else Lasso()
    lasso = fit(events, posterior.model, penalty=penalty, precision="float32", progress=progress)
    return replace(lasso, choices=posterior.choices) if is_like_auto(posterior.model) else lasso


def _side_by_side(scores: dict[str, pd.Series]) -> pd.DataFrame:
    nodes = scores["posterior"].index
    matched = {name: own.rename(index=str)[nodes.astype(str)] for name, own in scores.items()}
    return pd.DataFrame(matched).set_axis(nodes)


def _whole_path(lasso: Fit, events: Events, progress: bool) -> Any:
    """The fit's `path` to its very end, since a search stops soon after its best step."""
    penalty, settings = lasso.settings.get("penalty"), lasso.settings
    if lasso.path is None or penalty is None or not penalty.selects or penalty.ties_targets:
        return None
    same = {"penalty": penalty, "loss": settings["loss"], "precision": settings["precision"], "progress": progress}
    steps = max(_STEPS, int(lasso.path["chosen"].max()) + 1 + _BEYOND)
    fractions = penalty.depth ** (np.arange(steps) / (_STEPS - 1))
    with warnings.catch_warnings():  # the fit has given them already
        warnings.simplefilter("ignore", AccuracyWarning)
        return fit(events, lasso.model, path=fractions.tolist(), **same).path


def _terms(posterior: Posterior, lasso: Fit, least: float | None) -> str:
    if least is None:
        low, high = (f"{end(posterior.model.min_z):.2g}" for end in (np.min, np.max))
        effect = f"an effect of {low if low == high else f'{low} to {high}'} standard errors"
    else:
        effect = f"a weight of {least:.3g}" if least else "any weight but zero"
    effect += " for an edge"
    if least is None and lasso._floors is not None and lasso._floors is not posterior._floors:
        effect += ". The lasso keeps a rule of its own for that"
    if lasso.model == posterior.model:
        return f"Both have the same model, and take {effect}."
    shared = "The posterior takes" if least is None else "Both take"
    return f"The lasso has another model, {lasso.model!r}, so more than the method differs. {shared} {effect}."
