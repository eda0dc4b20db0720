"""The Monte Carlo error of a mean over chains."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size

_BATCHES = 100  # of a chain. Their means have the same mean as the draws, and are quicker to judge


def split(values: Float[np.ndarray, "chain draw quantity"]) -> Float[np.ndarray, "half draw quantity"]:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def effective_size(halves: Float[np.ndarray, "half draw quantity"]) -> Float[np.ndarray, " quantity"]:
    """Chains that disagree count as few draws."""
    # A rare edge can be zero throughout half a chain, for which NumPyro 0.20 gives NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = effective_sample_size(halves + 1e-6 * (-1) ** np.arange(halves.shape[1])[:, None])
    # Antithetic draws can make the estimate huge or negative. Stan's ceiling is n log10 n.
    most = halves[..., 0].size * np.log10(halves[..., 0].size)
    return np.where(ess < 0, most, np.minimum(np.nan_to_num(ess), most))


def probability_errors(on: Any, chains: int) -> Float[np.ndarray, " edge"]:
    """Of the share of draws (chain · draw, edge) that are true, dense or sparse.

    It is at least one draw's worth, and NaN if the draws are too few.
    """
    total, draws = on.shape[0], on.shape[0] // chains
    counts, size = np.ravel(on.sum(axis=0)), max(draws // _BATCHES, 1)
    errors = np.full(counts.size, 1 / total if draws >= 8 else np.nan)
    if draws >= 8 and (varies := np.flatnonzero((counts > 0) & (counts < total))).size:
        values = (on[:, varies].toarray() if scipy.sparse.issparse(on) else on[:, varies]).reshape(chains, draws, -1)
        halves = split(values[:, draws % size :].reshape(chains, -1, size, varies.size).mean(axis=2))
        errors[varies] = np.maximum(np.sqrt(halves.var(axis=(0, 1)) / np.maximum(effective_size(halves), 1)), 1 / total)
    return errors
