"""A result's draws, applied to events that it may not have seen."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayes_hawkes._memory import require_memory
from bayes_hawkes.likelihood.pointwise import TimeBlocks, block_log_likelihoods
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Result


def log_likelihoods(result: Any, problem: Problem, blocks: TimeBlocks, step: int = 1) -> np.ndarray:
    """(draw, block, target) for every `step`th of a posterior's draws, or for a fit as one draw."""
    return by_draw(block_log_likelihoods, result, problem, blocks, step)


def by_draw(
    of_blocks: Callable[..., np.ndarray], result: Any, problem: Problem, blocks: TimeBlocks, step: int = 1
) -> Any:
    """`of_blocks(problem, draws, blocks)`, under each draw's own shapes."""
    indices = np.arange(0, draw_count(result), step)
    job = f"{indices.size:,} draws for {blocks.size:,} blocks and {len(result.names):,} nodes"
    require_memory(32 * indices.size * blocks.size * len(result.names), job, "Ask for fewer blocks or draws.")
    if not getattr(result, "_shape_draws", None):
        return of_blocks(problem, lambda target: result._draws(target)[::step], blocks)
    values = np.empty((indices.size, blocks.size, len(result.names)))
    for model, places in result._target_groups(indices):
        places = [np.resize(own, max(map(len, places))) for own in places]
        draws = [samples[indices[own]].toarray() for samples, own in zip(result._samples, places, strict=True)]
        found = of_blocks(problem.with_model(model), draws.__getitem__, blocks)
        values[np.transpose(places), :, np.arange(len(places))] = found.swapaxes(1, 2)
    return values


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
