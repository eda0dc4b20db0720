"""Arrays that are built once and kept, as far as memory allows."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from bayes_hawkes._arrays import default_device, in_float64
from bayes_hawkes._memory import device_bytes
from bayes_hawkes.execution.devices import is_accelerated, smallest

BUDGET = 2**30  # bytes on a CPU. An accelerator keeps a quarter of its own memory


class _Entry(NamedTuple):
    key: Hashable
    value: Any
    size: int


class Memo:
    """Keeps a value for each key, precision and device. It is safe to share between threads."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        self._overflow = threading.local()

    def __call__(
        self, kind: str, key: Hashable, build: Callable[[], Any], *, always: bool = False, version: Hashable = None
    ) -> Any:
        """The value of `build()`. A new `version` replaces the old one, and `always` ignores the budget.

        Once the budget is spent, each thread still keeps its last value of each `kind`. A thread works on one
        target at a time, so that target's arrays are built only once.
        """
        place = (kind, key, in_float64(), default_device())
        latest = vars(self._overflow)
        with self._locks.setdefault(place, threading.Lock()):
            for entry in (self._entries.get(place), latest.get(kind)):
                if entry is not None and entry.key == (place, version):
                    return entry.value
            self._entries.pop(place, None)
            latest.pop(kind, None)
            value = build()
            size = 0 if always else sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value))
            entry = _Entry((place, version), value, size)
            budget = device_bytes(smallest()) / 4 if is_accelerated() else BUDGET
            if size + sum(each.size for each in list(self._entries.values())) <= budget or always:
                self._entries[place] = entry
            else:
                latest[kind] = entry
            return value
