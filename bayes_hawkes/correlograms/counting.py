"""Counting events by their lag from others. The cost is the number of pairs of events within reach of each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from bayes_hawkes._arrays import Array, bucket, pad, ranges
from bayes_hawkes.correlograms.exposure import Exposure, end_to_end
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted

_BITS = 12  # of a time below one step. Times wrap around in 32 bits, which leaves their differences exact
_RUN = 32  # consecutive events that are read at once
_RUNS = 4096  # in one call on a CPU
_CELLS = 2**16  # of the table that one call adds to, so that it stays in a CPU's cache
_PAIRS = 2**24  # of events, whose runs are listed at once
_ON_ACCELERATORS = 32  # times as many runs and cells


@dataclass(frozen=True, eq=False)
class Correlograms:
    """`counts[target, source, bin]` is the number of the target's events at that lag from one of the source's."""

    lags: Lags
    counts: Float[np.ndarray, "target source bin"]
    exposure: Exposure

    @classmethod
    def of(cls, timeline: Timeline, lags: Lags, workers: Workers) -> "Correlograms":
        events, nodes = timeline.events, np.arange(timeline.events.n_nodes)
        times = events.elapsed + end_to_end(events, lags.reach + lags.step)[events.trials]
        exposure = Exposure.of(timeline, times, lags)
        origins = [times[own] - lags.step / 2 for own in exposure.watched]
        explained = ~events.given if events.given.any() else slice(None)
        counts = count_lags(
            origins, times[explained], events.nodes[explained], nodes.size, lags.step, lags.bounds, workers
        )
        counts[nodes, nodes, 0] -= np.bincount(events.nodes[explained], minlength=nodes.size)  # each event with itself
        return cls(lags, counts, exposure)

    def between(self, targets: np.ndarray, sources: np.ndarray) -> Float[np.ndarray, "... lag"]:
        """The counts at lags of both signs, which are positive where the target's event is the later."""
        return both_signs(self.counts[targets, sources], self.counts[sources, targets])


def count_lags(
    origins: Sequence[Float[np.ndarray, " _origin"]],
    times: Float[np.ndarray, " event"],
    nodes: Int[np.ndarray, " event"],
    n_nodes: int,
    step: float,
    bounds: Int[np.ndarray, " bound"],
    workers: Workers,
) -> Float[np.ndarray, "node source bin"]:
    """Each node's events between `bounds` steps after each source's origins. `times` are sorted; bounds start at 0."""
    growth, width = _ON_ACCELERATORS if workers.accelerated else 1, bounds.size  # a last bin takes what is not counted
    cells, size, batch = n_nodes * width, bucket(times.size + _RUN, smallest=2**14), growth * _RUNS
    together = min(max(growth * _CELLS // cells, 1), len(origins))

    def on_clock(values: np.ndarray) -> np.ndarray:
        return np.rint(values * (2**_BITS / step)).astype(np.int64).astype(np.uint32)

    bins = np.repeat(np.arange(width, dtype=np.int32), np.append(np.diff(bounds), 1))
    events = OnDevices((pad(on_clock(times), size), pad((nodes * width).astype(np.int32), size), bins))
    counts = np.zeros((n_nodes, len(origins), width - 1), np.float32)

    def count(source: int) -> None:
        own = origins[source : source + together]
        at, cell = np.concatenate(own), np.repeat(np.arange(len(own)) * cells, [len(each) for each in own])
        first, clock = np.searchsorted(times, at), on_clock(at).view(np.int32)
        lengths = np.searchsorted(times, at + bounds[-1] * step) - first
        total, placed = np.zeros(together * cells, np.int64), events.here()
        for part in np.array_split(np.arange(at.size), 1 + lengths.sum() // _PAIRS):
            stop_if_interrupted()
            owner, index = ranges(np.zeros(part.size, int), -(-lengths[part] // _RUN))
            owner, index, table = part[owner], index * _RUN, np.zeros(total.size, np.int32)
            columns = clock[owner], first[owner] + index, lengths[owner] - index, cell[owner]
            runs = np.stack(columns, axis=1, dtype=np.int32)
            for start in range(0, len(runs), batch):
                table = add_runs(table, pad(runs[start : start + batch], batch), *placed)
            total += np.asarray(table)
        counts[:, source : source + together] = total.reshape(together, n_nodes, -1)[: len(own), :, :-1].swapaxes(0, 1)

    workers.run([partial(count, source) for source in range(0, len(origins), together)], "Counting pairs")
    return counts


@jax.jit
def add_runs(
    table: Int[Array, " cell"],
    runs: Int[Array, "run 4"],
    clock: UInt32[Array, " event"],
    rows: Int[Array, " event"],
    bins: Int[Array, " step"],
) -> Int[jax.Array, " cell"]:
    """The table with runs of events added. A run has its origin, its first event, its length and its source's cell."""
    origin, first, length, cell = runs.T

    def read(values: Array) -> jax.Array:
        return jax.vmap(lambda at: jax.lax.dynamic_slice(values, (at,), (_RUN,)))(first)

    steps = (read(clock) - jax.lax.bitcast_convert_type(origin, jnp.uint32)[:, None]) >> _BITS
    steps = jnp.where(jnp.arange(_RUN) < length[:, None], jnp.minimum(steps, bins.size - 1), bins.size - 1)
    cells = cell[:, None] + read(rows) + jnp.asarray(bins).at[steps].get(mode="promise_in_bounds")
    return jnp.asarray(table).at[cells.ravel()].add(1, mode="promise_in_bounds")


class OnDevices:
    """Arrays that many calls read, copied once to each device."""

    def __init__(self, arrays: Any) -> None:
        self._arrays, self._copies = arrays, dict[Any, Any]()

    def here(self) -> Any:
        """The copy on this thread's device, at its precision."""
        device = jax.device_put(0).device
        if device not in self._copies:
            self._copies[device] = jax.device_put(self._arrays, device)
        return self._copies[device]
