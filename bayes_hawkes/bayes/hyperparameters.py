"""Learning the spike-and-slab's inclusion and scale from the whole network (empirical Bayes)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from bayes_hawkes.bayes.priors import sparsity
from bayes_hawkes.likelihood.columns import Columns


def is_self(columns: Columns, target: int) -> np.ndarray:
    """Which of a target's blocks (block,) come from itself."""
    return np.arange(columns.n_blocks) // columns.n_channels == target


def first_guess(given: np.ndarray, columns: Columns, typical: float) -> np.ndarray:
    """[[inclusion, scale] between nodes, the same for self-edges]."""
    return np.where(np.isnan(given), np.column_stack([1 / (1 + _sparsities(columns)), [typical] * 2]), given)


def update(
    current: np.ndarray,
    given: np.ndarray,
    draws: Sequence[np.ndarray],
    allowed: np.ndarray,
    columns: Columns,
    typical: float,
) -> np.ndarray:
    """The posterior mean of logit inclusion and log scale, on a grid around the current values.

    A target's marginal likelihood, relative to its current one, is the mean over its draws of the
    ratio of the priors. Targets are independent, so these multiply.
    """
    updated = current.copy()
    for kind, (inclusion, scale) in enumerate(current):
        steps = np.linspace(-1, 1, 21) * np.abs(np.linspace(-1, 1, 21))  # finest at the centre
        odds = logit(inclusion) + (2.0 * steps if np.isnan(given[kind, 0]) else np.zeros(1))[:, None]
        scales = scale * np.exp(1.5 * steps if np.isnan(given[kind, 1]) else np.zeros(1))
        log_density = (
            log_expit(odds)
            + _sparsities(columns)[kind] * log_expit(-odds)
            - np.log(scales / typical) ** 2 / 2
        )
        log_density += np.log(_cell_widths(odds[:, 0])[:, None] * _cell_widths(np.log(scales)))
        for target, own in enumerate(draws):
            blocks = (is_self(columns, target) == kind) & np.repeat(allowed[target], columns.n_channels)
            squares = (columns.blocks(own)[:, blocks].astype(float) ** 2).sum(axis=-1)[..., None, None]
            ratios = (squares > 0).sum(axis=1) * (
                odds - logit(inclusion) - columns.n_basis * np.log(scales / scale)
            )
            ratios -= squares.sum(axis=1) * (scales**-2.0 - scale**-2.0) / 2
            log_density += logsumexp(ratios, axis=0) + blocks.sum() * log_expit(-odds)
        mass = softmax(log_density)
        updated[kind] = expit((mass * odds).sum()), np.exp((mass * np.log(scales)).sum())
    return np.where(np.isnan(given), updated, given)


def _sparsities(columns: Columns) -> np.ndarray:
    return np.array([sparsity(columns.n_blocks), 2.0])


def _cell_widths(grid: np.ndarray) -> np.ndarray:
    return np.gradient(grid) if grid.size > 1 else np.ones(1)
