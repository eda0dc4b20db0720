"""The part of a correlogram that comes from responses which are locked to the trials.

It is the shift predictor (Perkel, Gerstein and Moore 1967): the correlogram between events of different trials.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from bayes_hawkes.correlograms.exposure import Exposure, ratio
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.observation import throughout

_FEWEST_TRIALS = 8  # with fewer, the predictor is too noisy
_MOST_STEPS = 2**18  # in a trial. No response stays precise for longer
_CLEAR = 5.0  # standard errors of a peak in a node's histogram, of which a smooth background could hold no part


def locked_responses(
    events: Events, exposure: Exposure, counts: Float[np.ndarray, "target source bin"], lags: Lags
) -> tuple[Int[np.ndarray, " locked"], Float[np.ndarray, "locked locked lag"]]:
    """The nodes that respond sharply, and the counts beyond independence that this gives their pairs."""
    size, window = int(events.durations.max() / lags.step) + 2, max(round(lags.window / lags.step), 4)
    nodes, found, steady = [], [], []
    stretches = [throughout(events.durations)] if events._spans is None else events._spans.each()
    for node, own in enumerate(exposure.watched if events.n_trials >= _FEWEST_TRIALS and size <= _MOST_STEPS else []):
        _, opens, closes = stretches[exposure.group[node]]
        opened, closed, histogram = (
            np.bincount((each / lags.step + 1e-6).astype(int), minlength=size)
            for each in (opens, closes, events.elapsed[own])
        )
        if _responds(histogram, np.cumsum(opened - closed), window):
            nodes.append(node)
            found.append(histogram)
            steady.append(np.cumsum(opened - closed))
    locked = np.array(nodes, int)
    if locked.size < 2:
        return locked[:0], np.zeros((0, 0, lags.signed.size))
    trials, histograms = np.array(steady, float), np.array(found, float)
    even = trials * (histograms.sum(axis=1) / trials.sum(axis=1))[:, None]
    across, flat = (_pooled(each, lags) for each in (histograms, even))
    targets, sources = np.meshgrid(locked, locked, indexing="ij")
    expected, within = (
        exposure.expected(targets, sources),
        both_signs(counts[targets, sources], counts[sources, targets]),
    )
    # Pairs of events within one trial are taken out of the pooled counts, and out of their steady expectation.
    steadily = ratio(expected, exposure.room[sources] * exposure.room[targets, ::-1])
    predicted = steadily * ratio(across - within, flat - steadily)
    return locked, np.where(flat > _FEWEST_TRIALS / 2 * steadily, predicted - expected, 0.0)


def _responds(histogram: np.ndarray, trials: np.ndarray, window: int) -> bool:
    """A node whose events all fall on the same few instants is a stimulus, and so a cause of the responses."""
    if np.sort(histogram)[-max(histogram.size // 50, 1) :].sum() > 0.95 * histogram.sum():
        return False

    def sums(values: np.ndarray, width: int) -> np.ndarray:
        return np.maximum(width * scipy.ndimage.uniform_filter1d(values.astype(float), width, mode="constant"), 0)

    for width in (max(window // 16, 1), window // 4):
        due = sums(histogram, 5 * width) * ratio(sums(trials, width), sums(trials, 5 * width) + 1e-9)
        z = 2 * (np.sqrt(sums(histogram, width) + 0.375) - np.sqrt(due + 0.375))
        # Many small peaks count as much as one large one.
        if z.max() > _CLEAR or (z**2).mean() > 1 + 2 * _CLEAR * np.sqrt(width / z.size):
            return True
    return False


def _pooled(histograms: Float[np.ndarray, "node step"], lags: Lags) -> Float[np.ndarray, "target source lag"]:
    """The correlograms with all trials laid on top of each other."""
    size, sums = histograms.shape[1], np.pad(histograms, ((0, 0), (1, lags.bounds[-1]))).cumsum(axis=1)
    later = [
        (sums[:, last : last + size] - sums[:, first : first + size]) @ histograms.T
        for first, last in zip(lags.bounds[:-1], lags.bounds[1:], strict=True)
    ]
    after = np.stack(later, axis=-1)
    return both_signs(after, after.swapaxes(0, 1))
