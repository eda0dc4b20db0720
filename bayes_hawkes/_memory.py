"""Refusing what plainly cannot fit in memory, before the time is spent."""

import os
from contextlib import suppress
from pathlib import Path


def machine_bytes() -> float:
    """The machine's memory or a container's limit on it, or infinity where neither can be asked for."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(size: float, job: str, remedy: str) -> None:
    if size > (most := machine_bytes()):
        raise MemoryError(f"{job} would take {size / 1e9:,.0f} GB, and this machine has {most / 1e9:,.0f}. {remedy}")
