"""What a correlogram is made of: smooth curves for shared input, and candidate kernels for an edge.

Lags are in windows here. In the default window, 0.04 is a millisecond.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array
from bayes_hawkes.correlograms.lags import Lags

_SYNCHRONY = (0.04, 0.1, 0.24, 0.6, 1.6)  # the widths of peaks at lag zero
_RISES_AND_FALLS = ((0.004, 0.008), (0.02, 0.024), (0.02, 0.072), (0.048, 0.06), (0.02, 0.16))
_DECAYS = (0.05, 0.08, 0.125, 0.19, 0.28)  # of kernels that begin at once, at their peak
_LONGEST_DELAY = 0.84
_DELAY_CLASSES = (0.016, 0.04, 0.08, 0.12, 0.18, 0.24, 0.32, 0.44, 0.6)
# A kernel's largest effect on the log rate. The least, a change of about 30%, keeps faint ripples from being edges.
_PEAKS = np.r_[-np.geomspace(2.5, 0.28, 6), np.geomspace(0.28, 2.0, 7), 2.5, 3.0, 3.6, 4.2, 5.0, 6.0]


class Dictionary(NamedTuple):
    """A candidate is one size of one shape at one delay."""

    curves: Float[Array, "lag curve"]  # effects on the log rate, the first of them constant
    groups: Float[Array, "curve group"]  # which curves share a variance, as ones
    effects: Float[Array, "candidate near"]  # on the log rate
    products: Float[Array, "candidate product"]  # of pairs of effects, such that a product with a matrix is e'Me / 2
    traits: Float[Array, "candidate trait"]  # what is averaged over an edge's candidates; see `Traits`
    nearness: Float[Array, "near near"]  # how much of a candidate's error in one bin may fall into another
    sides: Int[Array, "2 near"]


class Traits(NamedTuple):
    """Of a candidate, or their means over an edge's candidates."""

    positive: np.ndarray
    area: np.ndarray  # under the relative change of the rate, in windows
    squared_area: np.ndarray
    lag: np.ndarray  # the mean, in windows
    change: Float[np.ndarray, "... near"]  # of the rate, relative to the background
    classes: Float[np.ndarray, "... class"]  # indicators of its size, its shape and its delay

    @classmethod
    def of(cls, traits: np.ndarray, n_near: int) -> "Traits":
        return cls._make([*np.moveaxis(traits[..., :4], -1, 0), *np.split(traits[..., 4:], [n_near], axis=-1)])


CLASS_SIZES = (_PEAKS.size, len(_RISES_AND_FALLS) + 1, len(_DELAY_CLASSES) + 1)


def dictionary_for(lags: Lags) -> Dictionary:
    curves, groups = _curves(lags.signed / lags.window)
    shapes, kinds, delays = _shapes(lags)
    peak, shape = np.repeat(_PEAKS, len(shapes))[:, None], np.tile(shapes, (_PEAKS.size, 1))
    # Excitation adds to the rate, and inhibition multiplies it.
    effects = np.where(peak > 0, np.log1p(np.expm1(np.abs(peak)) * shape), peak * shape)
    rows, columns = np.triu_indices(lags.n_near)
    products = effects[:, rows] * effects[:, columns] / (1 + (rows == columns))
    masses = np.expm1(effects) * lags.widths[: lags.n_near] / lags.window
    area, lag = masses.sum(axis=1), masses @ lags.centres[: lags.n_near] / masses.sum(axis=1) / lags.window
    classes = np.repeat(np.arange(_PEAKS.size), len(shapes)), np.tile(kinds, _PEAKS.size), np.tile(delays, _PEAKS.size)
    indicators = [np.eye(size)[each] for size, each in zip(CLASS_SIZES, classes, strict=True)]
    traits = np.column_stack([peak > 0, area, area**2, lag, np.expm1(effects), *indicators])
    centres = lags.centres[: lags.n_near] / lags.window
    nearness = np.exp(-np.abs(centres - centres[:, None]) / max(0.06, lags.step / lags.window))
    # Numbers near the least that float32 holds slow a CPU's products down a hundredfold.
    arrays = [np.where(np.abs(each) < 1e-8, 0, each) for each in (curves, groups, effects, products, traits, nearness)]
    return Dictionary._make([*arrays, lags.sides.astype(np.int32)])


def _curves(lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A constant, peaks at lag zero, broad bumps near and far, and narrow bumps that can follow a rhythm."""
    warped = np.arcsinh(lag / 0.6)
    broad, narrow = np.linspace(-2.8, 2.8, 15), np.linspace(-1.4, 1.4, 17)
    groups = [np.zeros((lag.size, 1)), *(lag[:, None] / width for width in _SYNCHRONY)]
    groups += [(warped[:, None] - broad[np.abs(broad) < 1]) / 0.4, (warped[:, None] - broad[np.abs(broad) > 1]) / 0.4]
    groups += [(warped[:, None] - narrow) / 0.14]
    members = np.repeat(np.eye(len(groups)), [each.shape[1] for each in groups], axis=0)
    return np.exp(-(np.hstack(groups) ** 2) / 2), members


def _shapes(lags: Lags) -> tuple[Float[np.ndarray, "shape near"], np.ndarray, np.ndarray]:
    """Kernels as the bins record them, with a peak of one; and the class of each one's shape and delay."""
    listed = [(len(_RISES_AND_FALLS), 1e-9, fall, 0.0) for fall in _DECAYS]
    for kind, (rise, fall) in enumerate(_RISES_AND_FALLS):
        delay = 0.0
        while delay < _LONGEST_DELAY:
            listed.append((kind, rise, fall, delay))
            delay += max(0.02, rise, delay / 12)
    kinds, rise, fall, delay = np.array(listed).T[..., None, None]
    # A clock moves the source's event to its tick, and so blurs the border of every bin by one tick.
    borders = (lags.bounds[: lags.n_near + 1, None] - 0.5) * lags.step + lags.tick * np.linspace(-0.45, 0.45, 10)
    age = np.maximum(borders / lags.window - delay, 0)
    masses = -np.diff(((fall * np.exp(-age / fall) - rise * np.exp(-age / rise)) / (fall - rise)).mean(axis=-1))
    seen = lags.seen[: lags.n_near]
    kept = masses[:, seen].sum(axis=1) > 0.45  # the size of any other kernel would be a guess
    heights = (masses / lags.widths[: lags.n_near])[kept]
    classes = kinds.ravel()[kept].astype(int), np.searchsorted(_DELAY_CLASSES, delay.ravel()[kept] + 1e-9)
    return heights / heights[:, seen].max(axis=1, keepdims=True), *classes
