"""When a network of pairs may mislead."""

from collections.abc import Iterator

import numpy as np

from bayes_hawkes.correlograms.network import Network
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted, preview

FEWEST_TICKS = 3  # in a window
_CROWDED, _EMPTY = 3.0, 0.01  # events of a node within one window: in the default, 120 and 0.4 a second
_DENSE, _FEW_NODES = 0.25, 6  # share of the pairs that have an edge, among more than these nodes
_REMEDY = "Give window= in the events' unit: for synapses, 0.025 if that is seconds and 25 if it is milliseconds."


def window_doubts(events: Events, window: float, tick: float) -> Iterator[str]:
    """What can be said before the work begins."""
    lag = events._clock.lag
    if window < FEWEST_TICKS * tick * (1 - 1e-6):
        yield (
            f"The window of {lag(window)} is too short for a clock that ticks every {lag(tick)}, and was widened to "
            f"{FEWEST_TICKS} ticks. Events in one tick have no order, so faster edges cannot be found. {_REMEDY}"
        )
    elif window > (longest := events.durations.max()) / 4:
        yield (
            f"The window of {lag(window)} is over a quarter of the longest recording, {lag(longest)}, so an edge "
            f"cannot be told from its background. {_REMEDY}"
        )
    elif (load := load_of(events, window)) > _CROWDED:
        yield (
            f"A window of {lag(window)} holds about {load:.3g} events of each node, so its edges are not brief, and "
            f"counting may take long. {_REMEDY} For slow edges use sample(events, 'auto')."
        )


def network_doubts(events: Events, window: float, network: Network) -> Iterator[str]:
    selected, active = (network.estimates.probability > 0.5).sum(), (events.counts > 0).sum()
    if not selected and (load := load_of(events, window)) < _EMPTY:
        length = events._clock.lag(window)
        yield f"No edge was found, but a window of {length} holds only {load:.2g} events of each node. {_REMEDY}"
    if active > _FEW_NODES and (share := selected / (active * (active - 1))) > _DENSE:
        yield (
            f"{share:.0%} of all pairs have an edge, which is too dense for synapses. Something that was not recorded "
            "probably drives many nodes within the window, such as a stimulus, an artefact or a hub. Leave such "
            "moments out with observed=, or cut the recording into trials around a stimulus."
        )
    if len(network.clocks):
        yield (
            f"The nodes {preview([events.names[node] for node in network.clocks])} are strictly periodic, and were "
            "taken for a stimulus, with no edges into them. The lags of their own edges are known only up to a period, "
            "and anything else with that period can pass for one. Vary the intervals of the stimulus to tell."
        )
    if len(network.twins):
        yield (
            f"These units look like one neuron, as they share events at lag zero or a refractory period: "
            f"{_listed(events, network.twins)}. No edge was sought between them. Merge them or drop one of each pair; "
            "`twins` lists them all."
        )
    if len(network.apart):
        yield (
            f"{counted(len(network.apart), 'pair')} of nodes had no events while both were watched, so their "
            f"probability of zero is no evidence: {_listed(events, network.apart)}. Record them together to learn more."
        )


def load_of(events: Events, window: float) -> float:
    """The events that a window holds of the node of a typical event."""
    return float(window * (events.counts.astype(float) ** 2).sum() / len(events) / events.durations.sum())


def _listed(events: Events, pairs: np.ndarray, most: int = 6) -> str:
    named = [" and ".join(repr(events.names[node]) for node in sorted(pair)) for pair in pairs[:most]]
    return "; ".join(named) + (f"; and {len(pairs) - most:,} more" if len(pairs) > most else "")
