"""The parts worth trying on some events: time scales, periods and pools. Nothing here has a unit or a size."""

import math

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.stats
from jaxtyping import Float

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.sites import hops_between, listeners
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels import Multiscale

RATIO = 3.0  # between exponentials: a lag halfway keeps 96% of its z-score. Bumps are narrower, so twice as dense
_MOST_LAGS = 16
_PADDING = 16  # of the periodogram, which then places a period to within a thirtieth of a cycle over the record
_FEWEST_CYCLES = 5  # fewer are left to the drift
_MOST_PERIODS = 2
_MOST_NODES = 32  # the busiest, which are searched for periods
_HARMONICS = 8
_MOST_HOPS = 3
_MOST_HEARD = 12  # sites that hear a typical event, over all hops
_MOST_POOLS = 4
_SMALLEST_POOL = 4  # nodes; a few that rise together may as well be driving each other


def lag_range(timeline: Timeline, tick: float) -> tuple[float, float]:
    """From the closest pairs of events, to where an effect could no longer be told from a drift."""
    events, gaps = timeline.events, timeline.gaps()
    longest = float(events.durations.mean()) / max(20 / events.n_trials, 3)
    # Under 30 gaps in all could not show an effect, and the more nodes there are the shorter chance makes them.
    shortest = np.quantile(gaps, min(0.25, max(30 / gaps.size, 0.002 * events.n_nodes))) if gaps.size else longest
    shortest = max(shortest, tick)
    return float(np.clip(shortest, longest / RATIO ** (_MOST_LAGS - 1), longest / RATIO)), longest


def ladder(shortest: float, longest: float) -> Multiscale:
    """Exponentials over the range, and bumps that stop a step short of each end."""
    steps = np.arange(np.floor(np.log(longest / shortest) / np.log(RATIO) + 1e-6) + 1)
    return Multiscale(shortest * RATIO**steps, shortest * RATIO ** np.arange(1, steps[-1] - 0.75, 0.5))


def succession(events: Events) -> float:
    """How many nats an event's node says of the next one's, if that is another. Chance's share is taken off."""
    moves = (np.diff(events.trials) == 0) & (np.diff(events.nodes) != 0)
    pairs = scipy.sparse.csr_array((np.ones(moves.sum()), (events.nodes[:-1][moves], events.nodes[1:][moves]))).tocoo()
    before, after, total = pairs.sum(axis=1), pairs.sum(axis=0), max(moves.sum(), 1)
    others = total - np.pad(after, (0, before.size))[pairs.row]
    return float(
        (pairs.data @ np.log(pairs.data / before[pairs.row] * others / after[pairs.col]) - pairs.nnz) / len(events)
    )


def latest_lags(timeline: Timeline) -> Float[np.ndarray, " lag"]:
    """From a tenth of the typical gap between events to ten of them, which is as good as level."""
    return np.median(timeline.gaps()) * RATIO ** np.arange(-2.0, 3.0)


def hops(events: Events) -> int | None:
    """As many as the graph has, while the events that they bring stay few enough."""
    if events._links is None:
        return None
    heard = np.cumsum([listeners(events, hop + 1).sum() for hop in range(min(hops_between(events).max(), _MOST_HOPS))])
    return max(int((heard <= max(_MOST_HEARD * len(events), 5e5)).sum()), 1)


