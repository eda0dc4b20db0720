"""Holds an accelerator to the CPU's results, and times both. It needs no network, and stops after 450 seconds.

    python examples/benchmarks/accelerator.py [--out TABLE.md] [--only JOB ...]

First every kernel, link and method runs on a small network, on both. Then each timed job runs in a process of its own,
so that its first call is cold. The CPU's jobs get two cores each, and run meanwhile on cores that the accelerator's
jobs do not use. A job that the time cuts off says so: run it by itself with `--only`.
"""

import argparse
import os
import pickle
import queue
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

sys.path += [str(Path(__file__).parents[1] / name) for name in ("validation", "replications")]

from jobs import gradient
from probe import probe
from workloads import MODEL, workload

import bayes_hawkes as bh

MOST_APART = 5.0  # in the units of `answer`


class Job(NamedTuple):
    data: str
    work: Callable[[bh.Events], Any]


def fit(data: str, model: Any = MODEL, **options: Any) -> Job:
    return Job(data, partial(bh.fit, model=model, progress=False, **options))


def sample(data: str, model: Any = MODEL, **options: Any) -> Job:
    return Job(data, partial(bh.sample, model=model, progress=False, **options))


def decay_gradient(events: bh.Events) -> float:
    truth = bh.Params(np.full(events.n_nodes, 0.2), np.full((events.n_nodes,) * 2, 0.5 / events.n_nodes))
    return float(gradient(events, truth, with_decay=True)().split()[-1])


kernels, priors, penalties = bh.kernels, bh.priors, bh.penalties
KERNELS = {
    "learned decay": kernels.Exponential(),
    "decay for each target": kernels.Exponential(np.linspace(0.8, 1.2, 5), "target"),
    "alpha": kernels.Alpha(0.5, delays=(0.0, 0.5)),
    "splines": kernels.BSpline(4.0, 4),
    "polynomial": kernels.ExpPolynomial(1, 1.5, None),
    "power law": kernels.PowerLaw(2.0, 1.0, 50.0),
    "window": kernels.Window(1.0),
    "time scales": kernels.Multiscale([0.3, 1.0, 3.0]),
}
LINKS = {link: bh.Hawkes(MODEL.kernel, link=link) for link in ("relu", "softplus", "exp")}
CHECKS = {
    **{name: fit("tiny", bh.Hawkes(kernel), prior=priors.Normal(0.3)) for name, kernel in KERNELS.items()},
    **{f"{link}, MAP": fit("tiny", model, prior=priors.Normal(0.3)) for link, model in LINKS.items()},
    **{f"{link}, posterior": sample("tiny", model) for link, model in LINKS.items()},
    "sampled decay": sample("tiny", None),
    "horseshoe, MAP": fit("tiny", prior=priors.Horseshoe()),
    "group lasso": fit("tiny", loss="least_squares", penalty=penalties.GroupLasso(5.0)),
    "nuclear norm": fit("tiny", penalty=penalties.Nuclear(5.0)),
    "PALM": fit("tiny", solver="aa-ipalm"),
    "SVI": sample("tiny", sampler="svi"),
    "score test": Job("tiny", partial(bh.score_test, model=MODEL, progress=False)),
    "two recordings": Job("tiny", lambda events: bh.sample_across(events.windows(2), MODEL, progress=False)),
}
TIMED = {
    "MAP, large": fit("large", prior=priors.Laplace(0.01)),
    "gradient in the decay, large": Job("large", decay_gradient),
    "lasso's path, large": fit("large", penalty=penalties.Lasso()),
    "ReLU, medium": fit("medium", LINKS["relu"], prior=priors.Laplace(0.01)),
    "posterior, large": sample("large"),
    "MAP, huge": fit("huge", prior=priors.Laplace(0.01)),
    "pairwise, 300 neurons": Job("probe", partial(bh.pairwise, progress=False)),
    "NUTS, tiny": sample("tiny", prior=priors.Horseshoe()),
    "auto, large": sample("large", "auto"),
    "lasso's path, huge": fit("huge", loss="least_squares", penalty=penalties.Lasso()),
    "posterior, huge": sample("huge"),
}


def answer(result: Any, events: bh.Events) -> np.ndarray:
    """What the two devices should agree on, in units of what may separate them."""
    if isinstance(result, float):  # float32 keeps about a millionth of a sum
        return np.log(np.abs([result])) / 1e-5
    table = result.edges()
    if "probability" in table:  # a Monte Carlo error of up to 0.04 in each
        return table["probability"].to_numpy() / (0.04 * np.sqrt(2))
    # A weight's standard error is about √(2 / the source's events), and a quadrature is good to a quarter of that.
    return table["weight"].to_numpy() * np.sqrt(events.counts.mean() / 2) / 0.1


