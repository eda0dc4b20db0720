"""Which basis functions each edge uses, for a fit or a test on the model that "auto" chose.

Neighbouring time scales are nearly collinear. With all of them on every edge, the weights of an absent edge are large
and cancel, and those of a real one are noise.
"""

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import stepwise
from bayes_hawkes.optimize.subset import Subsets


def sparse_support(problem: Problem, workers: Workers) -> Bool[np.ndarray, "target block basis"]:
    return problem.columns.blocks(sparse_fit(problem, workers)) != 0


def sparse_fit(problem: Problem, workers: Workers) -> Float[np.ndarray, "target column"]:
    return np.array(workers.map(stepwise_fit, problem, label="Selecting"))


def stepwise_fit(problem: Problem, index: int) -> Float[np.ndarray, " column"]:
    scales = target_scales(problem, index)
    if not problem.counts[index]:
        return scales.rest
    subsets = Subsets(problem.design(index), scales.rest, 0.25 / scales.unit**2)
    fit = stepwise(problem, index, subsets, np.arange(problem.columns.n_always_on))[0]
    return np.bincount(fit.columns, fit.weights, problem.columns.size)
