"""From events to a network of brief edges."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.correlograms.cautions import FEWEST_TICKS, load_of, network_doubts, window_doubts
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.joint import joint_model
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.correlograms.nesting import NARROWER, hidden_pairs, nested
from bayes_hawkes.correlograms.network import Finder, Network
from bayes_hawkes.correlograms.predicted import Predicted
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.inspection import inspected, on_clock
from bayes_hawkes.data.labels import counted
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.results.base import Layout, signature

BLIND, _MOST_BLIND = 0.025, 0.5  # of the window
_SYNAPTIC = 0.025  # seconds
_WIDE = 0.75  # events of a node in one window, which the default holds at 30 a second


def pairwise(
    events: Events,
    *,
    window: Any = None,
    blind: Any = None,
    progress: bool = True,
    precision: str = "float32",
    devices: Sequence[Any] | None = None,
) -> Pairwise:
    """Find brief edges, such as synapses, from the correlogram of each pair of nodes. It is an approximation.

    A correlogram is taken to be a smooth curve, from shared input, with at most one brief peak or trough on each side
    of lag zero. The shapes, delays and sizes of edges are learned from all pairs. What is explained by chains and forks
    through other nodes, by rhythms that both nodes keep, or by responses locked to the trials is no edge. An
    unrecorded node that drives two others within the window can still pass for one.

    Args:
        events: The observed events. Trials, watched spans and a coarse clock are honoured; marks are not used.
        window: The longest lag of an edge, in the events' unit or as a duration. All other lags scale with it. The
            default is 25 ms, for synapses. Where the events do not know their unit, it is taken to be seconds.
        blind: Lags up to about this are not used, as spike sorters lose or double the spikes that coincide. By
            default it is a fortieth of the window. A wider gap in one pair's correlogram is found by itself, and
            under a window far too wide for synapses, so are edges briefer than that.
        progress: Show bars for steps that take over a second.
        precision: "float32", or the slower "float64".
        devices: JAX devices to spread the pairs over.

    Example:
        >>> found = bh.pairwise(spikes)
        >>> found.edges().query("selected")[["source", "target"]].to_numpy().tolist()
        [['cause', 'effect']]
    """
    _checks.instance("events", events, Events, "Events(times, nodes) or read_events(path)")
    window = _SYNAPTIC / (events._seconds_per_unit or 1.0) if window is None else window
    window = _checks.positive_number("window", events._length(window, "window"), "It is the longest lag of an edge.")
    lag = events._clock.lag
    nests, blind = blind is None, BLIND * window if blind is None else events._length(blind, "blind")
    if (blind := _checks.positive_number("blind", blind, allow_zero=True)) > _MOST_BLIND * window:
        raise ValueError(f"blind is {lag(blind)}, over half the window of {lag(window)}. Lower it, or raise window.")
    workers = Workers.choose(precision, devices, progress)
    events, tick = _on_one_clock(events)
    doubts = _warned(window_doubts(events, window, tick))
    lags = Lags.for_window(max(window, FEWEST_TICKS * tick), tick, blind)
    network, correlograms = find_network(Timeline(events), lags, workers, nests=nests)
    rates, faults = correlograms.exposure.rates, [each.text for each in events._findings if each.warns]
    if not doubts or len(network.twins) or (network.estimates.probability > 0.5).any():
        faults += network_doubts(events, lags.window, network)
    unseen = hidden_pairs(correlograms)[1]
    unseen[network.twins, network.twins[:, ::-1]] = False
    if nests and not _is_wide(events, correlograms) and unseen.any():
        faults.append(
            f"In {counted(int(unseen.sum()), 'pair')} there is a one-sided peak at lags under {lag(blind)}, where this "
            f"window is blind. If those are edges, and not a spike sorter's doing, use window={window / NARROWER:.2g}."
        )
    doubts += _warned(iter(faults))

    estimates, details = network.estimates, network.details
    selected, pairs, size = estimates.probability > 0.5, details.pairs, events.n_nodes
    active = events.counts > 0
    allowed = np.outer(active, active) & ~np.eye(size, dtype=bool)
    offspring = np.broadcast_to(np.arange(size + 1) > 0, (size, size + 1))
    columns, clock = Columns(size, 1, 0, 1, 1), events._clock.described()
    return Pairwise(
        model=joint_model(selected, details.masses[selected[pairs, pairs[:, ::-1]]], rates, lags),
        converged=True,
        warnings=doubts,
        shapes={},
        quadrature_error=0.0,
        settings={"window": window, "blind": blind, "precision": workers.precision},
        choices=tuple(_choices(events, lags)),
        findings=events._findings,
        twins=tuple((events.names[first], events.names[second]) for first, second in np.sort(network.twins)),
        _layout=Layout(
            events.names, ("0",), columns, events.counts, allowed, offspring, 1.0, clock=clock, **signature(events)
        ),
        _coefficients=np.column_stack([rates, selected * estimates.weight]),
        _bins=lags,
        _estimates=estimates,
        _details=jax.tree.map(lambda each: each.astype(np.float32) if each.dtype == float else each, details),
    )


def _on_one_clock(events: Events) -> tuple[Events, float]:
    """The mended events, and the tick that all share. Those on a coarser clock are spread over its ticks."""
    events, ticks = inspected(Timeline(events), marks=False)
    heard = ticks[events.counts > 0]
    if not heard.any():
        return events, 0.0
    if heard.max() < 1.5 * heard.min():
        return events if events.resolution else on_clock(events, ticks)._with(resolution=None), float(heard.min())
    spread, finest = on_clock(events, ticks).dithered(heard.max()), float(heard.min())
    if not finest:
        return spread, 0.0
    # Back to the finer grid, whose phase in each trial is that of a node on it.
    fine = ticks[events.nodes] < 1.5 * finest
    phases = np.zeros(events.n_trials)
    phases[events.trials[fine]] = events.elapsed[fine] % finest
    elapsed = np.clip(spread.elapsed - (spread.elapsed - phases[spread.trials]) % finest, 0.0, None)
    return spread._with(elapsed=elapsed, times=spread.starts[spread.trials] + elapsed), finest


def _is_wide(events: Events, correlograms: Correlograms) -> bool:
    """Whether the blind bins reach well beyond what a spike sorter disturbs, and the clock can resolve them.

    Where the unit is unknown, the signs are a crowded window, and blind bins that outlast any refractory period.
    """
    lags, unit, nodes = correlograms.lags, events._seconds_per_unit, np.arange(events.n_nodes)
    blind = ~both_signs(lags.seen)
    own, due = (count(nodes, nodes)[:, blind].sum() for count in (correlograms.between, correlograms.exposure.expected))
    wide = lags.window * unit > 2 * _SYNAPTIC if unit else load_of(events, lags.window) > _WIDE and own > due / 4
    return bool(wide and lags.step > 2 * lags.tick)


def find_network(
    timeline: Timeline, lags: Lags, workers: Workers, *, nests: bool = False
) -> tuple[Network, Correlograms]:
    """If it `nests`, narrower windows look into the blind bins of a wide one."""
    events = timeline.events
    if (events.counts > 0).sum() < 2:
        raise ValueError("pairwise needs two nodes with events. For a node's effect on itself, use sample or fit.")
    size = events.n_nodes**2 * (4 * lags.size + 100)
    require_memory(size, f"The correlograms of {events.n_nodes:,} nodes", "Check the column of nodes, or use fewer.")
    correlograms = Correlograms.of(timeline, lags, workers)
    firsts = [own[0] if own.size else -1 for own in timeline.places]
    finder = Finder(correlograms, Predicted.of(events, correlograms, workers), workers)
    network = finder.network(np.lexsort((events.elapsed[firsts], events.counts)))
    if nests and _is_wide(events, correlograms) and hidden_pairs(correlograms)[0].any():
        bins = Lags.for_window(lags.window / NARROWER, lags.tick, lags.blind / NARROWER)
        network = nested(network, correlograms, find_network(timeline, bins, workers, nests=True)[0], bins)
    return network, correlograms


def _warned(doubts: Iterator[str]) -> tuple[str, ...]:
    texts = tuple(doubts)
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    return texts


def _choices(events: Events, lags: Lags) -> Iterator[str]:
    if lags.tick and lags.step == lags.tick:
        tick = events._clock.lag(lags.tick, 3)
        yield f"Lags are whole ticks of {tick}. Events in one tick have no order, and were not compared."
    if events.marks is not None:
        yield "The marks were not used."
    if events._links is not None:
        yield "Only events of one trial were compared, so the links between trials were not used."
