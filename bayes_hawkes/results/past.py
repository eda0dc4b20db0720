"""Sums of exp(-lag / scale) over earlier events, on the host: a check needs a few of them, and no compilation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import pad
from bayes_hawkes.data.timeline import Instants, Timeline

Scales = Float[np.ndarray, " scale"]

_RUN = 16  # events that are taken in order. The runs go side by side
_FORGOTTEN = 40.0  # scales, after which nothing is left. A gap across trials counts as that


class Past(NamedTuple):
    """Some events, and the sums just after each."""

    timeline: Timeline
    at: Instants
    sums: Float[np.ndarray, "scale place run"]

    @classmethod
    def of(cls, timeline: Timeline, at: Instants, scales: Scales) -> "Past":
        gaps = np.where(np.diff(at.trial, prepend=-1) == 0, np.diff(at.elapsed, prepend=0.0), np.inf)
        gaps = pad(gaps, gaps.size + -gaps.size % _RUN).reshape(-1, _RUN).T.copy()
        sums = np.empty((scales.size, *gaps.shape))
        for own, scale in zip(sums, scales, strict=True):  # one at a time, which fits in the cache
            _accumulate(np.exp(np.maximum(gaps * (-1 / scale), -_FORGOTTEN)), own)
        return cls(timeline, at, sums)

    def filtered(self, at: Instants, scales: Scales) -> Float[np.ndarray, "scale instant"]:
        last = np.searchsorted(self.timeline.keys(self.at), self.timeline.keys(at)) - 1
        begun = (last >= 0) & (self.at.trial[last] == at.trial)
        lags = np.where(begun, at.elapsed - self.at.elapsed[last], np.inf)
        return self.sums[:, last % _RUN, last // _RUN] * np.exp(-lags / scales[:, None])

    def totals(self, edges: Instants, scales: Scales) -> Scales:
        """Integrals over spans: the events in them, less the change in what is still to come."""
        change = np.diff(self.filtered(edges, scales), axis=1)[:, ::2].sum(axis=1)
        passed = np.searchsorted(self.timeline.keys(self.at), self.timeline.keys(edges))
        return scales * (np.diff(passed)[::2].sum() - change)


def _accumulate(decays: Float[np.ndarray, "place run"], sums: Float[np.ndarray, "place run"]) -> None:
    """Fill in sums[n] = decays[n] · sums[n - 1] + 1. `decays` is used up."""
    sums[0] = 1.0
    for place in range(1, _RUN):
        np.multiply(sums[place - 1], decays[place], out=sums[place])
        sums[place] += 1.0
        decays[place] *= decays[place - 1]
    # The runs' ends follow the same recursion, which doubling solves.
    ends, kept, step = sums[-1].copy(), decays[-1].copy(), 1
    while step < ends.size and kept[step:].max() > np.exp(-_FORGOTTEN):
        ends[step:] += kept[step:] * ends[:-step]
        kept[step:] *= kept[:-step]
        step *= 2
    decays[:, 1:] *= ends[:-1]
    sums[:, 1:] += decays[:, 1:]
