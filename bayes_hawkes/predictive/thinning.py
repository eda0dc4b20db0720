"""Simulation of any model by Ogata's thinning. All scenarios thin the same candidates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.predictive.process import Channel, Process, TrialEvents


class _Drive(NamedTuple):
    channel: Channel
    tracker: Any
    hears: int  # the scenario whose events it takes in
    reaches: np.ndarray  # (scenario, 1): one for those that it acts on


@np.errstate(over="ignore", invalid="ignore")  # an infinite bound is an explosion, reported below
def thin(
    process: Process, given: TrialEvents, trial: int, origin: float, begin: float, end: float, rng: np.random.Generator
) -> TrialEvents:
    """New events in (begin, end], among the `given` ones; the baseline's clock reads `origin` at time zero."""
    link, baseline, fires = process.model.link_function, process.model.baseline, process.scenarios.fires
    drives = list(_drives(process, end)) if end > begin else []
    constant = baseline.n_basis == 1 or baseline.follows_events  # at least between events
    factors, arrivals = [drive.channel.factors(given) for drive in drives], [*given.times.tolist(), np.inf]
    taken, latest = 0, None

    def level(time: float) -> np.ndarray:
        moments = Moments(np.array([trial]), np.array([time + origin]), None if latest is None else latest[None])
        return process.baseline @ baseline.basis(moments)[0]

    top = level(begin) if constant else baseline.ceiling(process.baseline)
    drawn: list[tuple[float, int, np.ndarray]] = []
    marks: list[np.ndarray] = []
    now, tick, plain = begin, float(np.spacing(end)), np.ones(1)
    while now < end:
        if arrivals[taken] <= now:
            first, taken = taken, int(given.times.searchsorted(now, side="right"))
            for drive, own in zip(drives, factors, strict=True):
                for event in first + np.flatnonzero(given.happens[first:taken, drive.hears]):
                    drive.tracker.add(arrivals[event], given.nodes[event], own[event])
            if given.marks is not None:
                latest = given.marks[given.times.searchsorted(arrivals[taken - 1]) : taken].mean(axis=0)
                top = level(now) if baseline.follows_events else top
        highest, until = top, min(end, arrivals[taken])
        for drive in drives:
            ceiling, limit = drive.tracker.ceiling(now)
            highest, until = highest + drive.reaches * ceiling, min(until, limit)
        bound = float(np.maximum.reduce(link.intensity(highest), where=fires, initial=0.0).sum())
        if not bound * tick <= 1:  # more than an event per tick of the clock
            process.check_size(np.inf)
        now = now + rng.exponential() / bound if bound > 0 else until
        if now >= until:
            now = until
            continue
        predictor = sum([drive.reaches * drive.tracker.drive(now) for drive in drives], top if constant else level(now))
        rates = link.intensity(predictor)
        cumulative = np.maximum.reduce(rates, where=fires, initial=0.0).cumsum()
        if cumulative[-1] > bound * (1 + 1e-9):
            raise RuntimeError(f"{process.model.kernel!r} has peaks too narrow to bound. Give it more kinks.")
        height = rng.random() * bound
        node = int(cumulative.searchsorted(height, side="right"))
        if node == cumulative.size:
            continue
        happens = fires[:, node] & (height < rates[:, node] + (cumulative[node - 1] if node else 0.0))
        drawn.append((now, node, happens))
        process.check_size(len(drawn), now - begin)
        if process.marks is not None:
            marks.append(latest := process.marks.one(rng, node, latest))
            top = level(now) if baseline.follows_events else top
        for channel, tracker, hears, _ in drives:
            if happens[hears]:
                tracker.add(now, node, plain if channel.marks is None else channel.marks.evaluate(marks[-1][None])[0])
    times, nodes, where = map(np.array, zip(*drawn, strict=True)) if drawn else np.empty((3, 0))
    run = TrialEvents(times, nodes.astype(int), None, where.astype(bool).reshape(-1, len(fires)))
    if process.marks is None:
        return run
    return run._replace(marks=np.array(marks) if marks else process.marks.several(rng, run.nodes))


def _drives(process: Process, end: float) -> Iterator[_Drive]:
    edges = process.scenarios.edges
    for channel in process.channels:
        if not channel.has_edges:
            yield _Drive(channel, channel.kernel.tracker(channel.weights, end), 0, np.ones((len(edges), 1)))
            continue
        for scenario, reaches in enumerate(np.eye(len(edges))):
            weights = channel.weights * edges[scenario, :, :, None, None]
            yield _Drive(channel, channel.kernel.tracker(weights, end), scenario, reaches[:, None])
