"""How the log-likelihood's time and memory grow with the number of events, for each kernel.

python examples/benchmarks/scaling.py
"""

import multiprocessing
import resource
import time

import numpy as np

import bayes_hawkes as bh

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
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    best = min(seconds(n_events) for _ in range(3))
    return best, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


if __name__ == "__main__":
    print(
        "| Kernel | Seconds at 40,000 | at 400,000 | Ratio | MB at 40,000 | at 400,000 | Ratio |\n" + "|---" * 7 + "|"
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in KERNELS:
            (short, small), (long, large) = (pool.apply(measure, (name, count)) for count in (40_000, 400_000))
            times = f"{short:.3f} | {long:.3f} | {long / short:.1f}"
            print(f"| {name} | {times} | {small:.0f} | {large:.0f} | {large / small:.1f} |", flush=True)
