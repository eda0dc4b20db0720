"""A change that sets in at the end of the history: silent nodes, cut edges and added events."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted, preview
from bayes_hawkes.data.readers.bins import whole_counts
from bayes_hawkes.data.readers.layout import plain
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.predictive.process import Process, Scenarios
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.export import edge_pairs
from bayes_hawkes.results.matching import check_unit


class Change(NamedTuple):
    fires: Bool[np.ndarray, " node"]
    edges: Bool[np.ndarray, "target source"]
    frame: Events  # the history, and as its only given events those that are added
    words: str

    @classmethod
    def of(
        cls, result: Result, history: Events, horizon: float, nodes: Any, edges: Any, added: Any, marked: bool
    ) -> "Change | None":
        """From the arguments of `forecast`, or None if they change nothing. `marked` says whether marks matter."""
        layout, size = result._layout, len(result.names)
        nodes = [] if nodes is None else [nodes] if np.isscalar(nodes) else list(nodes)
        pairs = [] if edges is None else edge_pairs(edges, "without_edges")
        fires, kept = np.ones(size, bool), np.ones((size, size), bool)
        fires[[layout.index(node) for node in nodes]] = False
        for source, target in pairs:
            kept[layout.index(target), layout.index(source)] = False
        frame = history._with(given=np.zeros(len(history), bool))
        if added is not None:
            frame = _with_added(result, frame, added, horizon, marked)
        words = [f"without the nodes {layout.listed(np.flatnonzero(~fires))}"] * bool(nodes)
        words += [f"without the edges {preview([f'{source} → {target}' for source, target in pairs])}"] * bool(pairs)
        words += [f"with {counted(len(frame) - len(history), 'added event')}"] * (len(frame) > len(history))
        return cls(fires, kept, frame, "; ".join(words)) if words else None

    def applied(self, process: Process) -> Process:
        changed = Scenarios(self.fires[None], self.edges[None])
        if all(channel.has_edges for channel in process.channels):
            return process._replace(scenarios=changed)
        if process.model.baseline.follows_events or getattr(process.marks, "chained", False):
            raise ValueError(
                "A hidden drive is kept as it would have been without the change, which cannot be done if the baseline "
                "or the marks follow the latest event. Use independent marks and another baseline, or no nuisance."
            )
        both = zip(process.scenarios, changed, strict=True)
        return process._replace(scenarios=Scenarios(*map(np.concatenate, both)))


def _with_added(result: Result, history: Events, added: Any, horizon: float, marked: bool) -> Events:
    if isinstance(added, Events):
        check_unit(result, added)
        added = added.to_frame()
    marks = history.mark_names * marked
    needed = ["time", "node", *["trial"] * (history.n_trials > 1), *marks]
    if not isinstance(added, Mapping | pd.DataFrame) or not set(needed) <= set(added):
        raise ValueError(f"with_events must be Events, or a frame or a dict with the columns {preview(needed, 20)}.")
    table = pd.DataFrame(added, index=[0] if all(np.ndim(added[name]) == 0 for name in added) else None)
    for name in (name for name in table if plain(name) in ("count", "counts", "n") and name not in history.mark_names):
        table = table.iloc[
            np.repeat(np.arange(len(table)), whole_counts(table[[name]].to_numpy(float))[:, 0].astype(int))
        ]
    if not len(table):
        return history
    codes = {str(name): code for code, name in enumerate(history.trial_names)}
    trials = np.array([codes.get(str(name), -1) for name in table.get("trial", [*codes] * len(table))])
    if (trials < 0).any():
        raise ValueError(f"with_events has a trial that the history lacks. Use {preview(history.trial_names)}.")
    times, jitter = history._time(table["time"], "with_events"), Timeline(history).jitter
    ahead = times - history._ends[trials]
    if (outside := ~((ahead >= -jitter) & (ahead <= horizon + jitter))).any():
        end = history._ends[trials[outside][0]]
        raise ValueError(
            f"with_events has an event at {times[outside][0]:.12g}, but the forecast runs from {end:.12g} to "
            f"{end + horizon:.12g}. Give times on the history's clock, within that span."
        )
    nodes = table["node"].map({name: result._layout.index(name) for name in table["node"].unique()}).to_numpy(int)
    new = {"times": times, "elapsed": history.durations[trials] + np.maximum(ahead, 0.0), "nodes": nodes}
    new |= {"trials": trials, "given": np.ones(len(table), bool)}
    if history.marks is not None:
        new["marks"] = table[list(marks)].to_numpy(float) if marked else np.zeros((len(table), history.marks.shape[1]))
        if not np.isfinite(new["marks"]).all():
            raise ValueError("with_events has a mark that is missing or infinite. Give finite numbers.")
    return history._with(**{name: np.concatenate([vars(history)[name], own]) for name, own in new.items()})
