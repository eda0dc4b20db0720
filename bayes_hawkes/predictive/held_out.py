"""What a result makes of events that it was not fitted to."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import Spans, changed, throughout
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.likelihood.pointwise import TimeBlocks
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.baselines import PerTrial
from bayes_hawkes.predictive.inputs import exact_events, exact_events_and_rows
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import draw_count, log_likelihoods
from bayes_hawkes.results.stand_ins import with_stand_ins

_LEAST_DRAWS = 10  # effective ones; with fewer, the log of their mean is noticeably too low
_MOST_WORK = 1e8  # panels of quadrature over all draws and nodes, which take some seconds. Beyond, draws are thinned
_FEWEST_USED = 250


def held_out_log_likelihood(
    result: Fit | Posterior, train: Events | None, test: Events, *, by: str | None = None
) -> Any:
    """The log predictive density of the `test` events given those before them, in nats. Higher is better.

    For a posterior it is the log of the likelihood's mean over the draws, not the mean of the logs. Under the
    Gibbs sampler that mean is taken for each node, as if nodes shared nothing: an approximation, good to about a nat.

    Args:
        result: From `fit` or `sample`, made without the test events.
        train: The history: a test trial continues the training trial of the same name, and must start
            where that ends. Other test trials start afresh, as do all if this is None.
        test: The events to score, over their whole window. Nodes are matched by name.
        by: "node" or "event" gives the parts that add up to it. An event's part is the log density of its time and
            node given all before it. The quiet end of a window counts with its last event.

    Returns:
        A float; or a series by node, or in the order of `test` with given events missing.

    Example:
        >>> train, test = events.split(fraction=0.8)
        >>> no_edges = bh.Hawkes(model.kernel, mask=[[False, False], [False, False]])
        >>> full, empty = bh.fit(train, model), bh.fit(train, no_edges)
        >>> bh.held_out_log_likelihood(full, train, test) > bh.held_out_log_likelihood(empty, train, test)
        True
    """
    if by is not None:
        _checks.one_of("by", by, ("node", "event"))
    asked, (test, rows) = test, exact_events_and_rows(result, test)
    if by == "event" and test.given.all():
        return pd.Series(np.nan, range(len(asked)), name="log_likelihood")
    whole, blocks = with_history(result, train, test)
    result = with_stand_ins(result, whole)
    blocks = _by_event(whole, blocks) if by == "event" else blocks
    problem, total = Problem(whole, result.model, allow_empty=True), draw_count(result)
    work = total * whole.n_nodes * max(4 * blocks.size, 0 if problem.link.is_identity else problem.panels.width.size)
    parts = log_likelihoods(result, problem, blocks, max(min(int(work / _MOST_WORK), total // _FEWEST_USED), 1))
    values = parts.sum(axis=1)
    if (impossible := np.isneginf(values).all(axis=0)).any():
        message = (
            f"The nodes {result._layout.listed(np.flatnonzero(impossible))} have test events where their "
            "fitted intensity is zero, so the log-likelihood is -inf. Use sample, or link='softplus' or "
            "'exp'."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    # Targets that were sampled apart are averaged one by one, which takes far fewer draws than their product does.
    together = "sampled" in result.shapes.values() and result.settings["sampler"] != "gibbs"
    if together and by != "node":
        parts = parts.sum(axis=2, keepdims=True)
    _check_draws(parts.sum(axis=1))
    # So far in the test events, which later ones are then given.
    so_far = logsumexp(parts.cumsum(axis=1), axis=0) - np.log(len(parts))
    if by == "node":
        return pd.Series(so_far[-1], pd.Index(result.names, name="node"), name="log_likelihood")
    if by is None:
        return float(so_far.sum())
    each = np.full(len(asked), np.nan)
    each[rows[~test.given]] = np.diff(so_far.sum(axis=1), prepend=0.0)
    return pd.Series(each, name="log_likelihood")


def _check_draws(values: Float[np.ndarray, "draw independent_part"]) -> None:
    if len(values) > 1 and np.isfinite(values).any(axis=0).all():
        effective = 1 / (softmax(values, axis=0) ** 2).sum(axis=0).max()
        if effective < _LEAST_DRAWS:
            message = (
                f"The held-out log-likelihood rests on about {effective:.0f} of {len(values)} draws, so it "
                "is noisy and probably too low. Raise draws, or hold out less."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)


def with_history(result: Fit | Posterior, train: Events | None, test: Events) -> tuple[Events, TimeBlocks]:
    """The test trials, after any history; and the one block that is the test part."""
    if train is None:
        return test, TimeBlocks.of(Timeline(test), 1)
    by_position = [term for term in result.model.baseline.terms if not isinstance(term, PerTrial)]
    if any(term.differs_by_trial for term in by_position) and train.trial_names != test.trial_names:
        raise ValueError(
            "The covariates differ between trials, and the model holds only those of the training "
            "trials. Split by time, with at= or fraction=, so that both parts have the same trials."
        )
    return _joined(exact_events(result, train), test)


def _by_event(events: Events, blocks: TimeBlocks) -> TimeBlocks:
    """The test part cut after each event that is to be explained."""
    scored = (blocks.of_events == 0) & ~events.given
    at, tested = Timeline(events).instants.take(scored), blocks.labels == 0
    opens = Instants(*map(np.concatenate, zip(blocks.opens, at, strict=True)))
    # A segment leads up to the next such event of its trial, or else trails the last one.
    following = np.append(np.searchsorted(at.trial, blocks.opens.trial), 1 + np.arange(at.size))
    labels = np.maximum(following - (np.append(at.trial, -1)[following] != opens.trial), 0)
    labels[: tested.size][~tested] = -1
    order = np.lexsort((opens.elapsed, opens.trial))
    return TimeBlocks(at.size, opens.take(order), labels[order], np.where(scored, np.cumsum(scored) - 1, -1))


def _joined(train: Events, test: Events) -> tuple[Events, TimeBlocks]:
    """The test trials with their histories put back, and the one block that is the test part."""
    codes = {str(name): code for code, name in enumerate(test.trial_names)}
    continued = np.array([codes.get(str(name), -1) for name in train.trial_names])
    earlier, later = np.flatnonzero(continued >= 0), continued[continued >= 0]
    gaps = test.starts[later] - train._ends[earlier]
    if (apart := np.abs(gaps) > Timeline(test).jitter).any():
        raise ValueError(
            f"The history ends at {train._ends[earlier][apart][0]:.12g}, but the test events start at "
            f"{test.starts[later][apart][0]:.12g}. Make them meet, as events.split does, or pass train=None "
            "for an unrelated recording."
        )
    if train.mark_names != test.mark_names:
        raise ValueError(f"train has the marks {train.mark_names} and test {test.mark_names}. Load the same.")
    starts, lengths = test.starts.copy(), np.zeros(test.n_trials)
    starts[later], lengths[later] = train.starts[earlier], train.durations[earlier]
    kept = continued[train.trials] >= 0
    state = {
        "trials": np.append(continued[train.trials][kept], test.trials),
        "elapsed": np.append(train.elapsed[kept], test.elapsed + lengths[test.trials]),
    }
    for name in ("times", "nodes", "given", *(() if test.marks is None else ("marks",))):
        state[name] = np.concatenate([getattr(train, name)[kept], getattr(test, name)])
    order = np.lexsort((state["nodes"], state["elapsed"], state["trials"]))
    opens = Instants(np.repeat(np.arange(test.n_trials), 2), np.column_stack([0 * lengths, lengths]).ravel())
    blocks = TimeBlocks(1, opens, np.tile([-1, 0], test.n_trials), np.where(order < kept.sum(), -1, 0))
    durations, spans = lengths + test.durations, None
    began = tuple((name, time) for name, time in test._began if name not in train.trial_names)
    if train._spans is not None or test._spans is not None:
        # The history is not scored, so only the test part's spans matter.
        trials, starts_at, ends_at = throughout(test.durations)
        own = test._spans or Spans(np.zeros(test.n_nodes, int), (trials,), (starts_at,), (ends_at,))
        spans = changed(own, lambda trial, *ends: (trial, *(end + lengths[trial] for end in ends)), durations)
    return test._with(**state, starts=starts, durations=durations, _spans=spans, _began=train._began + began), blocks
