"""How often a MAP fit calls the device and waits for it, on the accelerator's route forced on a CPU.

python examples/benchmarks/device_calls.py [NODES ...]

JAX's own profiler does the counting, so single operations outside any program count too.
"""

import argparse
import collections
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax

sys.path.append(str(Path(__file__).parents[1] / "validation"))

from workloads import MODEL, network

import bayes_hawkes as bh

COUNTED = ("ExecuteHelperOnSingleDevice", "DevicePut", "np.asarray(jax.Array)")  # in the names of its events
SOFT = bh.Hawkes(MODEL.kernel, link="softplus")
FITS = {
    "Laplace(0.01)": (MODEL, bh.priors.Laplace(0.01)),
    "Laplace()": (MODEL, bh.priors.Laplace()),
    "Normal(0.1)": (MODEL, bh.priors.Normal(0.1)),
    "Horseshoe()": (MODEL, bh.priors.Horseshoe()),
    "Laplace(0.01), softplus": (SOFT, bh.priors.Laplace(0.01)),
}


def events_of(job: Callable[[], Any]) -> collections.Counter:
    """The profiler's events by name, in a second call."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with mock.patch("jax.default_backend", lambda: "gpu"), tempfile.TemporaryDirectory() as folder:
        job()
        with jax.profiler.trace(folder, profiler_options=options):
            job()
        planes = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        return collections.Counter(event.name for plane in planes for line in plane.lines for event in line.events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("nodes", nargs="*", type=int, default=[25, 100])
    recordings = {n: bh.simulate(MODEL, network(n), end=2000) for n in parser.parse_args().nodes}
    print("| Prior | Nodes | Programs run | Arrays sent | Arrays read |\n" + "|---" * 5 + "|")
    for name, (model, prior) in FITS.items():
        for n_nodes, events in recordings.items():
            seen = events_of(partial(bh.fit, events, model, prior=prior, progress=False))
            counts = (sum(count for event, count in seen.items() if word in event) for word in COUNTED)
            print(f"| `{name}` | {n_nodes} |", " | ".join(map(str, counts)), "|", flush=True)


if __name__ == "__main__":
    main()
