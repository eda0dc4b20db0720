"""Running one task per target on all cores, several devices or a Dask cluster, with progress and interruption."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.checkpoint import Checkpoint
from bayes_hawkes.likelihood.problem import Problem

Outcome = TypeVar("Outcome")

_task = threading.local()


def stop_if_interrupted() -> None:
    """Long tasks call this between compiled steps, so that Ctrl-C takes effect at once."""
    if getattr(_task, "interrupted", None) is not None and _task.interrupted.is_set():
        raise InterruptedError


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Where and at what precision tasks run."""

    precision: str = "float64"
    devices: Sequence[Any] | None = None
    progress: bool = False
    client: Any = None
    checkpoint: Checkpoint | None = None
    _shipped: list[tuple[Problem, Any]] = field(default_factory=list)  # the problem that the cluster holds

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
        if precision is None:  # accelerators are slow in float64, or lack it
            precision = "float64" if (devices[0].platform if devices else jax.default_backend()) == "cpu" else "float32"
        _checks.one_of("precision", precision, ("float32", "float64"))
        folder = None if checkpoint is None else Checkpoint(checkpoint, (precision, identity))
        return cls(precision, devices, progress, client, folder)

    @contextmanager
    def context(self, target: int = 0) -> Iterator[None]:
        """The precision and device of a target. JAX keeps both per thread, so no setting leaks out."""
        device = self.devices[target % len(self.devices)] if self.devices else None
        with jax.enable_x64(self.precision == "float64"), jax.default_device(device):
            yield

    def map(
        self,
        task: Callable[..., Outcome],
        problem: Problem,
        *per_target: Sequence[Any] | np.ndarray,
        targets: Iterable[int] | None = None,
        label: str | None = None,
    ) -> list[Outcome]:
        """`task(problem, target, *(values[target] for values in per_target))` for each target."""
        targets = list(range(problem.events.n_nodes) if targets is None else targets)
        outcomes, keep = self.checkpoint.step(targets) if self.checkpoint else ({}, lambda *_: None)
        # The largest go first, so that no core is left alone with one at the end.
        left = sorted(set(targets) - outcomes.keys(), key=lambda target: -problem.events.counts[target])
        calls = {t: partial(_call, task, (t, *(values[t] for values in per_target))) for t in left}
        with self.bar(len(left), label) as bar:

            def finish(target: int, outcome: Outcome) -> None:
                outcomes[target] = outcome
                keep(target, outcome)
                bar.update()

            if self.client is None:
                self._on_threads({target: partial(call, problem) for target, call in calls.items()}, finish)
            elif calls:
                self._on_cluster(calls, problem, finish)
        return [outcomes[target] for target in targets]

    def run(self, calls: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
        """Make calls that do not split by target, on this machine."""
        outcomes: dict[int, Outcome] = {}
        self._on_threads(dict(enumerate(calls)), outcomes.__setitem__)
        return [outcomes[place] for place in range(len(calls))]

    def bar(self, total: int | None, label: str | None, unit: str = "node") -> tqdm:
        """A progress bar that appears only once a step has run for a second."""
        return tqdm(total=total, desc=label, unit=unit, delay=1, leave=False, disable=not (self.progress and label))

    def _on_threads(self, calls: dict[int, Callable[[], Any]], finish: Callable[[int, Any], None]) -> None:
        interrupted = threading.Event()

        def make(place: int) -> Any:
            _task.interrupted = interrupted
            with self.context(place):
                return calls[place]()

        with ThreadPoolExecutor(max(core_count(), len(self.devices or ()))) as pool:
            try:
                _collect({pool.submit(make, place): place for place in calls}, finish)
            except BaseException:
                interrupted.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _on_cluster(
        self, calls: Mapping[int, Callable[[Problem], Any]], problem: Problem, finish: Callable[[int, Any], None]
    ) -> None:
        import cloudpickle

        if not self._shipped or self._shipped[0][0] is not problem:
            # As a task and not as scattered data, so that it can be made again if its worker dies.
            self._shipped[:] = [
                (problem, self.client.submit(cloudpickle.loads, cloudpickle.dumps(problem), pure=False))
            ]
        executor = self.client.get_executor(pure=False)
        try:
            submit = partial(executor.submit, _remotely, self.precision, self._shipped[0][1])
            _collect({submit(call): target for target, call in calls.items()}, finish)
        finally:
            executor.shutdown(wait=False)  # cancels what an interruption left


def _call(task: Callable[..., Outcome], arguments: tuple, problem: Problem) -> Outcome:
    return task(problem, *arguments)


def _remotely(precision: str, problem: Problem, call: Callable[[Problem], Outcome]) -> Outcome:
    with Workers(precision).context():
        return call(problem)


def _collect(pending: dict[Future, int], finish: Callable[[int, Any], None]) -> None:
    while pending:
        for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
            finish(pending.pop(future), future.result())
