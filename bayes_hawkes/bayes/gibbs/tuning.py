"""Learning from a stretch of the chains which blocks need which moves. Only the mixing depends on it."""

from typing import NamedTuple

import jax
import numpy as np

from bayes_hawkes.bayes.gibbs.blocks import PROBES, Blocks, Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.iteration import Rates, Stats
from bayes_hawkes.likelihood.columns import Columns

_FIRST_MOVES = 200  # exact ones in an iteration, before anything is known
_ROWS_PER_ITERATION = 3_000  # what the exact moves may read where the surrogate does well


class Trace(NamedTuple):
    draws: np.ndarray  # (chain, iteration, column)
    stats: Stats

    def part(self, iterations: slice) -> "Trace":
        return jax.tree.map(lambda values: values[:, iterations], self)

    @staticmethod
    def join(traces: "list[Trace]") -> "Trace":
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *traces)


def first_rates(columns: Columns) -> Rates:
    every = np.ones(len(block_columns(columns)))
    return Rates(every, every, every * min(_FIRST_MOVES / every.size, 1.0))


def tune(columns: Columns, blocks: Blocks, rates: Rates, trace: Trace, effort: float) -> tuple[Landmarks, Rates]:
    """Spend moves on the blocks that may be on, and exact ones where the surrogate misleads."""
    first, surprise = np.asarray(blocks.column)[:, 0], trace.stats.surprise
    trust = trace.stats.sweep_accepted.mean()
    misleading = surprise.sum(axis=(0, 1)) > 0.5 * (surprise > 0).sum(axis=(0, 1)) + 1
    if blocks.design.has_corners:  # a baseline near the corner spoils the sweeps, even if none of its blocks does alone
        misleading |= (first < columns.n_baseline) & ((trust < 0.6) | (rates.surrogate < 1))

    by_chain, hints = (trace.draws[..., first] != 0).mean(axis=1), np.nan_to_num(blocks.hints, nan=1.0)
    if blocks.walled:  # a likely edge that some chain lacks may be barred by a wall, which no sweep gets past
        misleading |= (hints > 0.5) & (np.ptp(by_chain, axis=0) > 0.5)

    on = np.maximum(by_chain.mean(axis=0), hints)
    # A block that comes on then stays for about 1 + on / wake iterations.
    wake = np.clip(6 * on, max(np.clip(4 / on.size, 0.01, 0.2), 0.2 - 0.6 * trust), 1.0)
    interest = np.clip(3 * on / wake, max(0.1, 1 - 3 * trust), 1.0)
    wanted = (wake * interest) @ np.asarray(blocks.real).any(axis=1)
    rows = blocks.design.counts.size + blocks.design.widths.size
    moves = max(_ROWS_PER_ITERATION / (rows + 500), 1.0) + wanted * np.clip(1.2 - 2 * trust, 0.0, 1.0)
    exact = np.where(misleading, 1.0, np.minimum(interest * effort * moves / wanted, 1.0))

    wanders = (misleading | (trust < 0.3)) & (not blocks.signed)
    return _landmarks(trace.draws, first, wanders), Rates(wake, np.where(misleading, 0.03, 1.0), exact)


def _landmarks(draws: np.ndarray, first: np.ndarray, wanders: np.ndarray) -> Landmarks:
    flat = draws.reshape(-1, draws.shape[-1]).astype(float)
    seen = (flat != 0).sum(axis=0)
    when_on = np.where(seen >= 5, flat.sum(axis=0) / np.maximum(seen, 1), 0.0)
    # A block whose weights vary by as much as their size needs anchors of many sizes.
    spread = np.sqrt(np.maximum((flat**2).sum(axis=0) / np.maximum(seen, 1) - when_on**2, 0.0))
    uneven = np.divide(spread, when_on, out=np.ones_like(spread), where=when_on > 0)[first]
    probes = flat[np.linspace(0, len(flat) - 1, PROBES).astype(int)]
    return Landmarks(flat.mean(axis=0), probes, when_on, np.minimum(2 * uneven, 2.0) * wanders)
