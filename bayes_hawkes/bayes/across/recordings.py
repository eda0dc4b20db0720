"""The user's recordings, checked and put on common nodes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import Label, preview
from bayes_hawkes.data.observation import of_any_node
from bayes_hawkes.data.units import unit_name

_UNLIKE = 50.0  # times the typical rate. The smallest step between usual units is 24, and most are 60 or 1,000


class Recordings(NamedTuple):
    labels: tuple[Label, ...]
    names: tuple[Label, ...]  # the first one's nodes, and then the others as they come
    events: list[Events]  # each with its own nodes in that order, and its marks in the first one's

    @classmethod
    def of(cls, recordings: Any) -> "Recordings":
        if not isinstance(recordings, Mapping):
            raise TypeError(
                f"recordings must map labels to Events, got a {type(recordings).__name__}. Give a dict, "
                "dict(enumerate(a_list)), or events.windows(count)."
            )
        labels = tuple(_plain(label) for label in recordings)
        if len(labels) < 2:
            raise ValueError(f"recordings holds {len(labels)}, and needs two at least. For one, use sample(events).")
        if len({*map(str, labels)}) < len(labels):
            raise ValueError(f"Some of the labels {preview(labels)} read the same. Give each recording its own.")
        given = dict(zip(labels, recordings.values(), strict=True))
        names: dict[str, Label] = {}
        for label, events in given.items():
            _check(label, events)
            names |= {str(name): name for name in events.names if str(name) not in names}
        for label, events in given.items():
            if not {str(name) for other in given if other != label for name in given[other].names} & {
                *map(str, events.names)
            }:
                raise ValueError(
                    f"No other recording has any of the nodes {preview(events.names)} of {label!r}. Nodes are matched "
                    "by name: name them alike, or sample that recording by itself."
                )
        units = {round(size, 15): label for label, each in given.items() if (size := each._seconds_per_unit)}
        if len(units) > 1:
            listed = " and ".join(f"{unit_name(size)} in {label!r}" for size, label in units.items())
            raise ValueError(f"The recordings differ in their unit of time: {listed}. Read all with the same unit=.")
        return cls(labels, tuple(names.values()), [_in_order(events, names) for events in given.values()])

    def nodes(self, recording: int) -> np.ndarray:
        """Where its nodes are among all."""
        return np.flatnonzero(np.isin([*map(str, self.names)], [*map(str, self.events[recording].names)]))

    def with_common_marks(self, needed: bool) -> "Recordings":
        """With the mark columns matched by name. If they differ, none can be used."""
        wanted = self.events[0].mark_names
        odd = [label for label, own in zip(self.labels, self.events, strict=True) if {*own.mark_names} != {*wanted}]
        if odd and needed:
            raise ValueError(
                f"{self.labels[0]!r} has the marks [{preview(wanted)}], and {odd[0]!r} has others. Load the same mark "
                "columns for all, or none."
            )
        wanted = () if odd else wanted
        events = [
            own._with(marks=own.marks[:, [*map(own.mark_names.index, wanted)]] if wanted else None, mark_names=wanted)
            if own.marks is not None
            else own
            for own in self.events
        ]
        return self._replace(events=events)

    def watched(self) -> np.ndarray:
        """The first and the last time at which each was watched: (recording, 2)."""
        spans = [(own.starts, *of_any_node(own._spans, own.durations)) for own in self.events]
        return np.array([[(starts[k] + a).min(), (starts[k] + b).max()] for starts, k, a, b in spans])

    def doubts(self) -> list[str]:
        """Plain numbers do not say what their unit is, but rates can betray it."""
        lengths = [np.ptp(of_any_node(own._spans, own.durations)[1:], axis=0).sum() for own in self.events]
        rates = np.array([(~own.given).sum() / own.n_nodes for own in self.events]) / lengths
        if rates.max() < _UNLIKE * rates.min() or all(own._seconds_per_unit for own in self.events):
            return []
        return [
            f"The nodes are {rates.max() / rates.min():,.0f} times as busy in {self.labels[rates.argmax()]!r} as in "
            f"{self.labels[rates.argmin()]!r}. If the recordings' times are in different units, convert them to one: "
            "all share the kernel's time scale."
        ]


def _plain(label: Any) -> Any:
    """Numbers and text stay as they are. Anything else, such as a date, goes by its text, which can be saved."""
    label = label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label
    return label if isinstance(label, str | int | float) else str(label)


def _check(label: Label, events: Events) -> None:
    _checks.instance(f"The recording {label!r}", events, Events, "Events(times, nodes) or read_events(path)")
    if events.given.all() or not events.durations.sum() > 0:
        raise ValueError(
            f"The recording {label!r} has no events to explain, or no length. Leave it out, or use fewer windows."
        )
    if events._links is not None:
        raise ValueError(
            f"The recording {label!r} has neighbours, which cannot be sampled with others. Sample each recording by "
            "itself, and use compare_edges."
        )


def _in_order(events: Events, names: dict[str, Label]) -> Events:
    own = [*map(str, events.names)]
    order = {name: place for place, name in enumerate(filter(set(own).__contains__, names))}
    return events._renumbered([names[name] for name in order], [order[name] for name in own])
