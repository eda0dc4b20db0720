"""What spike sorters do at lag zero: they lose spikes that overlap, count one spike twice, and split one neuron."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import xlogy

from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.lags import Lags

# In windows: 2 ms, 5 ms and 1 ms of the default.
_OVERLAP, _REFRACTORY, _JITTER = 0.081, 0.201, 0.041
_DIP = 1.8  # standard errors on each side, which chance gives to about one pair in a hundred
_SURE = 4.0  # standard errors on each side
_EMPTY = 0.25  # of the rate, both beside the gap and far from it
_SHARED = 0.1  # of the smaller unit's events, at lag zero


def gaps(
    counts: Float[np.ndarray, "pair lag"], expected: Float[np.ndarray, "pair lag"], lags: Lags
) -> tuple[Int[np.ndarray, " pair"], Bool[np.ndarray, " pair"]]:
    """How many bins from lag zero lack events on both sides, and whether that gap is a refractory period.

    Left in, a gap passes for inhibition both ways, or cuts a peak of shared input into two edges.
    """
    lag, middle = lags.centres / lags.window, lags.size - 1
    found, due = (np.stack([each[:, middle:], each[:, middle::-1]]) for each in (counts, expected))  # (side, pair, bin)
    far = ratio(*(each[..., lag > _REFRACTORY].sum(axis=(0, 2)) for each in (found, due)))
    widths, split, depth = np.zeros(len(counts), int), np.zeros(len(counts), bool), np.full(len(counts), _DIP)
    for width in range(2, (lag < _REFRACTORY).sum() + 1):
        beside = slice(width, max(np.searchsorted(lag, lag[width] + _OVERLAP), width + 1))
        inner, inner_due = found[..., 1:width].sum(axis=-1), due[..., 1:width].sum(axis=-1)
        outer, outer_due = found[..., beside].sum(axis=-1), due[..., beside].sum(axis=-1)
        z = _deficit(inner, inner_due, outer, outer_due).min(axis=0)
        left = ratio(inner.sum(axis=0) + found[0, :, 0], (inner_due.sum(axis=0) + due[0, :, 0]) * far)
        # Between two real edges the rate is also lower than beside it, but not lower than far away.
        # A refractory period ends in a wall, which the trough between nodes that take turns lacks.
        walled = (inner * outer_due < _EMPTY * outer * inner_due).all(axis=0) & (left < _EMPTY)
        better = (z > depth) & (walled | (left < 0.8) & (lag[width - 1] < _OVERLAP))
        widths[better], depth[better] = width, z[better]
        split[better] = (walled & (lag[width - 1] > 0.9 * _OVERLAP) & (z > _SURE))[better]
    return widths + (depth > _SURE), split  # a real gap ends somewhere within the next bin


def doubled(counts: Float[np.ndarray, "pair lag"], fewer: Float[np.ndarray, " pair"], lags: Lags) -> np.ndarray:
    """Whether a spike at lag zero holds a good share of the `fewer` events of the smaller unit."""
    lag = np.abs(lags.signed) / lags.window
    inside = lag < _JITTER * 0.75
    beside = ~inside & (lag < max(_OVERLAP * 1.25, lag[~inside].min() * 1.01))
    found, due = counts[:, inside].sum(axis=1), counts[:, beside].mean(axis=1) * inside.sum()
    return (found - due > _SHARED * fewer) & (found > 10 * due + _SURE**2)


def _deficit(inner: np.ndarray, inner_due: np.ndarray, outer: np.ndarray, outer_due: np.ndarray) -> np.ndarray:
    """The root of the deviance against one rate in both places, if the inner rate is the lower; else zero."""
    level = ratio(inner + outer, inner_due + outer_due)
    deviance = 2 * (xlogy(inner, ratio(inner, level * inner_due)) + xlogy(outer, ratio(outer, level * outer_due)))
    return np.sqrt(np.maximum(deviance, 0)) * (inner < level * inner_due)
