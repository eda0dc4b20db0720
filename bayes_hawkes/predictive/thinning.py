"""Simulation of any model by Ogata's thinning."""

import numpy as np

from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.predictive.process import Process, TrialEvents


@np.errstate(over="ignore")  # an infinite bound is an explosion, reported below
def thin(
    process: Process, past: TrialEvents, trial: int, origin: float, begin: float, end: float, rng: np.random.Generator
) -> TrialEvents:
    """New events in (begin, end]; the baseline's clock reads `origin` at time zero."""
    link, baseline, channels = process.model.link_function, process.model.baseline, process.channels()
    trackers = [channel.kernel.tracker(channel.weights, end) for channel in channels]
    constant = baseline.n_basis == 1 or baseline.follows_events  # at least between events

    def level(time: float) -> np.ndarray:
        moments = Moments(np.array([trial]), np.array([time + origin]), None if latest is None else latest[None])
        return process.baseline @ baseline.basis(moments)[0]

    for channel, tracker in zip(channels, trackers, strict=True):
        for event in zip(past.times, past.nodes, channel.factors(past), strict=True):
            tracker.add(*event)
    latest = None
    if past.marks is not None and past.times.size:
        latest = past.marks[past.times == past.times[-1]].mean(axis=0)
    top = level(begin) if constant else baseline.ceiling(process.baseline)
    times: list[float] = []
    nodes: list[int] = []
    marks: list[np.ndarray] = []
    now, tick, plain = begin, float(np.spacing(end)), np.ones(1)
    while now < end:
        highest, until = top, end
        for tracker in trackers:
            drive, limit = tracker.ceiling(now)
            highest, until = highest + drive, min(until, limit)
        bound = float(link.intensity(highest).sum())
        if not bound * tick <= 1:  # more than an event per tick of the clock
            process.check_size(np.inf)
        now = now + rng.exponential() / bound if bound > 0 else until
        if now >= until:
            now = until
            continue
        predictor = sum([tracker.drive(now) for tracker in trackers], top if constant else level(now))
        cumulative = link.intensity(predictor).cumsum()
        if cumulative[-1] > bound * (1 + 1e-9):
            raise RuntimeError(f"{process.model.kernel!r} has peaks too narrow to bound. Give it more kinks.")
        node = int(cumulative.searchsorted(rng.random() * bound, side="right"))
        if node == cumulative.size:
            continue
        times.append(now)
        nodes.append(node)
        process.check_size(len(times))
        if process.marks is not None:
            marks.append(latest := process.marks.one(rng, node, latest))
            top = level(now) if baseline.follows_events else top
        for channel, tracker in zip(channels, trackers, strict=True):
            tracker.add(now, node, plain if channel.marks is None else channel.marks.evaluate(marks[-1][None])[0])
    run = TrialEvents(np.array(times), np.array(nodes, dtype=int), None)
    if process.marks is None:
        return run
    return run._replace(marks=np.array(marks) if marks else process.marks.several(rng, run.nodes))
