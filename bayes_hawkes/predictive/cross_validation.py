"""Leave-one-out and leave-future-out scores: by importance sampling, and by sampling again where that fails.

Leaving out the future follows Bürkner, Gabry and Vehtari (2020). A predictive density is the ratio of two posteriors'
normalizing constants, with the block and without it. Once there are draws of both, bridge sampling gives that ratio
with bounded weights (Meng and Wong 1996), where a plain mean of the likelihood would rest on a few draws.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp, softmax

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import grouped
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.blocks import TimeBlocks, block_count
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.predictive.refitting import as_sampled, refit, warn_of_unconverged
from bayes_hawkes.results.export import pareto_smoothed
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import log_likelihoods
from bayes_hawkes.results.stand_ins import with_stand_ins

_MOST_ERROR = 0.3  # nats, which is about ten effective draws

Draws = Float[np.ndarray, " draw"]
Row = dict[str, Any]


class _Scored(NamedTuple):
    values: Float[np.ndarray, "draw block node"]  # log-likelihoods
    converged: bool


Without = Callable[[Bool[np.ndarray, " block"]], _Scored]


def cross_validate(
    posterior: Posterior,
    events: Events,
    *,
    leave_out: str = "block",
    blocks: int | str = 50,
    train_fraction: float = 0.5,
    **options: Any,
) -> pd.DataFrame:
    """The log predictive density of each node's events in each block of time, in nats. Higher is better.

    Draws are reweighted as in `az.loo`, and wherever a Pareto k is too high the posterior is sampled again. That can
    happen once for each block. Nodes are reweighted one by one, as if they shared nothing: an approximation.

    Args:
        posterior: From `sample`.
        events: Those that it was sampled from.
        leave_out: "block" learns from all other blocks, and keeps the shapes that were plugged in. "future" learns only
            from earlier ones, and plugs in shapes from the first training part. Both keep what "auto" chose.
        blocks: As in `Posterior.to_arviz`. Trials are laid end to end, but sites have one future.
        train_fraction: For "future", the share of the blocks that come first and are not scored.
        **options: For `sample`, such as `draws` or `client`. By default they are the posterior's.

    Returns:
        One row per `block` and `node`: `elpd`, whose sum is the score; its Monte Carlo `error`, were draws independent;
        the `pareto_k` of the reweighting; whether it was `refitted` in place of that; and whether the posteriors
        behind it `converged`.

    Example:
        >>> scores = bh.cross_validate(bh.sample(events, model), events)
        >>> list(scores)
        ['block', 'node', 'elpd', 'error', 'pareto_k', 'refitted', 'converged']
    """
    _checks.one_of("leave_out", leave_out, ("block", "future"))
    if "prior" in options:
        raise ValueError("The scores are those of the posterior's own prior. For another, sample with it first.")
    events, forward = as_sampled(posterior, events), leave_out == "future"
    timeline, latest, statuses = Timeline(events), None, []
    tiling = _in_time(timeline, blocks) if forward and events._links is not None else TimeBlocks.of(timeline, blocks)
    if tiling.size < 2:
        raise ValueError("With one block, nothing is left to learn from. Give more blocks.")
    first = int(np.clip(round(_checks.fraction("train_fraction", train_fraction) * tiling.size), 1, tiling.size - 1))
    warn_of_ticks(events)

    def scored(result: Posterior) -> _Scored:
        whole = with_stand_ins(result, events)
        problem = Problem(events, whole.model, allow_empty=True)
        own = tiling._replace(of_events=tiling.at(problem.timeline, problem.timeline.instants))
        statuses.append(result.converged)
        return _Scored(log_likelihoods(whole, problem, own), result.converged)

    def without(hidden: np.ndarray) -> _Scored:
        nonlocal latest
        known = (latest or posterior) if forward else posterior
        afresh = forward and latest is None  # so that nothing comes from the future
        start = {} if afresh else {"start": known}
        latest = refit(known, _unwatched(timeline, tiling, hidden), start | options, learn_shapes=afresh)
        bar.update()
        return scored(latest)

    with Workers(progress=options.get("progress", True)).bar(None, "Sampling again", "posterior") as bar:
        rows = _future(without, first, tiling.size) if forward else _blocks(without, scored(posterior))
    table = pd.DataFrame(rows)[["block", "node", "elpd", "error", "pareto_k", "refitted", "converged"]]
    warn_of_unconverged(statuses)
    if noisy := (~(table["error"] <= _MOST_ERROR)).sum():
        message = (
            f"{noisy} of the {len(table):,} scores rest on under ten draws, and may be off by more than their `error`. "
            "Such a block is unlike what came before or after it. Give more blocks, or raise draws."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return table.assign(node=pd.Index(posterior.names)[table["node"]])


def _blocks(without: Without, whole: _Scored) -> list[Row]:
    rows, (count, size, _) = [], whole.values.shape
    for block in range(size):
        own = [_reweighted(-each, each) | {"converged": whole.converged} for each in whole.values[:, block].T]
        if bad := [node for node, row in enumerate(own) if not row["pareto_k"] <= _most_k(count)]:
            rest = without(np.arange(size) == block)
            for node in bad:
                own[node] |= _bridged(rest.values[:, block, node], whole.values[:, block, node])
                own[node]["converged"] &= rest.converged
        rows += [row | {"block": block, "node": node} for node, row in enumerate(own)]
    return rows


def _future(without: Without, first: int, size: int) -> list[Row]:
    """A score is the growth of log E[likelihood of the blocks since the latest posterior], which the k is about."""
    rows: list[Row] = []
    known, since, so_far = without(np.arange(size) >= first), first, [0.0]
    for block in range(first, size):
        sums = known.values[:, since : block + 1].sum(axis=1).T
        own = [_mean(each) | {"converged": known.converged} for each in sums]
        before, so_far = so_far, [row["elpd"] for row in own]
        if not all(row["pareto_k"] <= _most_k(sums.shape[1]) for row in own):
            known = without(np.arange(size) > block)
            for row, old, new in zip(own, sums, known.values[:, since : block + 1].sum(axis=1).T, strict=True):
                row.update(_bridged(old, new), converged=row["converged"] and known.converged)
            since, so_far = block + 1, [0.0]
        gains = np.subtract([row["elpd"] for row in own], before)
        rows += [row | {"block": block, "node": node, "elpd": gains[node]} for node, row in enumerate(own)]
    return rows


def _most_k(draws: int) -> float:
    """ArviZ's bound."""
    return min(1 - 1 / np.log10(max(draws, 10)), 0.7)


