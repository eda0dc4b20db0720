"""Goodness of fit by time rescaling: on its compensator's clock, a node is a unit Poisson process."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.grids import node_ticks
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.integration import compensators
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.ticks import TooCoarse, TrueTimes
from bayes_hawkes.predictive.complaints import complaint
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.results.edge_tests import corrected
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.stand_ins import with_stand_ins


class Rescaled(NamedTuple):
    """One node's events on its compensator's clock, with the trials laid end to end."""

    times: np.ndarray
    end: float

    def gap_scores(self) -> np.ndarray:
        """Sorted uniforms, exactly, if the gaps are exponential of any mean (Durbin's transformation)."""
        gaps = np.sort(np.diff(self.times, prepend=0.0))
        totals = np.cumsum(np.diff(gaps, prepend=0.0) * np.arange(gaps.size, 0, -1))
        return totals[:-1] / (totals[-1] or 1.0) if gaps.size else totals

    def time_scores(self) -> np.ndarray:
        """Sorted uniforms, if the rate on this clock is constant."""
        return self.times / (self.end or 1.0)


def goodness_of_fit(result: Fit | Posterior, events: Events, *, alpha: float = 0.05, seed: int = 0) -> pd.DataFrame:
    """Test whether the model describes each node's events. A failure warns, and names a remedy.

    Under the right model, a node's events are a unit Poisson process on the clock of its integrated
    intensity. Three tests look at that: the shape of the gaps, drift, and the count. The first two do not
    depend on the overall rate, so fitting it does not distort them; fitting the other parameters to the
    same events makes the tests lenient. A posterior is tested at its mean.

    Times on a rounded clock are first drawn within their tick: given the model if it is linear and the events have
    a `resolution`, and otherwise at random, which is an approximation. The tick is then in the frame's `attrs["tick"]`.

    Args:
        result: From `fit` or `sample`.
        events: The fitted events, or new ones. Nodes are matched by name.
        alpha: The chance of rejecting any node of a correct model (Holm's method).
        seed: For the spreading of rounded times.

    Returns:
        One row per `node`: its `events` and their `expected` number; the gaps' Kolmogorov-Smirnov
        `distance`, from 0 to 1; `p_gaps`, `p_drift` and `p_count`, missing where there are too few
        events; their combined `p_value`; whether the node is `rejected`; and if so its worst `problem`:
        "clustered", "regular", "drift" or "count".

    Example:
        >>> bh.goodness_of_fit(bh.fit(events, model), events)["rejected"].tolist()
        [False, False]
    """
    _checks.fraction("alpha", alpha)
    events = checked_events(result, events)
    nodes, tick = rescale(result, events, seed)
    table = pd.DataFrame([_tests(node) for node in nodes])
    table.insert(0, "node", pd.Index(result.names))
    q_values = corrected(table["p_value"].to_numpy(), np.ones(len(table), bool), "holm")
    table.insert(table.columns.size - 1, "rejected", q_values <= alpha)
    table["problem"] = table["problem"].where(table["rejected"], "")
    table.attrs["tick"] = tick
    if table["rejected"].any():
        warnings.warn(complaint(result, events, table, tick), AccuracyWarning, stacklevel=2)
    return table


def rescale(result: Fit | Posterior, events: Events, seed: int) -> tuple[list[Rescaled], float]:
    """Every node's rescaled events, and the tick over which times were spread, or zero."""
    result, timeline = with_stand_ins(result, events), Timeline(events)
    tick = events.resolution or float(min(node_ticks(timeline)[events.counts > 0], default=0.0))
    problem = Problem(events.dithered(tick, seed=seed) if tick else events, result.model, allow_empty=True)
    if events.resolution and problem.link.is_identity and problem.model.kernel.additive:
        problem = _at_true_times(result, events, np.random.default_rng(seed))
    # Under a non-linear link the features on the quadrature's grid are the cost, so targets share them.
    alone = problem.link.is_identity or problem.per_target
    size = 1 if alone else max(1, 2**21 // (len(events) + 1))
    everyone = np.arange(events.n_nodes)
    groups = Workers().map(
        lambda problem, first: _of_group(problem, everyone[first : first + size], result._coefficients),
        problem,
        targets=range(0, events.n_nodes, size),
    )
    return [node for group in groups for node in group], tick


def _at_true_times(result: Fit | Posterior, events: Events, rng: np.random.Generator) -> Problem:
    """Times drawn given the model are a sample of it, if it is right."""
    times = TrueTimes.at_random(events, rng)
    with Workers().context(), contextlib.suppress(TooCoarse):
        strong = result._coefficients.copy()
        edges = result._layout.columns.blocks(strong)
        edges[edges < 0.01 * edges.max()] = 0.0  # these hardly move a time, and would make every pair a candidate
        for _ in range(8):
            times = times.redrawn(Problem(times.events, result.model, allow_empty=True), strong, rng)
    return Problem(times.events, result.model, allow_empty=True)


def _of_group(problem: Problem, targets: np.ndarray, coefficients: np.ndarray) -> list[Rescaled]:
    timeline, own = problem.timeline, np.flatnonzero(np.isin(problem.events.nodes, targets) & ~problem.events.given)
    at = Instants(*map(np.concatenate, zip(timeline.instants.take(own), timeline.ends(), strict=True)))
    order = np.argsort(timeline.keys(at), kind="stable")
    values, error = compensators(problem, int(targets[0]), coefficients[targets], at.take(order))
    if (error > 0.1 * np.sqrt(problem.counts[targets] + 1)).any():
        message = f"The rescaled clock is only good to about {error.max():.2g} events. Use a smoother kernel."
        warnings.warn(message, AccuracyWarning, stacklevel=1)
    at_events, at_ends = np.split(values[np.argsort(order)], [own.size])
    # A gap runs on into the next trial. Dropping the unfinished ones would leave too many short gaps.
    clock = at_events + (np.cumsum(at_ends, axis=0) - at_ends)[problem.events.trials[own]]
    return [
        Rescaled(clock[problem.events.nodes[own] == target, k], float(at_ends[:, k].sum()))
        for k, target in enumerate(targets)
    ]


def _tests(node: Rescaled) -> dict[str, float | str]:
    count = node.times.size
    (distance, p_gaps), (_, p_drift) = _uniformity(node.gap_scores()), _uniformity(node.time_scores())
    p_count = min(1.0, 2 * stats.poisson.cdf(count, node.end), 2 * stats.poisson.sf(count - 1, node.end))
    p_values = np.array([p_gaps, p_drift, p_count])
    worst = int(np.nanargmin(p_values))
    return {
        "events": count,
        "expected": node.end,
        "distance": abs(distance),
        "p_gaps": p_gaps,
        "p_drift": p_drift,
        "p_count": p_count,
        "p_value": min(1.0, np.isfinite(p_values).sum() * p_values[worst]),  # Bonferroni
        "problem": ["clustered" if distance > 0 else "regular", "drift", "count"][worst],
    }


def _uniformity(scores: np.ndarray) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance, positive if the scores are too small, and its p-value."""
    if not scores.size:
        return np.nan, np.nan
    test = stats.ks_1samp(scores, stats.uniform.cdf)
    return float(test.statistic * test.statistic_sign), float(test.pvalue)
