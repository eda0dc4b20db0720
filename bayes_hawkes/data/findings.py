"""What a look at the events has found."""

from typing import Any, NamedTuple


class Finding(NamedTuple):
    """Something about the events that a method has allowed for, or that the user should check.

    Attributes:
        kind: "clock", "repeats", "overlap", "waits" or "placeholder".
        text: What was found, and what was done about it.
        labels: The nodes, trials or mark columns that it concerns.
        values: One for each label: a node's tick, the longest lag of its repeats, the time taken out of a trial, or the
            placeholder. Times are in the events' unit.
    """

    kind: str
    text: str
    labels: tuple[Any, ...] = ()
    values: tuple[float, ...] = ()

    @property
    def warns(self) -> bool:
        """A clock is nothing to mend. The others are faults of the data."""
        return self.kind != "clock"

    def by_name(self, names: tuple[Any, ...], missing: float = 0.0) -> list[float]:
        """The values in the order of these names."""
        known = dict(zip(map(str, self.labels), self.values, strict=True))
        return [known.get(str(name), missing) for name in names]
