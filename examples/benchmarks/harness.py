"""What the benchmarks share: a new process for each job, and tables in Markdown."""

import argparse
import multiprocessing
import re
import resource
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def chosen_jobs(description: str | None, jobs: Collection[str]) -> list[str]:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(jobs)} (default: all)")
    names = parser.parse_args().jobs or list(jobs)
    if unknown := set(names) - set(jobs):
        parser.error(f"there is no job {min(unknown)!r}; choose from {', '.join(jobs)}")
    return names


def peak_megabytes() -> float:
    """Of this process. On Linux `ru_maxrss` would count its parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The job's answer, and the process's peak memory in megabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def _with_peak(job: Callable[..., Any], arguments: tuple) -> tuple[Any, float]:
    warnings.simplefilter("ignore")  # each job reports its own quality
    return job(*arguments), peak_megabytes()


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()
