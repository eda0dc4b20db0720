"""Running one task per target on all cores or devices, with progress and interruption."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
from tqdm.auto import tqdm

from bayes_hawkes import _checks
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

    def __post_init__(self) -> None:
        _checks.one_of("precision", self.precision, ("float32", "float64"))
        if self.devices is not None and not (
            len(self.devices) and all(isinstance(d, jax.Device) for d in self.devices)
        ):
            raise ValueError(f"devices must be a list such as jax.devices(), got {self.devices!r}.")

    @classmethod
    def choose(cls, precision: str | None, devices: Sequence[Any] | None, progress: bool) -> "Workers":
        """From a user's arguments. Accelerators are slow in float64, or lack it."""
        workers = cls("float64" if precision is None else precision, devices, progress)
        platform = devices[0].platform if devices else jax.default_backend()
        return cls("float32", devices, progress) if precision is None and platform != "cpu" else workers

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
        *per_target: Sequence[Any],
        targets: Iterable[int] | None = None,
        label: str | None = None,
    ) -> list[Outcome]:
        """`task(problem, target, *(values[target] for values in per_target))` for each target."""
        targets = list(range(problem.events.n_nodes) if targets is None else targets)
        # The largest go first, so that no core is left alone with one at the end.
        ordered = sorted(targets, key=lambda target: -problem.events.counts[target])
        calls = [
            partial(task, problem, target, *(values[target] for values in per_target)) for target in ordered
        ]
        outcomes = dict(zip(ordered, self.run(calls, label, places=ordered), strict=True))
        return [outcomes[target] for target in targets]

    def run(
        self,
        calls: Sequence[Callable[[], Outcome]],
        label: str | None = None,
        places: Sequence[int] | None = None,
    ) -> list[Outcome]:
        """Make the calls on threads; `places` picks each one's device."""
        interrupted = threading.Event()

        def make(call: Callable[[], Outcome], place: int) -> Outcome:
            _task.interrupted = interrupted
            with self.context(place):
                return call()

        threads = max(core_count(), len(self.devices or ()))
        with self.bar(len(calls), label) as bar, ThreadPoolExecutor(threads) as pool:
            try:
                futures = [
                    pool.submit(make, *pair) for pair in zip(calls, places or range(len(calls)), strict=True)
                ]
                pending = set(futures)
                while pending:
                    done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    bar.update(len(done))
            except BaseException:
                interrupted.set()
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def bar(self, total: int | None, label: str | None, unit: str = "node") -> tqdm:
        """A progress bar that appears only once a step has run for a second."""
        return tqdm(total=total, desc=label, unit=unit, delay=1, disable=not (self.progress and label))
