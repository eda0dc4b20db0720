"""Where the time goes on `large`, once compiled: the share of each step, with the steps run one at a time.

python -m examples.benchmarks.breakdown
"""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs import chains
from bayes_hawkes.execution import workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize import target
from examples.benchmarks.harness import chosen_jobs, print_table
from examples.validation.workloads import MODEL, workload

STEPS = {
    "Features": (Problem, "features"),
    "Newton solver": (target, "solve"),
    "Sampler's set-up": (chains, "arrange"),
    "Sampler's iterations": (chains, "run_chains"),
}
JOBS = {
    "mle": bh.fit,
    "least-squares-path": partial(bh.fit, penalty=bh.penalties.Lasso(), loss="least_squares"),
    "posterior": bh.sample,
}


def row(name: str, events: bh.Events) -> list[str]:
    seconds: Counter = Counter()

    def timed(step: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            answer = jax.block_until_ready(function(*arguments))
            seconds[step] += time.perf_counter() - began
            return answer

        return call

    JOBS[name](events, MODEL, progress=False)
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(workers, "core_count", lambda: 1))
        for step, (owner, attribute) in STEPS.items():
            patches.enter_context(mock.patch.object(owner, attribute, timed(step, getattr(owner, attribute))))
        timed("all", lambda: JOBS[name](events, MODEL, progress=False) and None)()
    shares = [seconds[step] / seconds["all"] for step in STEPS]
    return [name, *(f"{share:.0%}" for share in (*shares, 1 - sum(shares)))]


if __name__ == "__main__":
    names, events = chosen_jobs(__doc__, JOBS), workload("large")[0]
    print_table(["Job", *STEPS, "Python and NumPy"], (row(name, events) for name in names))
