"""Running one task per target on all cores, several devices or a Dask cluster, with progress and interruption."""

import itertools
import os
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import default_device
from bayes_hawkes._memory import device_bytes
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.checkpoint import Checkpoint
from bayes_hawkes.execution.devices import is_accelerated, on_host, share_device, smallest

with warnings.catch_warnings():  # in a notebook without ipywidgets, the text bar serves well enough
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

Outcome = TypeVar("Outcome")

_COPIES = 8  # of a target's design that a batch may hold at once: while it is made, and within a program

_task = threading.local()
_abandoned: set[str] = set()  # on a cluster's worker, the steps that their client has given up


class Workload(Protocol):
    """What the tasks work on, as far as running them goes."""

    events: Events

    def size_of(self, target: int) -> int:
        """About how many numbers the target's task holds. Targets of one size have arrays of the same shapes."""


def stop_if_interrupted() -> None:
    """Long tasks call this between compiled steps, so that Ctrl-C takes effect at once."""
    if getattr(_task, "is_interrupted", None) is not None and _task.is_interrupted():
        raise InterruptedError


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Where and at what precision tasks run. With no precision given, that is in float64 on the host's CPU."""

    precision: str = ""
    devices: Sequence[Any] | None = None
    progress: bool = False
    client: Any = None
    checkpoint: Checkpoint | None = None
    _shipped: list[tuple[Workload, Any]] = field(default_factory=list)  # the problem that the cluster holds

    def __post_init__(self) -> None:
        if not self.precision:
            precision, devices = on_host() if is_accelerated(self.devices) else ("float64", self.devices)
            vars(self).update(precision=precision, devices=devices)

    @classmethod
    def choose(
        cls,
        precision: str | None,
        devices: Sequence[Any] | None,
        progress: bool,
        client: Any = None,
        checkpoint: str | os.PathLike | None = None,
        identity: Any = None,
    ) -> "Workers":
        """From a user's arguments. `identity` is all else that decides the result, for the checkpoint."""
        listed = isinstance(devices, Sequence) and devices and all(isinstance(each, jax.Device) for each in devices)
        if devices is not None and not listed:
            raise ValueError(f"devices must be a list such as jax.devices(), got {devices!r}.")
        if client is not None and (devices is not None or not hasattr(client, "scheduler_info")):
            raise ValueError("client must be a distributed.Client, whose workers use their own default devices.")
        accelerated = is_accelerated(devices)
        if client is not None:  # a cluster that is still growing has no worker to run on, but takes a task
            accelerated = any(client.run(share_device).values() or [client.submit(share_device, pure=False).result()])
        if precision is None and not accelerated:
            host = cls(devices=devices)
            precision, devices = host.precision, host.devices
        precision = "float32" if precision is None else precision  # accelerators are slow in float64, or lack it
        _checks.one_of("precision", precision, ("float32", "float64"))
        folder = None if checkpoint is None else Checkpoint(checkpoint, (precision, identity))
        return cls(precision, devices, progress, client, folder)

    @property
    def accelerated(self) -> bool:
        return self.client is None and is_accelerated(self.devices)

    def batches(self, problem: Workload, targets: Sequence[int]) -> list[list[int]]:
        """Targets of one size, as many as fill an accelerator's memory. A CPU is faster on one at a time."""
        if not self.accelerated:
            return [[target] for target in targets]
        room, found = device_bytes(smallest(self.devices)) / _COPIES / np.dtype(self.precision).itemsize, []
        for size, alike in itertools.groupby(sorted(targets, key=problem.size_of, reverse=True), problem.size_of):
            members = list(alike)
            count = np.clip(np.ceil(len(members) / max(room // size, 1)), len(self.devices or [None]), len(members))
            found += [each.tolist() for each in np.array_split(members, int(count))]
        return found

    @contextmanager
    def context(self, target: int = 0) -> Iterator[None]:
        """The precision and device of a target. JAX keeps both per thread, so no setting leaks out."""
        device = self.devices[target % len(self.devices)] if self.devices else default_device()
        with jax.enable_x64(self.precision == "float64"), jax.default_device(device):
            yield

    def map(
        self,
        task: Callable[..., Any],
        problem: Workload,
        *per_target: Sequence[Any] | Mapping[int, Any] | np.ndarray,
        targets: Iterable[int] | None = None,
        label: str | None = None,
        in_batches: bool = False,
    ) -> list[Any]:
        """`task(problem, target, *(values[target] for values in per_target))` for each target.

        A task `in_batches` gets a list of targets, and returns a list. A `label` gives the step a progress bar.
        """
        targets = list(range(problem.events.n_nodes) if targets is None else targets)
        outcomes, keep = self.checkpoint.step(targets) if self.checkpoint else ({}, lambda *_: None)
        # The largest go first, so that no core is left alone with one at the end.
        left = sorted(set(targets) - outcomes.keys(), key=lambda target: -problem.events.counts[target])
        batches = dict(enumerate(self.batches(problem, left))) if in_batches else {k: [k] for k in left}
        calls = {
            place: partial(_call, task, (own,) if in_batches else (place, *(values[place] for values in per_target)))
            for place, own in batches.items()
        }
        # A target's time is part fixed and part in proportion to its events.
        costs = problem.events.counts + problem.events.counts.mean()
        with self.bar(costs[left].sum(), label, None) as bar:

            def finish(place: int, found: Any) -> None:
                for target, outcome in zip(batches[place], found if in_batches else [found], strict=True):
                    outcomes[target] = outcome
                    keep(target, outcome)
                    bar.update(costs[target])

            if self.client is None:
                jobs = {place: partial(call, problem) for place, call in calls.items()}
                self._on_threads(jobs, finish, one_a_device=in_batches and self.accelerated)
            elif calls:
                self._on_cluster(calls, problem, finish)
        return [outcomes[target] for target in targets]

    def run(self, calls: Sequence[Callable[[], Outcome]], label: str | None = None) -> list[Outcome]:
        """Make calls that do not split by target, on this machine."""
        outcomes: dict[int, Outcome] = {}
        with self.bar(len(calls), label, None) as bar:

            def finish(place: int, outcome: Outcome) -> None:
                outcomes[place] = outcome
                bar.update()

            self._on_threads(dict(enumerate(calls)), finish)
        return [outcomes[place] for place in range(len(calls))]

    @contextmanager
    def repeatedly(self, count: int) -> Iterator[Callable[[Sequence[Callable[[], Any]]], list[Any]]]:
        """A `run` for brief calls that are made again and again, `count` at a time, on threads that are kept."""
        callers_device, threads = default_device(), min(count, max(core_count(), len(self.devices or ())))

        def make(place: int, call: Callable[[], Any]) -> Any:
            with jax.default_device(callers_device), self.context(place):
                return call()

        with ThreadPoolExecutor(threads) as pool:
            yield lambda calls: list((pool.map if threads > 1 else map)(make, range(count), calls))  # type: ignore[operator]

    def bar(self, steps: range | float | None, label: str | None, unit: str | None = "node") -> tqdm:
        """A progress bar to loop over, or with a total. It appears only once it has run for a second.

        Without a unit it shows only the share done. Its time left comes from the mean pace, as tasks end in bunches.
        """
        iterable, total = (steps, None) if isinstance(steps, range) else (None, steps)
        if unit is None and total:
            total *= 1 + 1e-9  # so that rounding cannot take the sum of the updates past it
        look = {"unit": unit} if unit else {"bar_format": "{l_bar}{bar}| {elapsed} so far, {remaining} left"}
        return tqdm(
            iterable, label, total, delay=1, leave=False, smoothing=0, disable=not (self.progress and label), **look
        )

    def _on_threads(
        self, calls: Mapping[int, Callable[[], Any]], finish: Callable[[int, Any], None], one_a_device: bool = False
    ) -> None:
        """A call's key picks its device. Calls that each fill a device's memory must run `one_a_device`."""
        interrupted, callers_device = threading.Event(), default_device()
        locks = [threading.Lock() if one_a_device else nullcontext() for _ in self.devices or [None]]

        def make(place: int) -> Any:
            _task.is_interrupted = interrupted.is_set
            with locks[place % len(locks)], jax.default_device(callers_device), self.context(place):
                stop_if_interrupted()
                return calls[place]()

        with ThreadPoolExecutor(max(core_count(), len(locks))) as pool:
            try:
                _collect({pool.submit(make, place): place for place in calls}, finish)
            except BaseException:
                interrupted.set()
                raise

    def _on_cluster(
        self, calls: Mapping[int, Callable[[Workload], Any]], problem: Workload, finish: Callable[[int, Any], None]
    ) -> None:
        import cloudpickle

        if not self._shipped or self._shipped[0][0] is not problem:
            # As a task and not as scattered data, so that it can be made again if its worker dies.
            self._shipped[:] = [(problem, self.client.submit(_unpickled, cloudpickle.dumps(problem), pure=False))]
        executor, step = self.client.get_executor(pure=False), uuid.uuid4().hex
        try:
            submit = partial(executor.submit, _remotely, self.precision, step, self._shipped[0][1])
            _collect({submit(call): target for target, call in calls.items()}, finish)
        except BaseException:
            # Dask cannot cancel a task that has begun. A lost connection must not hide the first error.
            with suppress(OSError, RuntimeError):
                self.client.run(_abandon, step, on_error="ignore")
            raise
        finally:
            executor.shutdown(wait=False)  # cancels what an interruption left


def _call(task: Callable[..., Outcome], arguments: tuple, problem: Workload) -> Outcome:
    return task(problem, *arguments)


def _unpickled(problem: bytes) -> Workload:
    share_device()
    return pickle.loads(problem)


def _remotely(precision: str, step: str, problem: Workload, call: Callable[[Workload], Outcome]) -> Outcome:
    share_device()
    _task.is_interrupted = lambda: step in _abandoned
    try:
        with Workers(precision).context():
            stop_if_interrupted()
            return call(problem)
    finally:
        _task.is_interrupted = None


def _abandon(step: str) -> None:
    _abandoned.add(step)


def _collect(pending: dict[Future, int], finish: Callable[[int, Any], None]) -> None:
    while pending:
        for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
            finish(pending.pop(future), future.result())
