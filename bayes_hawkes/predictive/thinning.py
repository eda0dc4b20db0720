"""Simulation of any model by Ogata's thinning."""

import numpy as np

from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.model.links import LINKS
from bayes_hawkes.predictive.process import Process, Run


def thin(
    process: Process, past: Run, trial: int, origin: float, begin: float, end: float, rng: np.random.Generator
) -> Run:
    """New events in (begin, end]; the baseline's clock reads `origin` at time zero."""
    link, baseline, channels = LINKS[process.model.link], process.model.baseline, process.channels()
    trackers = [channel.kernel.tracker(channel.weights, end) for channel in channels]
    constant = baseline.n_basis == 1 or baseline.follows_events  # at least between events

    def take_in(run: Run) -> None:
        for channel, tracker in zip(channels, trackers, strict=True):
            for time, node, factors in zip(run.times, run.nodes, process.factors(channel, run), strict=True):
                tracker.add(time, node, factors)

    def level(time: float) -> np.ndarray:
        moments = Moments(
            np.array([trial]), np.array([time + origin]), None if latest is None else latest[None]
        )
        return process.baseline @ baseline.basis(moments)[0]

    take_in(past)
    latest = None
    if past.marks is not None and past.times.size:
        latest = past.marks[past.times == past.times[-1]].mean(axis=0)
    top = level(begin) if constant else baseline.ceiling(process.baseline)
    times: list[float] = []
    nodes: list[int] = []
    marks: list[np.ndarray] = []
    now = begin
    while now < end:
        drives, limits = zip(*(tracker.ceiling(now) for tracker in trackers), strict=True)
        with np.errstate(over="ignore"):
            bound = float(link.intensity(top + sum(drives)).sum())
        if bound * np.spacing(end) > 1:  # more than an event per tick of the clock
            process.check_size(np.inf)
        until = min(end, *limits)
        now = now + rng.exponential() / bound if bound > 0 else until
        if now >= until:
            now = until
            continue
        predictor = (top if constant else level(now)) + sum(tracker.drive(now) for tracker in trackers)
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
            marks.append(latest := process.marks.one(rng, latest))
            top = level(now) if baseline.follows_events else top
        take_in(Run(np.array([now]), np.array([node]), marks[-1][None] if marks else None))
    drawn = None if process.marks is None else np.array(marks) if marks else process.marks.several(rng, 0)
    return Run(np.array(times), np.array(nodes, dtype=int), drawn)
