"""Amplitudes: weights times the peaks of their basis functions, as in `amplitude · exp(-decay · lag)`."""

import numpy as np

from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.kernels.base import Kernel


def peaks(kernel: Kernel, columns: Columns, target: int) -> np.ndarray:
    """The highest value of each of a target's basis functions, in 1 / time: (block, basis)."""
    sources = range(columns.n_nodes if kernel.per_target else 1)
    shapes = [kernel.for_target(target).for_sources(source) for source in sources]
    heights = [shape.values(np.linspace(0, shape.extent(), 513)).max(axis=0) for shape in shapes]
    return np.repeat(heights, columns.n_blocks // len(sources), axis=0)


def amplitudes(kernel: Kernel, columns: Columns, coefficients: np.ndarray) -> np.ndarray:
    """From coefficients (target, column), to (target, block, basis)."""
    targets = range(columns.n_nodes if kernel.per_target else 1)
    return columns.blocks(coefficients) * np.array([peaks(kernel, columns, target) for target in targets])
