"""Time, peak memory and quality of the jobs, beside other packages, in one table.

pip install ".[benchmark]" && python examples/benchmarks/run.py [JOB ...]

Every job runs in a new process. Cold is its first call, with compilation; warm is a second call.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("validation", "replications")]

import stages
from jobs import JOBS, ON_REQUEST, data


def peak_megabytes() -> float:
    """Of this process. On Linux `ru_maxrss` would count its parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(name: str, folder: Path | None) -> dict[str, Any]:
    warnings.simplefilter("ignore")  # each job reports its own quality
    job = JOBS[name]
    events, truth = data(job.data, folder)

    def timed() -> tuple[Any, float]:
        began = time.perf_counter()
        return job.work(events, truth), time.perf_counter() - began

    with stages.watched() as looks:
        score, cold = timed()
    peak, warm, quality = peak_megabytes(), timed()[1] if job.twice else None, score()
    ess = float(found[1]) if (found := re.search(r"ESS (\d+)", quality)) else 0.0
    figures = {"cold": cold, "warm": warm, "ESS a second": ess / cold, "peak": peak}
    return figures | {
        "quality": quality,
        "stages": stages.largest(looks),
        "size": f"{events.n_nodes:,}; {len(events):,}",
    }


def in_new_process(python: list[str], name: str, folder: Path | None) -> dict[str, Any]:
    command = [*python, __file__, "--here", name, *(["--data", str(folder)] if folder else [])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def row(label: str, own: dict[str, Any], comparison: str) -> str:
    times = (f"{float(f'{own[key]:.3g}'):,g}" if own[key] else "" for key in ("cold", "warm"))
    cells = [label, own["size"], *times, f"{own['peak'] / 1024:.2f}", comparison, own["quality"], own["stages"]]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)} (default: all but {ON_REQUEST})")
    parser.add_argument("--data", type=Path, help="the folder that holds ren_sim20; without it that job is left out")
    parser.add_argument(
        "--other", nargs="+", metavar=("PYTHON", "JOB"), help="also run these jobs under another install"
    )
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    if options.here:
        print(json.dumps(measure(options.jobs[0], options.data)))
        return
    print(
        "| Job | Nodes; events | Cold, s | Warm, s | Peak GB | Ratio | Quality | Most of the cold time |\n"
        + "|---" * 8
        + "|"
    )
    done: dict[str, dict[str, Any]] = {}
    for name in options.jobs or [name for name in JOBS if name != ON_REQUEST]:
        if (job := JOBS[name]).data == "ren_sim20" and not options.data:
            continue
        own = done[name] = in_new_process([sys.executable], name, options.data)
        ratio = (
            f"{own[job.figure] / done[job.peer][job.figure]:.3g} of `{job.peer}`, {job.figure}"
            if job.peer in done
            else ""
        )
        print(row(f"`{name}`", own, ratio), flush=True)
        if name in (options.other or ())[1:]:
            other = in_new_process([options.other[0], "-E"], name, options.data)
            print(row("the other install", other, f"ours is {own['cold'] / other['cold']:.3g} of it, cold"), flush=True)


if __name__ == "__main__":
    main()
