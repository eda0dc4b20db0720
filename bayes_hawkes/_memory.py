"""Refusing what plainly cannot fit in memory, before the time is spent."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def machine_bytes() -> float:
    """The machine's memory, or a limit on it: a container's, a batch job's, or this process's own."""
    own = psutil.Process().rlimit(psutil.RLIMIT_AS)[:1] if hasattr(psutil, "RLIMIT_AS") else ()
    return min(psutil.virtual_memory().total, *_group_limits(), *(each for each in own if each > 0), float("inf"))


def _group_limits() -> Iterator[int]:
    """Of this process's control groups and their parents, under either version of cgroups."""
    groups = [PurePosixPath("/")]
    with suppress(OSError):
        rows = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups += [PurePosixPath(path) for _, kinds, path in rows if not kinds or "memory" in kinds.split(",")]
    for folder in {str(each).lstrip("/") for group in groups for each in (group, *group.parents)}:
        for limit in _GROUPS / folder / "memory.max", _GROUPS / "memory" / folder / "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # there is no such group, or it says "max"
                yield int(limit.read_text())


def device_bytes(device: Any) -> float:
    """What JAX may use of a device's memory. A CPU's is the machine's."""
    return (device.memory_stats() or {}).get("bytes_limit") or machine_bytes()


def require_memory(size: float, job: str, remedy: str, device: Any = None) -> None:
    """On the host, or on a JAX `device`."""
    if size > (most := machine_bytes() if device is None else device_bytes(device)):
        holder = "this machine" if device is None or device.platform == "cpu" else f"the device {device}"
        raise MemoryError(f"{job} would take {size / 1e9:,.0f} GB, and {holder} has {most / 1e9:,.0f}. {remedy}")
