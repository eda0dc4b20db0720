"""Whether trials plainly do not fill the window that they share by default."""

import numpy as np
from scipy.special import gammainccinv

from bayes_hawkes.data.labels import Codes
from bayes_hawkes.data.windows import Floats

_FALSE_ALARMS = 1e-9
_ADVICE = {
    "end": ("stop long before", "end='last' to end each trial at its last event"),
    "start": ("begin long after", "start='first' to start each trial at its first event"),
}


def unequal_warning(elapsed: Floats, trials: Codes, durations: Floats, side: str) -> str | None:
    """Say so if the sorted events stay too far from the "start" or "end" of their windows.

    If n events of a steady stream fall in a window, and cover the share f of it from the other side, then
    -n log f is at most standard exponential. Bursts count as fewer events, by the gaps' squared variation.
    """
    size, gaps = len(durations), np.diff(elapsed)
    inner = (np.diff(trials) == 0) & (gaps > 0)
    owner, gaps = trials[1:][inner], gaps[inner]
    counts = np.bincount(owner, minlength=size)
    judged = np.flatnonzero(counts)
    if size < 2 or not judged.size:
        return None
    relative = gaps * counts[owner] / np.bincount(owner, gaps, size)[owner]
    squares = np.bincount(owner, (relative - 1) ** 2, size)[judged]
    counts, lengths = counts[judged], durations[judged]
    variation = np.maximum(squares / counts, max(1.0, squares.sum() / max((counts - 1).sum(), 1)))
    if side == "end":
        covered = elapsed[np.searchsorted(trials, judged, side="right") - 1] / lengths
    else:
        covered = 1 - elapsed[np.searchsorted(trials, judged)] / lengths
    # Halved, as short trials hide their longest gaps and so look less bursty than they are.
    scores = -counts / variation * np.log(covered) / 2
    together = scores.sum() > gammainccinv(judged.size, _FALSE_ALARMS) and covered.mean() < 0.98
    alone = (scores > np.log(judged.size / _FALSE_ALARMS)) & (covered < 0.9)
    if not together and not alone.any():
        return None
    fault, remedy = _ADVICE[side]
    return (
        f"The trials seem to differ in length: some {fault} the {side} of the window that they share by default. "
        f"The shortest fills {covered.min():.0%} of it, and the average trial {covered.mean():.0%}. The rest counts "
        f"as watched and silent, which makes false edges. Pass each trial's own {side}=, or {remedy}. If all "
        f"trials were watched for the same time, pass that as {side}=."
    )
