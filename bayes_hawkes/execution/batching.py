"""Many targets in one call of a compiled program, which is what an accelerator needs.

Each target keeps its own thread and its plain, sequential code. The threads of a batch wait for each other at every
`batched` or `fetched` call, and the calls of one program and shape are then made as one, by `vmap`. So a batch calls
the device, and waits for it, as often as its slowest target would by itself.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Flag, bucket
from bayes_hawkes.execution.compilation import quickly_compiled

Value = TypeVar("Value")

_WORTH_SHARING = 2**16  # elements; a smaller array on the host that all calls have is stacked, for fewer programs
_SHRINKING = 4  # a program serves this many times fewer calls before a smaller one is compiled

_member = threading.local()


def in_batch() -> bool:
    return getattr(_member, "batch", None) is not None


@contextmanager
def alone() -> Iterator[None]:
    """Calls in the block are made at once. It is for work that other members wait for, and so could never join."""
    before, _member.alone = getattr(_member, "alone", False), True
    try:
        yield
    finally:
        _member.alone = before


def _joins_others() -> bool:
    return in_batch() and not getattr(_member, "alone", False)


def batched(program: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`program` with its leading static arguments given. Its answer stays on the device."""
    return partial(_call, program, static, False)


def fetched(program: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """The same, for an answer that is wanted on the host."""
    return partial(_call, program, static, True)


def jointly(work: Callable[[list[Any]], list[Value]], kind: Hashable, item: Any) -> Value:
    """On a thread of a batch: this item's answer from one `work(items)`, for all members that ask with this `kind`."""
    if not _joins_others():
        return work([item])[0]
    return _member.batch.ask(_Request(_member.place, kind, work, item, Future()))


def kept(values: Value) -> Value:
    """A target's own arrays, to be used many times. A batch sends all its members' with each call, in one piece."""
    return values if in_batch() else jax.device_put(values)


def one_by_one(algebra: Callable[..., Value]) -> Callable[..., Value]:
    """Under `vmap` on a CPU, a loop. LAPACK's batches can wait for each other for ever when every core calls one."""
    return partial(jax.lax.platform_dependent, cpu=jax.custom_batching.sequential_vmap(algebra), default=algebra)


@jax.custom_batching.custom_vmap
def anywhere(flag: Flag) -> Flag:
    """The flag or, under `vmap`, whether any member's is set. A `cond` on that still skips a branch that none needs."""
    return flag


@anywhere.def_vmap
def _any_member(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return anywhere(flags.any(axis=0) if is_batched[0] else flags), False


def if_needed(needed: Flag, compute: Callable[[], Value], otherwise: Value, active: Flag = True) -> Value:
    """`compute() if needed else otherwise`. A member of a batch that is not `active` needs nothing."""

    def chosen() -> Value:
        return jax.tree.map(partial(jnp.where, needed), compute(), otherwise)

    return jax.lax.cond(anywhere(needed & active), chosen, lambda: otherwise)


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


class _Request(NamedTuple):
    place: int
    kind: Hashable
    work: Callable[[list[Any]], list[Any]]
    item: Any
    answer: Future


class Batch:
    """A fixed set of threads, so which calls go together does not depend on timing."""

    def __init__(self, size: int) -> None:
        self.size, self._running, self._lock = size, size, threading.Lock()
        self._waiting: list[_Request] = []
        self._ranks: dict[Hashable, int] = {}  # the order in which the kinds first came

    @contextmanager
    def member(self, place: int) -> Iterator[None]:
        _member.batch, _member.place = self, place
        try:
            yield
        finally:
            with self._lock:
                self._running -= 1
                self._answer_if_all_wait()
            _member.batch = None

    def ask(self, request: _Request) -> Any:
        with self._lock:
            self._waiting.append(request)
            self._answer_if_all_wait()
        return request.answer.result()

    def _answer_if_all_wait(self) -> None:
        """Only the earliest kind is served, so that members who have left a loop wait for those still in it."""
        if not 0 < self._running <= len(self._waiting):
            return
        waiting = sorted(self._waiting, key=lambda request: request.place)
        ranks = [self._ranks.setdefault(request.kind, len(self._ranks)) for request in waiting]
        first = min(ranks)
        served = [request for request, rank in zip(waiting, ranks, strict=True) if rank == first]
        self._waiting = [request for request, rank in zip(waiting, ranks, strict=True) if rank > first]
        try:
            answers = served[0].work([request.item for request in served])
        except Exception as error:
            for request in served:
                request.answer.set_exception(error)
        else:
            for request, answer in zip(served, answers, strict=False):
                request.answer.set_result(answer)


def _call(program: Callable[..., Any], static: tuple, to_host: bool, *arguments: Any) -> Any:
    if not _joins_others():
        answer = quickly_compiled(program, len(static))(*static, *arguments)
        return jax.device_get(answer) if to_host else answer
    leaves, structure = jax.tree.flatten(arguments)
    form = (program, static, structure, to_host)
    return jointly(partial(_together, form, _member.batch.size), (*form, *map(np.shape, leaves)), leaves)


def _together(form: tuple, most: int, calls: list[list[Any]]) -> list[Any]:
    size = bucket(most, smallest=1, steps=4)
    while size // _SHRINKING >= len(calls):
        size //= _SHRINKING
    shared, own = [], []
    for same in zip(*calls, *calls[:1] * (size - len(calls)), strict=True):
        on_device = any(isinstance(leaf, jax.Array) for leaf in same)
        is_one = (on_device or np.size(same[0]) > _WORTH_SHARING) and all(leaf is same[0] for leaf in same)
        shared.append(same[0] if is_one else None)
        own.append(None if is_one else same if on_device else np.stack(same))
    answers = run_stacked(*form, size, shared, own)
    return _unstacked(jax.device_get(answers), len(calls)) if form[-1] else answers


@partial(jax.jit, static_argnums=range(5))
def run_stacked(
    program: Callable[..., Any], static: tuple, structure: Any, to_host: bool, size: int, shared: list, own: list
) -> Any:
    """Each leaf is either `shared` by all calls, or their `own`: stacked, or a tuple with one for each."""

    def one(own: list) -> Any:
        return program(*static, *structure.unflatten([b if a is None else a for a, b in zip(shared, own, strict=True)]))

    answers = jax.vmap(one, axis_size=size)([jnp.stack(leaf) if isinstance(leaf, tuple) else leaf for leaf in own])
    return answers if to_host else _unstacked(answers, size)


def _unstacked(answers: Any, count: int) -> list[Any]:
    parts, structure = jax.tree.flatten(answers)
    return [jax.tree.unflatten(structure, [part[place] for part in parts]) for place in range(count)]
