"""The container that every model reads."""

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.building import build
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.conversions import as_numbers
from bayes_hawkes.data.findings import Finding, reading
from bayes_hawkes.data.labels import Codes, Label, counted, preview
from bayes_hawkes.data.observation import Spans, around, as_frame, changed, grouped, holding, of_any_node
from bayes_hawkes.data.readers.bins import bin_arguments
from bayes_hawkes.data.readers.cells import Spelling
from bayes_hawkes.data.readers.containers import list_arguments
from bayes_hawkes.data.readers.formats import load_spans
from bayes_hawkes.data.readers.frames import COUNT_MARK, ColumnChoice, LabelColumn, frame_arguments
from bayes_hawkes.data.shuffling import uniform_times
from bayes_hawkes.data.silences import active_spans
from bayes_hawkes.data.split import split_by_time, split_by_trial
from bayes_hawkes.data.stretches import by_time, by_trial
from bayes_hawkes.data.windows import Floats

_PER_EVENT = ("times", "elapsed", "nodes", "trials", "marks", "given")
_PLAIN_NUMBERS = Clock(np.zeros(0))


class Events:
    """Immutable, validated events, sorted by trial, then time, then node.

    Args:
        times: (event,). In any unit and any order; ties and duplicates are kept here. Dates become seconds since
            1970 (UTC).
        nodes, trials: (event,). Each event's label, an integer or text. History never crosses from one trial to
            another.
        marks: (event,) or (event, column), or a dict or frame of columns. Numbers that the events carry, such
            as magnitudes.
        start, end: The observed window, both ends included, in the unit of `times`: one value, one per trial in
            the order of `trial_names`, or a dict from trial to value, which may list trials with no events. The
            default is from the first event to the last. Trials share that window, unless no two of them overlap
            in time or their starts differ: then each has its own. `start="first"` and `end="last"` are each
            trial's own first and last event, for sequences of unequal length.
        names: (node,). All nodes in order, silent ones too; integer `nodes` may be positions in a list of text
            names. The default is the labels in natural order ("2" before "10").
        observed: When each node was watched: a frame of `start` and `end`, with optional `node` and `trial`
            columns, a list of (start, end) pairs, or a pynapple `IntervalSet`. A row without a node holds for all
            nodes. History crosses a gap; the likelihood does not.
        given: (event,) booleans, or "first" for the first event of every trial. A given event acts on others and
            is not itself explained. It may come before `start`, as may any event if `observed` is used.
        resolution: The clock's tick, as a number or a duration. An event recorded at `t` happened somewhere in
            `[t, t + resolution)`.
        neighbours: For trials that are sites on one clock and can act on each other, such as devices: the linked
            pairs of trial labels, an adjacency matrix labelled by trial, a networkx graph, the path of a CSV file
            with either, or "all" if the graph is not known. Links act both ways. See `hops` in `Hawkes`.

    Attributes:
        times, elapsed: (event,) float64. Time as given, and time since the start of the event's trial.
            `elapsed` is subtracted before rounding, so it keeps the precision of integer nanoseconds.
        nodes, trials: (event,) int64. Positions in the tuples `names` and `trial_names`.
        marks: (event, column) float64, or None. Its columns are named by `mark_names`.
        counts: (node,) int64. Each node's number of events over all trials.
        starts, durations: (trial,) float64. The window of each trial, with any history before `start`.
        given: (event,) bool. Also true for events outside their node's observed spans.
        resolution: float, or None for an exact clock.
        has_trials: bool. Whether trials were given. If not, there is one.

    Example:
        >>> events = Events([2.5, 0.5, 1.0], ["b", "a", "b"], start=0, end=4)
        >>> events
        Events(3 events, 2 nodes ['a', 'b'], window 0 to 4)
        >>> events.counts.tolist()
        [1, 2]
    """

    times: Floats
    elapsed: Floats
    nodes: Codes
    trials: Codes
    counts: Codes
    marks: Floats | None
    mark_names: tuple[str, ...]
    names: tuple[Label, ...]
    trial_names: tuple[Label, ...]
    has_trials: bool
    starts: Floats
    durations: Floats
    given: np.ndarray
    resolution: float | None
    _ends: Floats
    _spans: Spans | None
    _links: Any  # (link, 2) positions among the trials, "all" or None
    _clock: Clock  # without ticks: it keeps the unit and the zone
    _began: tuple[tuple[Label, float], ...] = ()  # when trials began, for those whose window has been cut since
    _findings: tuple[Finding, ...] = ()

    @reading()
    def __init__(
        self,
        times: ArrayLike,
        nodes: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        marks: Any = None,
        start: Any = None,
        end: Any = None,
        names: Iterable[Label] | None = None,
        observed: Any = None,
        given: Any = None,
        resolution: Any = None,
        neighbours: Any = None,
    ) -> None:
        observation = {"observed": observed, "given": given, "resolution": resolution, "neighbours": neighbours}
        self._store(**build(times, nodes, trials, marks, names, {"start": start, "end": end}, observation))

    @classmethod
    @reading()
    def from_lists(
        cls,
        lists: Any,
        *,
        names: Iterable[Label] | None = None,
        start: Any = None,
        end: Any = None,
        observed: Any = None,
        given: Any = None,
        resolution: Any = None,
        neighbours: Any = None,
    ) -> Self:
        """Build events from one array of times per node.

        Args:
            lists: A list or dict of arrays, or one of those per trial: `[trial][node]` as in tick, or `{trial:
                {node: times}}`. Also a pynapple `TsGroup` or several `Ts`, whose epochs become trials, and neo
                spike trains (a list, a list per trial, a `Segment`, a `Block`, or a `Group` per neuron). Those two
                give seconds and bring their own windows. A pandas Series of arrays is a dict by its index.
            names, start, end: As in `Events`. Nodes and trials keep the order they are given in.
            observed, given, resolution, neighbours: As in `Events`. Booleans in `given` are nested as the times are.

        Example:
            >>> Events.from_lists({"a": [0.5, 2.0], "b": []}, start=0, end=3)
            Events(2 events, 2 nodes ['a', 'b'] of which 1 silent, window 0 to 3)
            >>> Events.from_lists([[[0.1], [0.9], [0.4]], [[0.2], [], [0.7]]], start=0, end=1)
            Events(5 events, 3 nodes [0, 1, 2], 2 trials with the shared window 0 to 1)
        """
        return cls(
            **list_arguments(lists, names, start, end, observed, given), resolution=resolution, neighbours=neighbours
        )

    @classmethod
    def from_counts(cls, counts: Any, width: Any, *, start: Any = 0, names: Iterable[Label] | None = None) -> Self:
        """Build events from counts in bins. Each event has the time at which its bin starts.

        Args:
            counts: (bin, node), as an array or a frame. A bin with NaN was not watched. An index of dates, or of
                numbers one width apart, gives the bins' starts.
            width: The length of a bin, as a number or a duration. It becomes the `resolution`.
            start: When the first bin starts, as a number or a date.
            names: (node,). The default is a frame's columns, which are matched by label, or else 0, 1, ...

        Example:
            >>> Events.from_counts([[2, 0], [1, 3], [0, 0]], 0.5, names=["a", "b"])
            Events(6 events, 2 nodes ['a', 'b'], window 0 to 1.5, resolution 0.5)
        """
        return cls(**bin_arguments(counts, width, start, names))

    @classmethod
    @reading()
    def from_frame(
        cls,
        frame: Any,
        *,
        time: ColumnChoice = None,
        node: LabelColumn = None,
        trial: LabelColumn = None,
        marks: ColumnChoice = None,
        unit: str | None = None,
        start: Any = None,
        end: Any = None,
        names: Iterable[Label] | None = None,
        date_order: str | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
        observed: Any = None,
        given: Any = None,
        resolution: Any = None,
        counts: ColumnChoice | bool = None,
        neighbours: Any = None,
    ) -> Self:
        """Build events from a pandas or polars frame, or a dict of columns, with one row per event.

        Args:
            time, node, trial: A column's name in any letter case, or its position from 0. Left out, each is
                found where that is unambiguous. `node=False` and `trial=False` say that there is no such
                column. `time` may be a list: a date and a time of day, or year, month, day, hour, minute and second.
                `node` may be a list too, such as a probe and a cluster. Their labels are joined, as in "A/7".
            marks: A column of numbers, or a list of them. Marks are read only when asked for.
            unit: What dates (counted from 1970, UTC) and durations become: "ns", "us", "ms", "s" (the default),
                "min", "h", "days", "weeks" or "years". Numbers stay as they are.
            start, end, names: As in `Events`. Where the times are dates, so are `start` and `end`.
            date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
            timezone: The zone of dates that state none, such as "Europe/Paris". The default takes them as
                written.
            decimal: "." or ",", for text such as 1,234.
            observed, given, resolution, neighbours: As in `Events`. `given` may also name a column.
            counts: The column that counts each row's events, or a list with a column for each node. True takes
                all other columns of numbers, and False says that each row is one event. The bins' width is
                `resolution`, by default the step between the times.

        Example:
            >>> frame = pd.DataFrame({"date": ["1970-01-02", "1970-01-05"], "city": ["Oslo", "Lima"]})
            >>> Events.from_frame(frame, node="city", unit="days")
            Events(2 events, 2 nodes ['Lima', 'Oslo'], window 1 to 4)
        """
        spelling = Spelling(decimal, date_order, timezone)
        columns = frame_arguments(
            frame,
            time=time,
            node=node,
            trial=trial,
            marks=marks,
            unit=unit,
            spelling=spelling,
            given=given,
            resolution=resolution,
            counts=counts,
            names=names,
        )
        return cls(
            **columns, start=start, end=end, observed=load_spans(observed, decimal=decimal), neighbours=neighbours
        )._expanded()

    def _expanded(self) -> Self:
        """Repeat each row of a table of counts as often as its count, which is its last mark."""
        if self.marks is None or self.mark_names[-1] != COUNT_MARK:
            return self
        rows, names = np.repeat(np.arange(len(self)), self.marks[:, -1].astype(np.int64)), self.mark_names[:-1]
        return self._subset(rows, marks=self.marks[rows, :-1] if names else None, mark_names=names)

    @classmethod
    def _from_codes(
        cls,
        times: ArrayLike,
        nodes: ArrayLike,
        trials: ArrayLike,
        *,
        names: Sequence[Label],
        trial_names: Sequence[Label],
        has_trials: bool,
        starts: ArrayLike,
        ends: ArrayLike,
        marks: ArrayLike | None = None,
        mark_names: Sequence[str] = (),
        given: ArrayLike | None = None,
        spans: Spans | None = None,
        resolution: float | None = None,
        clock: Clock = _PLAIN_NUMBERS,
    ) -> Self:
        """Sort coded events without checking them. There may be none."""
        times, trials = np.asarray(times, dtype=np.float64), np.asarray(trials, dtype=np.int64)
        starts, ends = (np.full(len(trial_names), bound, dtype=np.float64) for bound in (starts, ends))
        return cls.__new__(cls)._store(
            times=times,
            elapsed=times - starts[trials],
            nodes=np.asarray(nodes, dtype=np.int64),
            trials=trials,
            marks=None if marks is None else np.column_stack([np.asarray(marks, dtype=np.float64)]),
            mark_names=tuple(mark_names),
            names=tuple(names),
            trial_names=tuple(trial_names),
            has_trials=has_trials,
            starts=starts,
            durations=ends - starts,
            given=np.zeros(len(times), dtype=bool) if given is None else np.asarray(given, dtype=bool),
            resolution=resolution,
            _ends=ends,
            _spans=spans,
            _links=None,
            _clock=clock,
        )

    def _store(self, **state: Any) -> Self:
        # Marks break the last ties, so that the order of the input leaves no trace.
        marks = () if state["marks"] is None else state["marks"].T[::-1]
        if not state["given"].any():
            state["given"] = np.zeros(len(state["times"]), dtype=bool)
        state["_spans"] = changed(state["_spans"], lambda *own: own, state["durations"])
        order = np.lexsort((~state["given"], *marks, state["nodes"], state["elapsed"], state["trials"]))
        for key in _PER_EVENT:
            if state[key] is not None:
                state[key] = state[key][order]
        self.__setstate__(state | {"counts": np.bincount(state["nodes"], minlength=len(state["names"]))})
        return self

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes replaced, sorted anew and not checked."""
        return self.__new__(type(self))._store(**vars(self) | changes)

    def _subset(self, kept: Any, **changes: Any) -> Self:
        """`_with`, on the events that the index `kept` picks."""
        arrays = {key: vars(self)[key] for key in _PER_EVENT}
        return self._with(**{key: array[kept] for key, array in arrays.items() if array is not None} | changes)

    def _renumbered(self, names: Sequence[Label], codes: ArrayLike, **changes: Any) -> Self:
        """`_with`, where node `i` becomes `names[codes[i]]`, or is left out with its events if `codes[i]` is -1.

        A new node is silent, and watched whenever any node was.
        """
        codes, spans = np.asarray(codes, dtype=np.int64), self._spans
        if spans is not None:
            group = np.full(len(names), len(spans.trial))
            group[codes[codes >= 0]] = spans.group[codes >= 0]
            spans = grouped(group, [*spans.each(), of_any_node(spans, self.durations)], self.durations)
        state: dict[str, Any] = {**vars(self), "nodes": codes[self.nodes], "names": tuple(names), "_spans": spans}
        state |= changes
        kept = codes[self.nodes] >= 0
        return self._with(**state | {key: state[key][kept] for key in _PER_EVENT if state[key] is not None})

    def _watched(self, group: int, trial: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Whether a group of nodes was watched at each instant. Spans include both their ends."""
        if self._spans is None:
            return np.ones(np.broadcast(trial, elapsed).shape, dtype=bool)
        return holding(self._spans.of(group), trial, elapsed) >= 0

    def _time(self, value: Any, name: str) -> Any:
        """A time as a float on the events' clock, or several as an array. Numbers pass through."""
        return as_numbers(self._clock, value, name)

    def _length(self, value: Any, name: str) -> Any:
        """A duration as a float in the events' unit, or several as an array. Numbers pass through."""
        return as_numbers(self._clock, value, name, length=True)

    @property
    def _origins(self) -> Floats:
        """A baseline's clock at the start of each window: the time since the trial began, or else the time itself."""
        if not self.has_trials:
            return self.starts
        if not (began := dict(self._began)):
            return np.zeros(self.n_trials)
        return self.starts - [began.get(*own) for own in zip(self.trial_names, self.starts, strict=True)]

    @property
    def _beginnings(self) -> tuple[tuple[Label, float], ...]:
        """The `_began` of events that continue these."""
        return tuple(zip(self.trial_names, (self.starts - self._origins).tolist(), strict=True)) * self.has_trials

    @property
    def _node_ticks(self) -> list[float]:
        """The `resolution` for each node. Only a clock that was found, and not stated, differs between nodes."""
        found = [each for each in self._findings if each.kind == "clock" and self.resolution]
        return found[0].by_name(self.names) if found else [self.resolution or 0.0] * self.n_nodes

    @property
    def _tick_cells(self) -> tuple[Floats, Floats]:
        """The middle and the width of the span in which each event happened, less its recorded time.

        A node on a coarser clock than others may round up or down, so its span is centred on theirs.
        """
        widths = np.array(self._node_ticks)[self.nodes]
        return np.full(len(self), widths.min(initial=self.resolution or 0.0) / 2), widths

    @property
    def _seconds_per_unit(self) -> float | None:
        return self._clock.seconds_per_unit

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in (*state.values(), *_arrays(state["_spans"])):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Events is immutable. Build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Events is immutable. Build a new one to change {name}.")

    @property
    def _shared(self) -> bool:
        return bool(np.all(self.starts == self.starts[0]) and np.all(self._ends == self._ends[0]))

    @property
    def start(self) -> float | Floats:
        """Start of the window: a float if the trials share it, otherwise shaped (trial,)."""
        return float(self.starts[0]) if self._shared else self.starts

    @property
    def end(self) -> float | Floats:
        """End of the window: a float if the trials share it, otherwise shaped (trial,)."""
        return float(self._ends[0]) if self._shared else self._ends

    @property
    def observed(self) -> pd.DataFrame | None:
        """The watched spans, with `start`, `end`, `node` and `trial`, or None if everything was watched."""
        return None if self._spans is None else as_frame(self._spans, vars(self))

    @property
    def neighbours(self) -> list[tuple[Label, ...]] | str | None:
        """The linked pairs of trials, "all", or None if the trials are independent."""
        if not isinstance(self._links, np.ndarray):
            return self._links
        return [tuple(self.trial_names[end] for end in link) for link in self._links]

    def active_spans(self) -> pd.DataFrame:
        """Give the watched spans without the long silences of all nodes, as a frame to pass as `observed`.

        Example:
            >>> Events([*range(50), *range(1000, 1050)]).active_spans()
                start     end
            0     0.0    49.0
            1  1000.0  1049.0
        """
        return active_spans(self)

    @property
    def n_nodes(self) -> int:
        """Number of nodes, silent ones too."""
        return len(self.names)

    @property
    def n_trials(self) -> int:
        """Number of trials, empty ones too."""
        return len(self.trial_names)

    def split(
        self, at: Any = None, *, fraction: float | None = None, trials: Iterable[Label] | None = None
    ) -> tuple[Self, Self]:
        """Divide into (train, test), both with all the nodes. The test part starts with no history.

        A baseline's clock runs on across the cut, so a rhythm keeps its phase.

        Args:
            at: A time, in the unit of `times` or as a date. Events from then on are the test part.
            fraction: The share of each trial's window, from its start, that is the training part.
            trials: The labels of the trials that are the test part.

        Example:
            >>> train, test = Events([1, 2, 9], ["a", "b", "a"], start=0, end=10).split(fraction=0.8)
            >>> test
            Events(1 event, 2 nodes ['a', 'b'] of which 1 silent, window 8 to 10)
        """
        if sum(choice is not None for choice in (at, fraction, trials)) != 1:
            raise ValueError("Pass exactly one of at=, fraction= and trials=.")
        at = None if at is None else self._time(at, "at")
        parts = split_by_time(vars(self), at, fraction) if trials is None else split_by_trial(vars(self), trials)
        train, test = (self._with(**part) for part in parts)
        return train, test if trials is not None else test._with(_began=self._beginnings)

    def windows(self, count: int) -> dict[int, Self]:
        """Divide into consecutive stretches of equal watched time, labelled from zero, for `sample_across`.

        Each holds all earlier events as `given`, so their log-likelihoods add up to that of the whole. Trials are
        kept whole: a stretch is then a run of trials, unless they are sites on one clock.

        Args:
            count: The number of stretches.

        Example:
            >>> Events([1, 2, 9], ["a", "b", "a"], start=0, end=10).windows(2)[1]
            Events(3 events, 2 nodes ['a', 'b'], window 0 to 10, 50% observed, 2 given)
        """
        divide = by_trial if self.n_trials > 1 and self._links is None else by_time
        count = _checks.whole("count", count, 1, max(len(self), 1), "A window needs events. Ask for fewer.")
        size = count * (2000 + 20 * len(self) * (divide is by_time))
        require_memory(size, f"{count:,} windows, each with all earlier events,", "Ask for fewer.")
        return dict(enumerate(divide(self, count)))

    def dithered(self, tick: Any, *, seed: int = 0) -> Self:
        """Spread rounded times uniformly over their tick, staying within the window.

        This breaks ties, but does not remove the bias of rounding: it puts some effects before their causes,
        which makes reversed edges. The methods find a clock and allow for it by themselves.

        Args:
            tick: The clock's step, in the unit of `times` or as a duration.
            seed: The same seed gives the same times.

        Example:
            >>> len(set(Events([1, 1, 1, 2], start=0, end=3).dithered(1).times))
            4
        """
        tick = _checks.positive_number("tick", self._length(tick, "tick"))
        rng = np.random.default_rng(_checks.whole("seed", seed, 0))
        durations = self.durations[self.trials]
        # Events on the windows' first ticks but none on their last were rounded down, and the reverse up.
        shift = (int((self.elapsed < tick / 4).any()) - int((self.elapsed > durations - tick / 4).any())) / 2
        middles, widths = self._tick_cells
        offsets = tick * shift if self.resolution is None else middles * tick / self.resolution
        widths = np.full(len(self), tick) if self.resolution is None else widths * tick / self.resolution
        elapsed = np.abs(self.elapsed + offsets + widths * rng.uniform(-0.5, 0.5, len(self)))
        elapsed = np.maximum(durations - np.abs(durations - elapsed), 0.0)
        if self._spans is not None:
            # Watched events are reflected back into their span.
            opens, closes = around(self._spans, self.nodes, self.trials, self.elapsed + middles)
            inside = np.maximum(closes - np.abs(closes - opens - np.abs(elapsed - opens)), opens)
            elapsed = np.where(np.isnan(opens), elapsed, inside)
        return self._with(elapsed=elapsed, times=self.starts[self.trials] + elapsed, resolution=None)

    def shuffled(self, *, seed: int = 0) -> Self:
        """Give each event a new time, uniform over all the time in which its node was watched, in any trial.

        That is a permutation of each node's time bins, as they grow narrow. It keeps the counts and leaves no
        edges, so it shows how many a method finds by chance. It also removes drift and shared input, and so says
        nothing of the false edges that those cause. Events keep their marks, and `given` ones their times.

        Args:
            seed: The same seed gives the same times.

        Example:
            >>> Events([1, 2, 3], ["a", "b", "a"], start=0, end=10).shuffled().counts.tolist()
            [2, 1]
        """
        rng, moved = np.random.default_rng(_checks.whole("seed", seed, 0)), ~self.given
        trials, elapsed = self.trials.copy(), self.elapsed.copy()
        trials[moved], elapsed[moved] = uniform_times(
            self.nodes[moved], self._spans, self.durations, self.resolution, rng
        )
        times = np.where(moved, self.starts[trials] + elapsed, self.times)
        return self._with(trials=trials, elapsed=elapsed, times=times)

    def to_frame(self) -> pd.DataFrame:
        """Give one row per event: `time`, `node`, `trial` and `given` if there are any, and the marks.

        Example:
            >>> Events([2.5, 0.5], ["b", "a"]).to_frame()
               time node
            0   0.5    a
            1   2.5    b
        """
        frame = pd.DataFrame({"time": self.times, "node": pd.Index(self.names)[self.nodes]})
        if self.has_trials:
            frame["trial"] = pd.Index(self.trial_names)[self.trials]
        if self.given.any():
            frame["given"] = self.given
        if self.marks is None:
            return frame
        return pd.concat([frame, pd.DataFrame(self.marks, columns=list(self.mark_names))], axis=1)

    def __len__(self) -> int:
        return len(self.times)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Events):
            return NotImplemented
        theirs = vars(other)
        spans = _arrays(self._spans), _arrays(other._spans)
        return (
            len(spans[0]) == len(spans[1])
            and all(map(np.array_equal, *spans))
            and all(
                value == theirs[key] if isinstance(value, tuple) else np.array_equal(value, theirs[key])
                for key, value in vars(self).items()
                if key not in ("_spans", "_clock", "_began", "_findings")
            )
        )

    def __hash__(self) -> int:
        return hash((len(self), self.names, self.trial_names))

    def __repr__(self) -> str:
        parts = [counted(len(self), "event"), f"{counted(self.n_nodes, 'node')} [{preview(self.names, 6)}]"]
        if silent := int((self.counts == 0).sum()):
            parts[-1] += f" of which {silent} silent"
        span = f"{_show(self.starts.min())} to {_show(self._ends.max())}"
        if not self.has_trials:
            parts.append(f"window {span}")
        elif self._shared:
            parts.append(f"{counted(self.n_trials, 'trial')} with the shared window {span}")
        else:
            parts.append(f"{self.n_trials:,} trials each with its own window, within {span}")
        if (spans := self._spans) is not None:
            watched = np.array([(closes - opens).sum() for _, opens, closes in spans.each()])[spans.group].mean()
            parts.append(f"{100 * watched / self.durations.sum():.3g}% observed")
        if self.given.any():
            parts.append(f"{self.given.sum():,} given")
        if self.resolution is not None:
            parts.append(f"resolution {_show(self.resolution)}")
        if self._links is not None:
            parts.append("all trials linked" if isinstance(self._links, str) else counted(len(self._links), "link"))
        if self.mark_names:
            parts.append(f"marks [{preview(self.mark_names)}]")
        return f"Events({', '.join(parts)})"


def _arrays(spans: Spans | None) -> list[np.ndarray]:
    return [] if spans is None else [spans.group, *spans.trial, *spans.opens, *spans.closes]


def _show(time: float) -> str:
    return f"{time:.13g}" if abs(time) < 1e13 else f"{time:.0f}"
