"""How time and memory grow: with the events for each kernel, and with the events and nodes for each method.

python -m examples.benchmarks.scaling [kernels] [methods]
"""

import time
from functools import partial

import numpy as np

import bayes_hawkes as bh
from examples.benchmarks.harness import chosen_jobs, in_new_process, peak_megabytes, print_table
from examples.validation.workloads import MODEL, network

K = bh.kernels
KERNELS = {
    "Exponential": K.Exponential(1.0),
    "Exponential, sum of 3": K.Exponential([0.3, 1.0, 3.0]),
    "Exponential, per edge": K.Exponential(np.linspace(1, 2, 25).reshape(5, 5), "edge"),
    "PowerLaw": K.PowerLaw(1.5, 0.1),
    "PowerLaw, with support": K.PowerLaw(1.0, 0.1, 100.0),
    "ExpPolynomial, oscillating": K.ExpPolynomial(1, 1.0, 3.0),
    "BSpline": K.BSpline(2.0, 5),
    "Alpha": K.Alpha(0.2, [0.0, 0.4]),
    "Window": K.Window(2.0, cap=10.0),
}


def measure(name: str, n_events: int) -> tuple[float, float]:
    """Seconds once compiled, and the peak megabytes that the data and the work add to the process."""
    model, rng = bh.Hawkes(KERNELS[name]), np.random.default_rng(0)
    params = bh.Params(np.ones(5), np.full((5, 5, model.kernel.n_basis), 0.01))

    def seconds(count: int) -> float:
        events = bh.Events(rng.uniform(0, count / 5, count), rng.integers(0, 5, count))
        began = time.perf_counter()
        bh.log_likelihood(events, model, params)
        return time.perf_counter() - began

    seconds(1000)
    before = peak_megabytes()
    best = min(seconds(n_events) for _ in range(3))
    return best, peak_megabytes() - before


def kernel_row(name: str) -> list[str]:
    (short, small), (long, large) = (in_new_process(measure, name, count)[0] for count in (40_000, 400_000))
    return [
        name,
        f"{short:.3f}",
        f"{long:.3f}",
        f"{long / short:.1f}",
        f"{small:.0f}",
        f"{large:.0f}",
        f"{large / small:.1f}",
    ]


def methods(n_nodes: int, events_a_node: int) -> list[float]:
    """Seconds for the MLE, the least-squares path and the posterior, each with compilation."""
    events, seconds = bh.simulate(MODEL, network(n_nodes), end=2 * events_a_node), []
    for method in (bh.fit, partial(bh.fit, penalty=bh.penalties.Lasso(), loss="least_squares"), bh.sample):
        began = time.perf_counter()
        method(events, MODEL, progress=False)
        seconds.append(time.perf_counter() - began)
    return seconds


def method_row(size: tuple[int, int]) -> list[str]:
    seconds, peak = in_new_process(methods, *size)
    return [*map("{:,}".format, size), *map("{:.1f}".format, seconds), f"{peak:.0f}"]


if __name__ == "__main__":
    tables = chosen_jobs(__doc__, ["kernels", "methods"])
    if "kernels" in tables:
        header = ["Kernel", "Seconds at 40,000", "at 400,000", "Ratio", "MB at 40,000", "at 400,000", "Ratio"]
        print_table(header, map(kernel_row, KERNELS))
    if "methods" in tables:
        header = ["Nodes", "Events a node", "MLE, s", "Least-squares path, s", "Posterior, s", "Peak MB"]
        print_table(header, map(method_row, [(25, 1000), (25, 10_000), (50, 1000), (100, 1000), (200, 1000)]))
