"""The kernels of likely edges, freed from the candidates' few shapes and sizes.

Around the fit, a correlogram is linear in the background and in the kernel, and both are Gaussian processes. The
kernel's lets its size change freely and its shape somewhat, so a weight's error allows for both and for the background.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes.correlograms.evidence import Rows
from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.lags import Lags

_BEND = 0.3  # how far a kernel may depart from its candidates' shape, as a share of its height
_PLAIN, _ONE_SIDED = 3.0, 1.5  # times the background, and times the other side's peak
_SMOOTH, _TAIL = 0.12, 0.2  # in windows: how far such departures reach, and how long a tail may trail


class Freed(NamedTuple):
    masses: Float[np.ndarray, "pair side near"]  # extra events of the target per event of the source
    errors: Float[np.ndarray, "pair side near"]  # their standard deviations
    weight_errors: Float[np.ndarray, "pair side"]  # of their sums
    background: Float[np.ndarray, "pair lag"]  # in counts


def freed(
    rows: Rows,
    background: Float[np.ndarray, "pair lag"],
    curve: Float[np.ndarray, "pair lag"],
    curve_covariance: Float[np.ndarray, "pair lag lag"],
    masses: Float[np.ndarray, "pair side near"],
    causes: Float[np.ndarray, "pair side near"],
    lags: Lags,
) -> Freed:
    """`causes` are the source's events that each bin could have followed: they turn masses into counts."""
    (n_pairs, n_lags), sides, seen = background.shape, lags.sides, np.asarray(rows.expected) > 0
    prior = _covariance(masses, seen[:, sides], lags)
    shared = background[:, :, None] * curve_covariance * background[:, None]
    total, with_counts, rates = shared.copy(), np.zeros((*masses.shape, n_lags)), background.copy()
    for side, bins in enumerate(sides):
        with_counts[:, side][..., bins] = prior[:, side] * causes[:, side, None]
        total[:, bins] += causes[:, side, :, None] * with_counts[:, side]
        rates[:, bins] += causes[:, side] * masses[:, side]
    noise = np.where(seen, np.maximum(rates, 0.1 * background), 1.0)
    total = total * (seen[:, :, None] & seen[:, None]) + noise[..., None] * np.eye(n_lags)
    residual, with_counts = seen * (rows.counts - rates + background * curve), with_counts * seen[:, None, None]
    sums = with_counts.sum(axis=2)
    wanted = np.concatenate([residual[:, None], sums, with_counts.reshape(n_pairs, -1, n_lags)], axis=1)
    solved = np.linalg.solve(total, wanted.swapaxes(1, 2)).swapaxes(1, 2)
    known = (wanted * solved).sum(axis=-1)
    change = np.einsum("pab,pb->pa", shared, solved[:, 0]) / np.maximum(background, 1e-30) - curve
    return Freed(
        masses + np.einsum("psnl,pl->psn", with_counts, solved[:, 0]),
        np.sqrt(np.maximum(np.einsum("psnn->psn", prior) - known[:, 3:].reshape(masses.shape), 0)),
        np.sqrt(np.maximum(prior.sum(axis=(2, 3)) - known[:, 1:3], 0)),
        background * np.exp(np.clip(change, -1, 1)),
    )


def plain_peaks(rows: Rows, causes: Float[np.ndarray, "pair side near"], lags: Lags) -> np.ndarray:
    """The masses of each pair's highest peak over a flat background, if it stands far above that and the other side.

    Their echo is needed before the first fit. A bursting source repeats such a peak on both sides, and a background
    that bends to the repeats takes the edge itself along.
    """
    counts, flat = np.asarray(rows.counts)[:, lags.sides], np.asarray(rows.expected)[:, lags.sides]
    heights = ratio(counts - flat - 2 * np.sqrt(counts), flat)
    top = heights.max(axis=-1, keepdims=True)
    breaks = np.cumsum(heights < top / 20, axis=-1)
    peak = breaks == np.take_along_axis(breaks, heights.argmax(axis=-1)[..., None], axis=-1)
    plain = (top > _PLAIN) & (top > _ONE_SIDED * top[:, ::-1])
    return np.maximum(ratio(counts - flat, causes), 0) * (plain & peak)


def _covariance(masses: np.ndarray, seen: np.ndarray, lags: Lags) -> Float[np.ndarray, "pair side near near"]:
    lag, widths = lags.centres[: lags.n_near] / lags.window, lags.widths[: lags.n_near] / lags.window
    later = lag - lag[:, None]
    heights = np.abs(masses) / widths
    trail = np.abs(masses) @ (np.exp(-np.abs(later) / _TAIL) * (later > 0)) / _TAIL
    beside = heights @ (np.eye(lag.size, k=1) + np.eye(lag.size, k=-1))
    # What lies in the blind bins is known only from the first bin that is seen.
    first_seen = np.take_along_axis(heights, seen.argmax(axis=-1)[..., None], axis=-1)
    room = _BEND * widths * (heights + 0.3 * beside + 0.3 * trail + 2 * first_seen * (seen.cumsum(axis=-1) == 0))
    correlation = (np.eye(lag.size) + np.exp(-np.abs(later) / _SMOOTH)) / 2
    return masses[..., None] * masses[..., None, :] + room[..., None] * correlation * room[..., None, :]
