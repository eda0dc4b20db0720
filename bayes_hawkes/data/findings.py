"""What a look at the events has found."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

_NOTED: ContextVar[list["Finding"]] = ContextVar("noted")


class Finding(NamedTuple):
    """Something about the events that a method has allowed for, or that the user should check.

    Attributes:
        kind: "clock", "repeats", "overlap", "waits", "placeholder", or "reading" for a warning of the reader.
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
        """A clock is nothing to mend, and the reader has warned already. The others are faults of the data."""
        return self.kind not in ("clock", "reading")

    def by_name(self, names: tuple[Any, ...], missing: float = 0.0) -> list[float]:
        """The values in the order of these names."""
        known = dict(zip(map(str, self.labels), self.values, strict=True))
        return [known.get(str(name), missing) for name in names]


@contextmanager
def reading() -> Iterator[None]:
    """Events that are built meanwhile keep what `warn` has said since the outermost `reading` began."""
    token = _NOTED.set(noted())
    try:
        yield
    finally:
        _NOTED.reset(token)


def noted() -> list[Finding]:
    return _NOTED.get([])


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn of the input, at the user's own call."""
    noted().append(Finding("reading", text))
    callers = (each.frame.f_globals.get("__name__", "") for each in inspect.stack(0))
    level = next(k for k, name in enumerate(callers, 1) if not name.startswith(("bayes_hawkes.", "contextlib")))
    warnings.warn(text, category, stacklevel=level)
