"""Whether chains have mixed: rank-normalized split R-hat and bulk effective sample size (Vehtari et al. 2021).

ArviZ has both, and a test holds these to its values. They are computed here because every target needs them at least
once: ArviZ takes four times as long (20 ms against 5 for five quantities), and two seconds to import.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats
from numpyro.diagnostics import effective_sample_size, gelman_rubin

from bayes_hawkes.likelihood.columns import Columns

R_HAT_LIMIT = 1.05
LEAST_ESS = 100


class Mixing(NamedTuple):
    """The worst over the quantities watched."""

    r_hat: float
    ess: float


def mixing(values: np.ndarray) -> Mixing:
    """For draws (chain, draw, quantity)."""
    half = values.shape[1] // 2
    if half < 4:
        return Mixing(np.nan, 0.0)
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    if not np.isfinite(halves).all() or (np.ptp(halves, axis=(0, 1)) == 0).any():
        return Mixing(np.inf, 0.0)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.nanmax([gelman_rubin(bulk), gelman_rubin(folded)])
        # A rare edge can be zero throughout half a chain, for which NumPyro 0.20 gives NaN.
        ess = effective_sample_size(bulk + 1e-6 * (-1) ** np.arange(half)[:, None])
    # Antithetic draws can make the estimate huge or negative. Stan's ceiling is n log10 n.
    most = bulk[..., 0].size * np.log10(bulk[..., 0].size)
    return Mixing(float(r_hat), float(np.where(ess < 0, most, np.minimum(np.nan_to_num(ess), most)).min()))


def target_mixing(columns: Columns, draws: np.ndarray, floors: np.ndarray | None = None) -> Mixing:
    """Watches the baseline and the weight of every block that is on in over a tenth of some chain's draws.

    With `floors` (column,), what is under two thirds of them counts as off: it is no edge in any chain.
    """
    weights = columns.blocks(draws).sum(axis=-1)
    on = weights != 0 if floors is None else np.abs(columns.blocks(draws / floors).sum(axis=-1)) > 2 / 3
    watched = on.mean(axis=1).max(axis=0) > 0.1
    levels = np.flatnonzero(draws[..., : columns.n_baseline].any(axis=(0, 1)))  # one can be held at zero
    return mixing(np.concatenate([draws[..., levels], weights[..., watched]], axis=-1))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(-1, values.shape[-1])
    return scipy.special.ndtri((scipy.stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(values.shape)
