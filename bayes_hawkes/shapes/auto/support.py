"""Which basis functions each edge uses, for an unpenalized fit of the model that "auto" chose.

Neighbouring time scales are nearly collinear. With all of them on every edge, the weights of an absent edge are large
and cancel, and those of a real one are noise.
"""

import numpy as np
from jaxtyping import Bool

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.shapes.auto.screen import screen


def sparse_support(problem: Problem, workers: Workers) -> Bool[np.ndarray, "target block basis"]:
    return np.array(workers.map(_of_target, problem, label="Selecting"))


def _of_target(problem: Problem, target: int) -> np.ndarray:
    columns, used = problem.columns, np.zeros(problem.columns.size, bool)
    if problem.counts[target]:
        used[screen(problem, target, np.arange(columns.n_always_on)).chosen] = True
    return columns.blocks(used)
