"""The part of a correlogram that follows rhythms which both of its nodes keep.

A cross-spectrum has power only at frequencies where both nodes' own spectra have. That holds for a shared rhythm, and
for the chance beats of two pacemakers. So the autocorrelograms say which frequencies to take for background, and the
correlogram is filtered down to those. An edge is brief, so it has little of its power there.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.stats
from jaxtyping import Bool, Float, Int

from bayes_hawkes._memory import require_memory
from bayes_hawkes.correlograms.counting import count_lags
from bayes_hawkes.correlograms.exposure import end_to_end
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers

# In windows. A short reach suits a rhythm that soon loses its phase, and a long one the harmonics of a train of pulses.
_REACHES = (3, 8, 20)
_SLOWEST = (1.6, 1.6, 0.6)  # cycles in a window, for each reach. The smooth curves of a background hold slower ones
_OWN = 0.5  # windows, within which an autocorrelogram shows refractoriness and bursts
_CLEAR, _JOINS = 4.2, 2.0  # standard errors: for two nodes to show a rhythm, and for others then to keep it too
# Of a node's level. An edge changes the rate by 30% at least, and a fading rhythm shows only a quarter of its depth.
_DEEP = 0.05
_FEWEST_STEPS = 10  # in a window
_REFITS = 3


class Rhythms(NamedTuple):
    nodes: Int[np.ndarray, " rhythmic"]
    counts: Float[np.ndarray, "rhythmic rhythmic lag"]  # beyond the level
    clocks: Int[np.ndarray, " node"]  # those that are strictly periodic, as a stimulus is


def shared_rhythms(events: Events, watched: list[np.ndarray], lags: Lags, workers: Workers) -> Rhythms:
    """`watched` has each node's events, by their index."""
    window, none = lags.window / lags.step, np.zeros(0, int)
    if window < _FEWEST_STEPS:
        return Rhythms(none, np.zeros((0, 0, lags.signed.size)), none)
    longest = round(_REACHES[-1] * window)
    times = events.elapsed + end_to_end(events, (longest + 1) * lags.step)[events.trials]
    own = np.array([_autocorrelogram(times[each] / lags.step, longest) for each in watched])
    # A stimulus is a cause of the rhythm, so its correlograms are left as they are.
    peaks = np.sort(own, axis=1)[:, -longest // 16 :].sum(axis=1)
    clocks = (peaks > 0.95 * own.sum(axis=1)) & (peaks > 100) & ((own > own.max(axis=1)[:, None] / 4).sum(axis=1) > 1)
    size = scipy.fft.next_fast_len(2 * longest + 1, real=True)
    kept, reach = _frequencies(own * ~clocks[:, None], window, size)
    nodes, reach = np.flatnonzero(kept.any(axis=1)), int(np.clip(2.5 * reach, 2 * lags.bounds[-1], longest))
    explained = np.zeros((nodes.size, nodes.size, lags.signed.size), np.float32)
    if nodes.size:
        require_memory(4 * nodes.size**2 * reach, f"The rhythms of {nodes.size:,} nodes", "Use fewer nodes.")
        index = np.sort(np.concatenate([watched[node] for node in nodes]))
        origins, codes = (
            [times[watched[node]] - lags.step / 2 for node in nodes],
            np.searchsorted(nodes, events.nodes[index]),
        )
        fine = count_lags(origins, times[index], codes, nodes.size, lags.step, np.arange(reach + 2), workers)
        for row in range(1, nodes.size):
            shared = kept[nodes[row]] & kept[nodes[:row]]
            others = np.flatnonzero(shared.any(axis=1))
            found = _filtered(both_signs(fine[row, others], fine[others, row]), shared[others], lags, size)
            explained[row, others], explained[others, row] = found, found[:, ::-1]
    return Rhythms(nodes, explained, np.flatnonzero(clocks))


def _autocorrelogram(steps: Float[np.ndarray, " event"], reach: int) -> Float[np.ndarray, " lag"]:
    counts, first, apart = np.zeros(reach + 1), np.arange(steps.size), 0
    while first.size:
        apart += 1
        first = first[first + apart < steps.size]
        lags = np.rint(steps[first + apart] - steps[first])
        first = first[lags <= reach]
        counts += np.bincount(lags[lags <= reach].astype(int), minlength=reach + 1)
    return counts


def _frequencies(
    own: Float[np.ndarray, "node lag"], window: float, size: int
) -> tuple[Bool[np.ndarray, "node f"], float]:
    """Those at which each node keeps a rhythm with some other, and the reach in steps at which they show best."""
    lag, cycles = np.arange(own.shape[1]) / window, scipy.fft.rfftfreq(size) * window
    first = int(_OWN * window)
    level = np.pad(scipy.ndimage.uniform_filter1d(own[:, first:], int(2 * window)), ((0, 0), (first, 0))).clip(0)
    found, spectra = [], []
    for reach, slowest in zip(_REACHES, _SLOWEST, strict=True):
        taper = np.clip((lag - _OWN) / 0.3, 0, 1) * np.cos(np.pi / 2 * np.minimum(lag / reach, 1))
        spectra.append(scipy.fft.rfft(taper * (own - level), size).real)
        z = spectra[-1] / np.sqrt((level + 0.1) @ taper**2 / 2)[:, None]
        z = z[:, cycles > slowest]
        z /= np.maximum(scipy.stats.median_abs_deviation(z, axis=1, scale="normal"), 1.0)[:, None]  # for bursts
        found.append(np.pad(z, ((0, 0), (cycles.size - z.shape[1], 0))))
    seconds = np.sort(found, axis=1)[:, -2]
    best = int(seconds.max(axis=1).argmax())
    shared = seconds[best] > _CLEAR + np.log10(max(len(own) / 20, 1)) / 2
    # A line is as wide as the inverse of the reach.
    spread = np.ones((1, 2 * round(0.7 * size / window / _REACHES[best]) + 1), bool)
    kept = scipy.ndimage.binary_dilation(shared & (found[best] > _JOINS), spread)
    depths = 2 * scipy.fft.irfft(spectra[best] * kept, size).max(axis=1)
    deep = depths > _DEEP * level[:, first : int(3 * window)].mean(axis=1)
    return kept & deep[:, None] & (kept[deep].sum(axis=0) > 1), _REACHES[best] * window


def _filtered(
    counts: Float[np.ndarray, "pair step"], kept: Bool[np.ndarray, "pair f"], lags: Lags, size: int
) -> Float[np.ndarray, "pair lag"]:
    """A strong edge would ring through the filter. So where one can lie, counts are clipped to near the last fit."""
    reach, window = counts.shape[1] // 2, lags.window / lags.step
    steps = np.arange(-reach, reach + 1)
    near, taper = (
        np.abs(steps) < lags.bounds[lags.n_near],
        scipy.signal.windows.tukey(steps.size, 1 - lags.bounds[-1] / reach),
    )
    clipped = np.minimum(counts, counts[:, ~near].max(axis=1, keepdims=True, initial=0))
    for _ in range(_REFITS):
        level = scipy.ndimage.uniform_filter1d(clipped, int(4 * window))
        waves = scipy.fft.irfft(scipy.fft.rfft(taper * (clipped - level), size) * kept, size)[:, : steps.size]
        margin = 2.5 * np.sqrt(np.maximum(level + waves, level) + 1)
        clipped = np.where(near, np.clip(counts, level + waves - margin, level + waves + margin), counts)
    return lags.binned(waves)
