"""A result's draws, applied to events that it may not have seen."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_hawkes.likelihood.pointwise import TimeBlocks, block_log_likelihoods
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Result


def log_likelihoods(result: Any, problem: Problem, blocks: TimeBlocks) -> np.ndarray:
    """(draw, block, target) for a posterior's draws, or for a fit as one draw."""
    if not shapes_vary(result):
        return block_log_likelihoods(problem, result._draws, blocks)
    return np.concatenate(
        [
            block_log_likelihoods(problem.with_model(model), coefficients[:, None].__getitem__, blocks)
            for model, coefficients in each_draw(result, draw_count(result))
        ]
    )


def shapes_vary(result: Result) -> bool:
    """Whether each draw has kernels of its own. If not, a posterior's targets are independent."""
    return "sampled" in result.shapes.values()


def draw_count(result: Result) -> int:
    return len(result._draws(0))


def each_draw(result: Any, count: int) -> Iterator[tuple[Hawkes, np.ndarray]]:
    """`count` models with coefficients (target, column): evenly spaced draws, repeated if too few."""
    total = draw_count(result)
    for index in np.arange(count) * total // count:
        if total == 1:
            yield result.model, result._coefficients
        else:
            yield result._model_at(index), result._coefficients_at(index)