def _reweighted(log_ratios: Draws, values: Draws) -> Row:
    """log E[exp(values)], under smoothed importance weights."""
    weights, shape = pareto_smoothed(log_ratios)
    error = np.linalg.norm(softmax(weights + values) - softmax(weights))
    return {
        "elpd": logsumexp(weights + values) - logsumexp(weights),
        "error": error,
        "pareto_k": shape,
        "refitted": False,
    }


def _mean(values: Draws) -> Row:
    """log E[exp(values)], and the Pareto k of that mean's terms."""
    mean, error = _log_mean(values)
    return {"elpd": mean, "error": error, "pareto_k": pareto_smoothed(values)[1], "refitted": False}


def _log_mean(values: Draws) -> tuple[float, float]:
    """With its standard error."""
    if np.isneginf(values).all():
        return -np.inf, np.inf
    return logsumexp(values) - np.log(values.size), float(np.linalg.norm(softmax(values) - 1 / values.size))


def _bridged(without: Draws, within: Draws) -> Row:
    """log E[likelihood], from its logs at draws of the posteriors without and with those events."""

    def sides(score: float) -> np.ndarray:
        return np.array([_log_mean(log_expit(without - score)), _log_mean(log_expit(score - within))])

    if np.isneginf(without).all():
        return {"elpd": -np.inf, "error": np.inf, "refitted": True}
    finite = np.ma.masked_invalid(np.append(without, within))
    score = brentq(lambda at: np.subtract(*sides(at)[:, 0]), finite.min() - 50, finite.max() + 50)
    return {"elpd": score, "error": np.hypot(*sides(score)[:, 1]), "refitted": True}


def _in_time(timeline: Timeline, blocks: int | str) -> TimeBlocks:
    """Equal parts of the window that all sites share."""
    if isinstance(blocks, str):
        raise ValueError("Sites share one clock, so none is the future of another. Give a number of blocks.")
    size, sites = block_count(timeline, blocks), timeline.durations.size
    opens = timeline.in_every_trial(timeline.horizon * np.arange(size) / size)
    return TimeBlocks(size, opens, np.tile(np.arange(size), sites), np.empty(0))


def _unwatched(timeline: Timeline, tiling: TimeBlocks, hidden: Bool[np.ndarray, " block"]) -> Events:
    """The events with those of some blocks as history alone."""
    events, panels = timeline.events, quadrature.tile(timeline, [tiling.opens, *timeline.all_edges()])
    middles, ends = panels.inner(np.array([0.5])), (*panels.start, panels.closings(timeline).elapsed)
    group = np.zeros(events.n_nodes, int) if events._spans is None else events._spans.group
    shown = ~hidden[tiling.at(timeline, middles)]
    kept = [shown & timeline.watched(node, middles) for node in np.unique(group, return_index=True)[1]]
    spans = grouped(group, [(ends[0][own], ends[1][own], ends[2][own]) for own in kept], events.durations)
    given = events.given | hidden[tiling.at(timeline, timeline.instants.shifted((events.resolution or 0.0) / 2))]
    if given.all():
        raise ValueError("No event is left to learn from. Give more blocks, or a higher train_fraction.")
    return events._with(_spans=spans, given=given)