def periods(timeline: Timeline) -> list[float]:
    """Sharp peaks in the nodes' summed periodograms, on the clock that a baseline reads."""
    events = timeline.events
    bins = int(np.clip(2 ** np.ceil(np.log2(len(events) / 4 + 1)), 256, 2**16))
    opens = events._origins - events._origins.min()
    closes, clock = opens + events.durations, events.elapsed + opens[events.trials]
    edges, exposure = np.linspace(0, closes.max(), bins + 1), np.ones(bins)
    if np.ptp(closes):
        before = [np.clip((each[:, None] - edges[:-1]) / edges[1], 0, 1).sum(axis=0) for each in (opens, closes)]
        exposure = before[1] - before[0]
    nodes = np.argsort(-events.counts, kind="stable")[: min(_MOST_NODES, np.count_nonzero(events.counts))]
    counts = np.array([np.histogram(clock[events.nodes == node], edges)[0] for node in nodes])
    totals = counts.sum(axis=1, keepdims=True)
    excess = (counts - exposure * totals / exposure.sum()) / np.sqrt(totals)
    power = np.sum([np.abs(np.fft.rfft(row, bins * _PADDING)) ** 2 for row in excess], axis=0)
    # Clustering raises the spectrum smoothly, so a peak is judged against its neighbours' median.
    level = np.repeat(scipy.ndimage.median_filter(power[::_PADDING], 21, mode="mirror"), _PADDING)[: power.size]
    # At worst all nodes move as one, and a value is exponential. The likelihood has the last word on what passes.
    sharp = power > (np.log(bins) + 3) / np.log(2) * level
    index = np.arange(power.size)
    found: list[float] = []
    sharp[: _FEWEST_CYCLES * _PADDING] = False
    while sharp.any() and len(found) < _MOST_PERIODS:
        peak = int(np.argmax(power * sharp))
        place = _sharpened(excess, peak / _PADDING) * _PADDING
        found.append(float(_PADDING * edges[-1] / place))
        sharp &= np.abs(index - np.round(index / place) * place) > 3 * _PADDING  # its harmonics go with it
        for harmonic in place * np.arange(2, 4 * _HARMONICS):  # also those that fold back, being too fast
            sharp &= np.abs(index - abs(math.remainder(harmonic, bins * _PADDING))) > 3 * _PADDING
    return found


def _sharpened(excess: Float[np.ndarray, "node bin"], cycles: float) -> float:
    """The number of cycles nearby whose harmonics have the most power. A cycle with sharp edges needs them in step."""
    bins = excess.shape[1]
    tried, phases = cycles + np.linspace(-1, 1, 41) / _PADDING, 2j * np.pi * (np.arange(bins) + 0.5) / bins
    orders = np.arange(1, np.clip(bins / (2 * cycles), 1, _HARMONICS) + 0.01)
    return float(max(tried, key=lambda each: (np.abs(excess @ np.exp(np.outer(phases, each * orders))) ** 2).sum()))


def pools(events: Events) -> Float[np.ndarray, "pool node"] | None:
    """All nodes, and each smaller group whose slow counts rise and fall together."""
    if (heard := events.counts > 0).sum() < 3:  # with two, a pool is no different from their four edges
        return None
    bins = int(np.clip(np.median(events.counts[heard]) / 10, 20, 2000))  # about ten events of a node in each
    clock = events.elapsed + (np.cumsum(events.durations) - events.durations)[events.trials]
    index = np.minimum((clock / events.durations.sum() * bins).astype(int), bins - 1)
    roots = np.sqrt(
        scipy.sparse.csr_array((np.ones(len(events)), (events.nodes, index)), (events.n_nodes, bins)).toarray()
    )
    roots -= roots.mean(axis=1, keepdims=True)
    roots /= np.maximum(np.linalg.norm(roots, axis=1, keepdims=True), 1e-12)
    vectors, values, _ = np.linalg.svd(roots, full_matrices=False)
    # Noise alone reaches Marchenko and Pastur's edge. Edges between nodes add a little, hence the margin.
    strong = vectors[:, : min(int((values**2 > 1.3 * (1 + np.sqrt(heard.sum() / bins)) ** 2).sum()), _MOST_POOLS)]
    groups = [heard]
    if strong.shape[1]:
        # Turn the axes to point at the most distinct nodes (Damle, Minden and Ying 2019).
        leaders = scipy.linalg.qr(strong.T, mode="r", pivoting=True)[1][: strong.shape[1]]
        loadings = (strong @ scipy.linalg.polar(strong[leaders].T)[0]).T
        members = loadings > 0.4 * loadings.max(axis=1, keepdims=True)
        groups += [group for group in members if _SMALLEST_POOL <= group.sum() <= heard.sum() - 2]
    return np.array(groups, dtype=float)