def run_here(name: str, folder: Path, out: Path) -> None:
    """What has been measured is saved after each call, in case the time runs out."""
    warnings.simplefilter("ignore")
    job, found = (CHECKS | TIMED)[name], {}
    events = pickle.loads((folder / job.data).read_bytes())
    for call in ("cold", "warm"):
        began = time.perf_counter()
        result = job.work(events)
        found[call], device = time.perf_counter() - began, jax.devices()[0]
        host = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        values = answer(result, events)
        found |= {
            "GB": (device.memory_stats() or {}).get("peak_bytes_in_use", host) / 1e9,
            "device": device.device_kind,
        }
        found |= {"repeats": np.array_equal(values, found["answer"])} if "answer" in found else {"answer": values}
        out.write_bytes(pickle.dumps(found | {"converged": getattr(result, "converged", True)}))
        if name in CHECKS:
            break


def measured(name: str, folder: Path, on_cpu: bool, cores: queue.Queue, deadline: float) -> dict[str, Any]:
    own, out = cores.get(), folder / f"{name} {on_cpu}"
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})
    command = ["taskset", "-c", ",".join(map(str, own)), sys.executable, __file__, "--here", name, folder, out]
    failure = ""
    with suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            command, env=environment, timeout=max(deadline - time.time(), 0), capture_output=True, text=True
        )
        failure = (done.stderr.strip().splitlines() or ["killed"])[-1] if done.returncode else ""
    cores.put(own)
    return (pickle.loads(out.read_bytes()) if out.exists() else {}) | {"failure": failure}


def side_by_side(names: list[str], folder: Path, at_once: int, deadline: float) -> dict[str, tuple[dict, dict]]:
    """Half of the cores run the CPU's jobs. The other half run the accelerator's, `at_once` at a time."""
    cores, found = sorted(os.sched_getaffinity(0)), []
    halves = cores[: len(cores) // 2] or cores, cores[len(cores) // 2 :]
    with ThreadPoolExecutor(len(cores)) as first, ThreadPoolExecutor(len(cores)) as second:
        for pool, on_cpu, own in zip((first, second), (True, False), halves, strict=True):
            free, count = queue.Queue(), max(len(own) // 2, 1) if on_cpu else min(at_once, len(own))
            for each in np.array_split(own, count):
                free.put(each)
            found.append(
                pool.map(partial(measured, folder=folder, on_cpu=on_cpu, cores=free, deadline=deadline), names)
            )
    return dict(zip(names, zip(*found, strict=True), strict=True))


def row(name: str, cpu: dict[str, Any], device: dict[str, Any]) -> tuple[str, bool]:
    """A line of the table, and whether the job has failed."""
    cells = [f"{each[key]:.3g}" if key in each else "" for each in (device, cpu) for key in ("cold", "warm", "GB")]
    verdict, failed = "cut off", bool(cpu["failure"] or device["failure"])
    if "answer" in cpu and "answer" in device:
        apart = np.abs(cpu["answer"] - device["answer"]).max()
        failed |= not apart <= MOST_APART or cpu["converged"] > device["converged"]
        verdict = f"{apart:.2g} apart" + ", not converged" * (not device["converged"])
    verdict = f"**FAILS**: {cpu['failure'] or device['failure'] or verdict}" if failed else verdict
    repeats = {True: "yes", False: "no", None: ""}[device.get("repeats")]
    return f"| {name} | {' | '.join(cells)} | {verdict} | {repeats} |", failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, help="a file for the table")
    parser.add_argument("--only", nargs="+", choices=[*CHECKS, *TIMED], default=[*CHECKS, *TIMED], metavar="JOB")
    parser.add_argument("--seconds", type=float, default=450.0, help="after which all jobs are cut off")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(options.here[0], *map(Path, options.here[1:]))
    jax.config.update("jax_platforms", "cpu")  # this process only simulates
    deadline = time.time() + options.seconds
    with tempfile.TemporaryDirectory() as name:
        for data in {(CHECKS | TIMED)[job].data for job in options.only}:
            Path(name, data).write_bytes(pickle.dumps((probe(seconds=600) if data == "probe" else workload(data))[0]))
        found = side_by_side([job for job in options.only if job in CHECKS], Path(name), 8, deadline)
        found |= side_by_side([job for job in options.only if job in TIMED], Path(name), 1, deadline)
    lines, failed = zip(*(row(job, *both) for job, both in found.items()), strict=True)
    kind = next((device["device"] for _, device in found.values() if "device" in device), "no device")
    head = f"| Job | {kind}: cold, s | warm, s | peak GB | CPU: cold, s | warm, s | peak GB | Results | Repeats |"
    print(table := "\n".join([head, "|---" * 9 + "|", *lines]))
    if options.out:
        options.out.write_text(table + "\n")
    sys.exit(any(failed))


if __name__ == "__main__":
    main()
