"""Which event caused which. Under the linear link an event's causes share its intensity (Zhuang et al. 2002)."""

import contextlib
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.calendar import as_dates, as_durations
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.predictive.held_out import with_history
from bayes_hawkes.predictive.inputs import exact_events_and_rows, require_model
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import continues
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import draw_count
from bayes_hawkes.results.stand_ins import with_stand_ins

_IN_HISTORY = -2
_DRAWS = 200  # that a chance is averaged over, which gives it to about 0.01


def attribute(result: Fit | Posterior, events: Events, history: Events | None = None) -> pd.DataFrame:
    """The likeliest cause of each event, and the chance that it had none.

    Chances are averaged over a posterior's draws, with any sampled shape at its median. What a nuisance kernel
    explains stands for a hidden drive, and counts as background, as does an unwatched source. Under a signed link
    effects do not add up, and an event has no one cause: that is refused.

    Args:
        result: From `fit` or `sample`, with the linear link.
        events: The fitted events, or new ones. Nodes are matched by name.
        history: The events that came before, which end where these start. They can be causes.

    Returns:
        One row per event, in the order of `events`: its `time`, which is a date for dated events, and its `node`;
        `background`, the chance that no event caused it; `parent`, the row of its likeliest cause, or -1 if the
        background is likelier than any one event; `parent_probability`, the chance that this is right; `cascade`, the
        row of the event that its chain of parents starts from; and its `trial`, if there are trials. A `parent` of -2
        is an event of the history. A given or repeated event has no parent, and its chances are missing.

    Example:
        >>> causes = bh.attribute(bh.sample(events, model), events)
        >>> causes.groupby("node")["background"].mean().round().to_dict()  # the spontaneous share
        {'cause': 1.0, 'effect': 0.0}
    """
    arranged, rows = exact_events_and_rows(result, events)
    _require_branching(result)
    if history is not None:
        arranged, blocks = with_history(result, history, arranged)
        rows = np.append(rows, _IN_HISTORY)[np.where(blocks.of_events < 0, -1, np.cumsum(blocks.of_events == 0) - 1)]
    elif continues(result, arranged) and not arranged.given.any():
        message = (
            "These events begin where the fitted ones end, so the causes of the first are missing, and they pass for "
            "background. Pass the earlier events as history=."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    result = with_stand_ins(result, arranged)
    problem = Problem(arranged, result.model, allow_empty=True)
    spaced = np.linspace(0, draw_count(result) - 1, min(draw_count(result), _DRAWS)).astype(int)
    task = partial(_of_target, result=result, draws=spaced, causes=_causes(problem))
    background, chance = np.full((2, len(events)), np.nan)
    parent = np.full(len(events), -1)
    for target, found in enumerate(Workers(progress=True).map(task, problem, label="Attributing")):
        own = rows[(arranged.nodes == target) & ~arranged.given]
        own, found = own[own >= 0], _Found(*(each[own >= 0] for each in found))
        background[own], chance[own] = found.background, found.chance
        parent[own] = np.where(found.parent < 0, -1, rows[found.parent])
    root = np.where(parent < 0, np.arange(len(events)), parent)
    while (root != (further := root[root])).any():
        root = further
    table = pd.DataFrame({"time": as_dates(events._clock, events.times), "node": pd.Index(events.names)[events.nodes]})
    table = table.assign(background=background, parent=parent, parent_probability=chance, cascade=root)
    return table.assign(trial=pd.Index(events.trial_names)[events.trials]) if events.has_trials else table


def incidents(result: Fit | Posterior, events: Events, history: Events | None = None) -> pd.DataFrame:
    """Group events into cascades by their likeliest parents, and name the root of each.

    The arguments are those of `attribute`. Only the likeliest parents are followed, so a real cascade may be split
    into several. The roots of the later pieces then have a low `probability`. So has an event whose likeliest parent
    is in the history, which also begins a cascade here. Prefer a posterior: a fit without a penalty has many small
    false edges, which make the probabilities too low.

    Returns:
        One row per cascade, in the order of `events`. Its index is the root's row in `events`, as in the `cascade`
        column of `attribute`. The columns are the root's `time`, `node` and any `trial`; the `probability` that the
        root had no parent, which is missing for a given or repeated event; the number of events, `size`; the
        `duration` from the root to the last event; and `nodes`, a tuple of the nodes in the order in which they
        joined. Dated events give dates and durations.

    Example:
        >>> found = bh.incidents(bh.fit(events, model), events)
        >>> found.nlargest(1, "size")[["node", "nodes"]].values.tolist()
        [['cause', ('cause', 'effect')]]
    """
    causes = attribute(result, events, history)
    roots, cascade, sizes = np.unique(causes["cascade"], return_inverse=True, return_counts=True)
    table = causes.filter(["time", "node", "trial"]).iloc[roots].rename_axis("cascade")
    lags = events.elapsed - events.elapsed[roots][cascade]
    durations, nodes = np.zeros(roots.size), [{name: None} for name in table["node"]]
    np.maximum.at(durations, cascade, lags)
    for row in np.argsort(lags, kind="stable"):
        nodes[cascade[row]].setdefault(events.names[events.nodes[row]])
    return table.assign(
        probability=causes["background"].to_numpy()[roots],
        size=sizes,
        duration=as_durations(events._clock, durations),
        nodes=pd.Series(map(tuple, nodes), table.index, object),
    )


def influence(result: Fit | Posterior, *, level: float = 0.95) -> pd.DataFrame:
    """How many events of each target one event of each source leads to, directly and through all chains of others.

    With G the direct offspring, the total is G + G² + ..., which is infinite along any chain through nodes
    that explode. Sites count together. The nuisance kernel is left out, and a signed link is refused.

    Args:
        result: From `fit` or `sample`, with the linear link.
        level: The mass of a posterior's central intervals.

    Returns:
        One row per `source` and `target`, with the medians `direct`, `indirect` and `total`. A posterior adds
        `direct_lower`, `direct_upper`, and so on.

    Example:
        >>> bh.influence(bh.fit(events, model)).query("total > 0.3")["source"].tolist()
        ['cause']
    """
    _require_branching(result)
    tails, layout, size = _checks.tails(level), result._layout, len(result.names)
    draws = [result._coefficients]
    if isinstance(result, Posterior):
        draws = [result._coefficients_at(k) for k in result._spaced(int(np.clip(1e8 / size**2, 40, 1000)))]
    direct = np.array([layout.columns.by_edge(each * layout.offspring).sum(axis=(2, 3)) for each in draws])
    total, names = np.maximum([_all_generations(each) for each in direct], direct), pd.Index(result.names)
    table = pd.DataFrame({"source": np.tile(names, size), "target": names.repeat(size)})
    for name, values in {"direct": direct, "indirect": total - direct, "total": total}.items():
        lower, middle, upper = np.quantile(
            values.reshape(len(draws), -1), [tails[0], 0.5, tails[1]], 0, method="nearest"
        )
        table[name] = middle
        if isinstance(result, Posterior):
            table[f"{name}_lower"], table[f"{name}_upper"] = lower, upper
    return table


def _all_generations(direct: Float[np.ndarray, "target source"]) -> Float[np.ndarray, "target source"]:
    """G + G² + ..."""
    identity = np.eye(len(direct))
    with contextlib.suppress(np.linalg.LinAlgError):
        # The inverse is not negative just when the series converges.
        if (total := np.linalg.inv(identity - direct) - identity).min() > -1e-9:
            return total
    count, loops = csgraph.connected_components(direct > 0, connection="strong")
    radii = [np.abs(np.linalg.eigvals(direct[loops == loop][:, loops == loop])).max() for loop in range(count)]
    explodes, reaches = np.array(radii)[loops] >= 1, np.isfinite(csgraph.shortest_path(direct > 0))
    calm = np.linalg.inv(identity - direct * ~explodes * ~explodes[:, None]) - identity
    return np.where(1.0 * reaches[:, explodes] @ reaches[explodes] > 0, np.inf, calm * reaches)


def _require_branching(result: Fit | Posterior) -> None:
    require_model(result)
    if not (result.model.link_function.is_identity and result.model.kernel.additive):
        raise ValueError(
            "Under a signed link, or a kernel whose effects do not add up, an event has no one cause. Fit a model with "
            "link='linear' and a kernel such as Exponential or Multiscale, or read the edges' kernel_curve."
        )


class _Causes(NamedTuple):
    """One node's events, as they are heard at one hop."""

    at: Instants
    rows: Int[np.ndarray, " cause"]  # among the problem's events
    factors: Float[np.ndarray, "cause channel"]


class _Found(NamedTuple):
    background: Float[np.ndarray, " event"]
    parent: Int[np.ndarray, " event"]
    chance: Float[np.ndarray, " event"]


def _causes(problem: Problem) -> dict[tuple[int, int], _Causes]:
    """By source and group."""
    factors, found = problem.edges.factors(problem.events), {}
    for group in range(problem.edges.n_groups):
        heard, rows = problem.edges.traced_back(problem.events, group)
        for source, own in pd.Series(rows).groupby(heard.nodes).indices.items():
            found[source, group] = _Causes(
                Instants(heard.trials[own], heard.elapsed[own]), rows[own], factors[rows[own]]
            )
    return found


def _of_target(
    problem: Problem, target: int, result: Fit | Posterior, draws: np.ndarray, causes: dict[tuple[int, int], _Causes]
) -> _Found:
    columns, at, points = problem.columns, problem.timeline.of_node(target), result._draws(target)[draws].astype(float)
    found = _Found(np.ones(at.size), np.full(at.size, -1), np.ones(at.size))
    if not at.size:
        return found
    kernel, groups = problem.model.kernel.for_target(target), problem.edges.n_groups
    for part, padded in problem.feature_chunks(target, at):
        features = np.asarray(padded)[:, : part.stop - part.start]
        rates = points @ features
        # A cause's chance is linear in these: each coefficient over the intensity, averaged over the draws.
        pulls = np.divide(1.0, rates, out=np.zeros_like(rates), where=rates > 0).T @ points / len(points)
        shares = columns.by_edge(pulls * features.T).reshape(len(pulls), columns.n_nodes, groups, -1).sum(axis=3)
        found.background[part] = found.chance[part] = np.clip(1 - shares.sum(axis=(1, 2)), 0.0, 1.0)
        pulls = columns.by_edge(pulls).reshape(len(pulls), columns.n_nodes, groups, -1, columns.n_basis)
        for source, group in np.argwhere((shares > found.chance[part, None, None]).any(axis=0)):
            own = _Found(*(values[part] for values in found))
            family = kernel.for_sources(source)
            _search(
                problem.timeline,
                family,
                at.take(part),
                causes[source, group],
                pulls[:, source, group],
                shares[:, source, group],
                own,
            )
    return found


def _search(
    timeline: Timeline,
    kernel: Kernel,
    at: Instants,
    causes: _Causes,
    pulls: Float[np.ndarray, "event channel basis"],
    share: Float[np.ndarray, " event"],
    best: _Found,
) -> None:
    """Go back through a source's events, while an earlier one could still beat the best cause so far.

    It could not once the source's share is used up, or once the kernel stays too low at all longer lags.
    """
    lags = np.unique(np.append(0.0, kernel.lag_grid(timeline.horizon)))
    lags = np.interp(np.arange(0, lags.size - 0.99, 0.125), np.arange(lags.size), lags)
    envelope = 1.05 * np.maximum.accumulate(kernel.values(lags)[::-1])[::-1]  # the margin covers peaks between lags
    largest = np.einsum("ecb,c->eb", pulls, causes.factors.max(axis=0))
    left, index = share.copy(), np.searchsorted(timeline.keys(causes.at), timeline.keys(at))
    open_ = np.flatnonzero(left > best.chance)
    while open_.size:
        stop_if_interrupted()
        index[open_] -= 1
        open_ = open_[(index[open_] >= 0) & (causes.at.trial[index[open_]] == at.trial[open_])]
        lag = at.elapsed[open_] - causes.at.elapsed[index[open_]]
        chance = np.einsum("ecb,ec,eb->e", pulls[open_], causes.factors[index[open_]], kernel.values(lag))
        better = chance > best.chance[open_]
        best.parent[open_[better]], best.chance[open_[better]] = causes.rows[index[open_[better]]], chance[better]
        left[open_] -= chance
        ceiling = (largest[open_] * envelope[np.searchsorted(lags, lag, side="right") - 1]).sum(axis=1)
        open_ = open_[np.minimum(left[open_], ceiling) > best.chance[open_]]
