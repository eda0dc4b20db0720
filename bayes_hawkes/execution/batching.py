"""Many targets in one call of a compiled program, which is what an accelerator needs.

Each target keeps its own thread and its plain, sequential code. The threads of a batch wait for each
other at every `batched` call, and the calls of one program and shape are then made together by `vmap`.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import bucket
from bayes_hawkes.execution.compilation import quickly_compiled

Value = TypeVar("Value")

_WORTH_SHARING = 2**16  # elements; a smaller array that all calls have is stacked, for fewer programs

_member = threading.local()


def batched(program: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`program` with its leading static arguments given. On a thread of a batch, it waits for the others."""
    batch = getattr(_member, "batch", None)
    if batch is None:
        return partial(quickly_compiled(program, len(static)), *static)
    return partial(batch.call, _member.place, program, static)


class lazy(Generic[Value]):
    """A `cached_property` for an object of one thread, whose value may take `batched` calls.

    Under Python 3.11 that one holds a lock for all instances, so a batch would wait for ever for its other members.
    """

    def __init__(self, build: Callable[[Any], Value]) -> None:
        self.build = build

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.build.__name__, self.build(instance))


class _Call(NamedTuple):
    place: int
    kind: tuple  # the program, its static arguments, the structure of the others, and their shapes
    leaves: list[Any]
    answer: Future


class Batch:
    """A fixed set of threads, so which calls go together does not depend on timing."""

    def __init__(self, size: int) -> None:
        self._running, self._lock = size, threading.Lock()
        self._waiting: list[_Call] = []

    @contextmanager
    def member(self, place: int) -> Iterator[None]:
        _member.batch, _member.place = self, place
        try:
            yield
        finally:
            _member.batch = None
            with self._lock:
                self._running -= 1
                self._answer_if_all_wait()

    def call(self, place: int, program: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        call = _Call(place, (program, static, structure, tuple(map(np.shape, leaves))), leaves, Future())
        with self._lock:
            self._waiting.append(call)
            self._answer_if_all_wait()
        return call.answer.result()

    def _answer_if_all_wait(self) -> None:
        if len(self._waiting) < self._running:
            return
        groups: dict[tuple, list[_Call]] = {}
        for call in sorted(self._waiting, key=lambda call: call.place):
            groups.setdefault(call.kind, []).append(call)
        self._waiting = []
        for calls in groups.values():
            try:
                answers = _together(calls)
            except Exception as error:
                for call in calls:
                    call.answer.set_exception(error)
            else:
                for call, answer in zip(calls, answers, strict=False):
                    call.answer.set_result(answer)


def _together(calls: list[_Call]) -> list[Any]:
    padded = calls + calls[:1] * (bucket(len(calls), smallest=1) - len(calls))
    leaves = [
        same[0] if np.size(same[0]) > _WORTH_SHARING and all(leaf is same[0] for leaf in same) else same
        for same in zip(*(call.leaves for call in padded), strict=True)
    ]
    return run_stacked(*calls[0].kind[:3], len(padded), leaves)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def run_stacked(program: Callable[..., Any], static: tuple, structure: Any, size: int, leaves: list[Any]) -> list[Any]:
    """Each leaf is one array for all calls, or a tuple with one for each."""
    axes = [0 if isinstance(leaf, tuple) else None for leaf in leaves]
    stacked = [jnp.stack(leaf) if isinstance(leaf, tuple) else leaf for leaf in leaves]
    answers = jax.vmap(lambda flat: program(*static, *structure.unflatten(flat)), [axes], axis_size=size)(stacked)
    parts, shape = jax.tree.flatten(answers)
    return [jax.tree.unflatten(shape, [part[place] for part in parts]) for place in range(size)]
