"""Each event as it could be foreseen just after the one before it."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.predictive.held_out import with_history
from bayes_hawkes.predictive.inputs import exact_events_and_rows
from bayes_hawkes.predictive.process import Process, Scenarios, TrialEvents, laid_out
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.stand_ins import with_stand_ins

_RATIO = 1.25  # between the waits at which the intensity is read, which gives a chance to about 0.002
_AT_ONCE = 16
_SURELY = 12.0  # expected events, after which the next one has come but for six in a million


def next_events(result: Fit | Posterior, train: Events | None, test: Events) -> pd.DataFrame:
    """For every test event, when it was expected and on which node, as seen just after the event before it.

    This is an approximation for a posterior, which is taken at its mean. A node cannot come next while unwatched.

    Args:
        result: From `fit` or `sample`, made without the test events.
        train: The history, as in `held_out_log_likelihood`.
        test: The events to foresee. Nodes are matched by name.

    Returns:
        One row per event, in the order of `test`: its `time` and `node`; `since`, the time of the event before it or
        the start of the window; `expected_time`; `expected_node`, the likeliest; and for each node the chance
        `p_<name>` that it comes next. Rows of given events have only the first two.

    Example:
        >>> train, test = events.split(fraction=0.9)
        >>> list(bh.next_events(bh.fit(train, model), train, test))
        ['time', 'node', 'since', 'expected_time', 'expected_node', 'p_cause', 'p_effect']
    """
    exact, rows = exact_events_and_rows(result, test)
    if result.model.hops:
        raise ValueError("Sites have no one next event. Use forecast, or held_out_log_likelihood with by='event'.")
    whole, blocks = with_history(result, train, exact)
    result = with_stand_ins(result, whole)
    wanted = np.flatnonzero((blocks.of_events == 0) & ~whole.given)
    opens = np.zeros(whole.n_trials)
    np.maximum.at(opens, *blocks.opens)
    found = np.full((len(test), 2 + whole.n_nodes), np.nan)
    workers = Workers(progress=True)
    with workers.context(), workers.bar(wanted.size, "Looking ahead", "event") as bar:
        model = result.model.resolved(Timeline(whole))
        unchanged = Scenarios.unchanged(whole.n_nodes)
        process = Process(*laid_out(model, result._layout.columns, result._coefficients), None, 0, False, unchanged)
        for row, values in zip(rows[~exact.given], _foreseen(process, whole, wanted, opens), strict=True):
            found[row] = values
            bar.update()
    names, chances = pd.Index(result.names), found[:, 2:]
    table = pd.DataFrame({"time": test.times, "node": pd.Index(test.names)[test.nodes]})
    table["since"], table["expected_time"] = found[:, 0], found[:, 0] + found[:, 1]
    table["expected_node"] = pd.Series(names[np.nan_to_num(chances).argmax(axis=1)], dtype=object).mask(test.given)
    return table.join(pd.DataFrame(chances, columns=[f"p_{name}" for name in names]))


def _foreseen(process: Process, events: Events, wanted: np.ndarray, opens: np.ndarray) -> Iterator[np.ndarray]:
    """For each wanted event: the time from which it is foreseen, the expected wait, and the nodes' chances."""
    timeline, channels = Timeline(events), process.channels
    origins, known = events._origins, timeline.count_before(timeline.instants)
    shortest = min(each.kernel.lag_grid(timeline.horizon)[0] for each in channels)
    shortest = min(shortest, timeline.horizon / len(events)) / 10
    everything = TrialEvents(events.elapsed, events.nodes, events.marks, np.ones((len(events), 1), bool))
    factors, trial, taken = [each.factors(everything) for each in channels], -1, 0
    for index in wanted:
        if events.trials[index] != trial:
            trial = int(events.trials[index])
            watch = _Watch.of(timeline, trial)
            trackers, taken = (
                [each.kernel.tracker(each.weights, timeline.horizon) for each in channels],
                int(timeline.first[trial]),
            )
        for past in range(taken, known[index]):
            for tracker, own in zip(trackers, factors, strict=True):
                tracker.add(events.elapsed[past], events.nodes[past], own[past])
        taken, begun = known[index], known[index] > timeline.first[trial]
        now = max(opens[trial], events.elapsed[taken - 1] * begun)
        latest = None if events.marks is None or not begun else events.marks[known[taken - 1] : taken].mean(axis=0)
        moment = Moments(np.array(trial), origins[trial], latest)
        race = _race(process, [*map(_fork, trackers)], moment, watch, now, shortest)
        yield np.append(events.starts[trial] + now, race)


class _Watch(NamedTuple):
    """Who is watched in one trial. After the last span, it stays as it was."""

    changes: Float[np.ndarray, " change"]
    watched: Bool[np.ndarray, "change+1 node"]  # before each change, and after the last

    @classmethod
    def of(cls, timeline: Timeline, trial: int) -> "_Watch":
        nodes = range(timeline.events.n_nodes)
        edges = np.unique([0.0, *(time for each in timeline.all_edges() for time in each.elapsed[each.trial == trial])])
        if edges.size == 1:
            return cls(np.empty(0), np.ones((1, len(nodes)), bool))
        middles = Instants(np.full(edges.size - 1, trial), (edges[1:] + edges[:-1]) / 2)
        return cls(edges[1:-1], np.column_stack([timeline.watched(node, middles) for node in nodes]))


def _race(
    process: Process, trackers: list[Any], moment: Moments, watch: _Watch, now: float, shortest: float
) -> Float[np.ndarray, " 1+node"]:
    """The expected wait and the nodes' chances, with the rates taken as level over each of a run of growing steps."""
    sums, hazard, first = np.zeros(1 + len(process.baseline)), 0.0, 0
    baseline: Any = process.model.baseline
    while hazard < _SURELY:
        if first > 20 * _AT_ONCE:  # the rates have died away
            return np.append(np.inf, sums[1:])
        ends = shortest * (_RATIO ** np.arange(first, first + _AT_ONCE + 1.0) - 1)
        ends = np.union1d(ends, np.clip(watch.changes - now, ends[0], ends[-1]))
        times, widths = now + (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        latest = None if moment.latest_mark is None else np.tile(moment.latest_mark, (times.size, 1))
        basis = baseline.basis(Moments(np.full(times.size, moment.trial), moment.clock + times, latest))
        watched = watch.watched[np.searchsorted(watch.changes, times)]
        if baseline.stand_ins:
            basis[:, -baseline.stand_ins :] = ~watched[:, baseline.nodes]
        drives = [sum(each.drive(t) for each in trackers) for t in times]
        rates = process.model.link_function.intensity(basis @ process.baseline.T + drives) * watched
        total = np.maximum(rates.sum(axis=1), 1e-300)
        passed = hazard + np.cumsum(total * widths)
        waits = np.exp(-np.append(hazard, passed[:-1])) * -np.expm1(-total * widths) / total
        sums += np.append(waits.sum(), waits @ rates)
        hazard, first = passed[-1], first + _AT_ONCE
    return sums / -np.expm1(-hazard)


def _fork(tracker: Any) -> Any:
    """A copy that can look ahead. It shares what looking ahead only reads."""
    parts = getattr(tracker, "trackers", [tracker])
    shared = [
        value for each in parts for name, value in vars(each).items() if name not in ("state", "departures", "counts")
    ]
    return copy.deepcopy(tracker, {id(value): value for value in shared})
