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
from bayes_hawkes.execution.batching import Batch
from bayes_hawkes.execution.checkpoint import Checkpoint
from bayes_hawkes.execution.devices import on_host, share_device, smallest

with warnings.catch_warnings():  # in a notebook without ipywidgets, the text bar serves well enough
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

Outcome = TypeVar("Outcome")

_COPIES = 8  # of a target's design that a batch may hold at once: kept, stacked, and within a program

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
    most_in_batch: int = 32  # each answer that stays on the device is an output of its own, which takes compiling
    _shipped: list[tuple[Workload, Any]] = field(default_factory=list)  # the problem that the cluster holds

    def __post_init__(self) -> None:
        if not self.precision:
            precision, devices = on_host() if _accelerated(self.devices) else ("float64", self.devices)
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
        accelerated = _accelerated(devices)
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
    def batches(self) -> bool:
        """Whether targets share their calls of the compiled programs. A CPU is faster on one at a time."""
        return self.client is None and _accelerated(self.devices)

    def batch_size(self, size: int) -> int:
        """How many targets of this size go in one batch on one device."""
        each = _COPIES * size * np.dtype(self.precision).itemsize
        return int(np.clip(device_bytes(smallest(self.devices)) / each, 1, self.most_in_batch))

    @contextmanager
    def context(self, target: int = 0) -> Iterator[None]:
        """The precision and device of a target. JAX keeps both per thread, so no setting leaks out."""
        device = self.devices[target % len(self.devices)] if self.devices else default_device()
        with jax.enable_x64(self.precision == "float64"), jax.default_device(device):
            yield

    def map(
        self,
        task: Callable[..., Outcome],
        problem: Workload,
        *per_target: Sequence[Any] | Mapping[int, Any] | np.ndarray,
        targets: Iterable[int] | None = None,
        label: str | None = None,
        done: Callable[[int], Any] = lambda target: None,
    ) -> list[Outcome]:
        """`task(problem, target, *(values[target] for values in per_target))` for each target.

        A `label` gives the step a bar of its own. `done` hears of each target that finishes, for a longer bar.
        """
        targets = list(range(problem.events.n_nodes) if targets is None else targets)
        outcomes, keep = self.checkpoint.step(targets) if self.checkpoint else ({}, lambda *_: None)
        # The largest go first, so that no core is left alone with one at the end.
        left = sorted(set(targets) - outcomes.keys(), key=lambda target: -problem.events.counts[target])
        calls = {t: partial(_call, task, (t, *(values[t] for values in per_target))) for t in left}
        # A target's time is part fixed and part in proportion to its events.
        costs = problem.events.counts + problem.events.counts.mean()
        for target in outcomes:
            done(target)
        with self.bar(costs[left].sum(), label, None) as bar:

            def finish(target: int, outcome: Outcome) -> None:
                outcomes[target] = outcome
                keep(target, outcome)
                bar.update(costs[target])
                done(target)

            if self.batches:
                for wave in self._waves(problem, left):
                    batches = {target: batch for group in wave for batch in [Batch(len(group))] for target in group}
                    self._on_threads({target: partial(calls[target], problem) for target in batches}, finish, batches)
            elif self.client is None:
                self._on_threads({target: partial(call, problem) for target, call in calls.items()}, finish)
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

    @contextmanager
    def meanwhile(self, rehearsal: Callable[[], Any]) -> Iterator[None]:
        """Have a spare core compile a later program, by calling it, while the block compiles its own."""
        callers_device = default_device()

        def rehearse() -> None:
            with jax.default_device(callers_device), self.context():
                rehearsal()

        with ThreadPoolExecutor(1) as background:
            spare = self.client is None and core_count() > 1 and not self.batches
            early = background.submit(rehearse) if spare else None
            yield
        # Reached only if the block succeeded, whose result is then too good to throw away.
        if early is not None and (error := early.exception()):
            message = f"Compiling ahead failed with {error!r}. It cost only time, but is a bug: please report it."
            warnings.warn(message, RuntimeWarning, stacklevel=3)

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

    def _waves(self, problem: Workload, targets: list[int]) -> Iterator[list[list[int]]]:
        """Batches of targets of one size, one for each device at a time."""
        n_devices = len(self.devices or [None])
        queues: list[list[list[int]]] = [[] for _ in range(n_devices)]
        for size, alike in itertools.groupby(sorted(targets, key=problem.size_of, reverse=True), problem.size_of):
            most, members = self.batch_size(size), list(alike)
            for device, queue in enumerate(queues):
                own = [target for target in members if target % n_devices == device]
                queue += [own[first : first + most] for first in range(0, len(own), most)]
        return map(list, itertools.zip_longest(*queues, fillvalue=[]))

    def _on_threads(
        self,
        calls: Mapping[int, Callable[[], Any]],
        finish: Callable[[int, Any], None],
        batches: Mapping[int, Batch] | None = None,
    ) -> None:
        interrupted, callers_device = threading.Event(), default_device()

        def make(place: int) -> Any:
            _task.is_interrupted = interrupted.is_set
            membership = batches[place].member(place) if batches else nullcontext()
            with jax.default_device(callers_device), self.context(place), membership:
                stop_if_interrupted()
                return calls[place]()

        with ThreadPoolExecutor(len(calls) if batches else max(core_count(), len(self.devices or ()))) as pool:
            try:
                _collect({pool.submit(make, place): place for place in calls}, finish)
            except BaseException:
                interrupted.set()  # not cancelled, as a batch waits for all its members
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


def _accelerated(devices: Sequence[Any] | None) -> bool:
    device = devices[0] if devices else default_device() or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"  # a default may be the name of a platform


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
