"""Pairs' correlograms, made ready to be fitted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.correlograms import lag_zero
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.evidence import Rows
from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.lags import both_signs
from bayes_hawkes.correlograms.predicted import Predicted

_DOUBT = 0.2  # the relative error of what other edges explain, since edges need not add up linearly
_BRIEF = 0.08  # windows: about how long an edge lasts


class Pairs(NamedTuple):
    """All counts here are divided by `clumping`, which leaves them with about the variance of a Poisson count."""

    nodes: Int[np.ndarray, "pair 2"]
    rows: Rows
    counts: Float[np.ndarray, "pair lag"]  # these two are as in `rows`, but in the blind bins too
    expected: Float[np.ndarray, "pair lag"]
    causes: Float[np.ndarray, "pair side near"]  # the source's events that each bin could have followed
    clumping: Float[np.ndarray, "pair 1"]
    twins: Bool[np.ndarray, " pair"]

    @classmethod
    def of(
        cls, correlograms: Correlograms, predicted: Predicted, nodes: np.ndarray, explained: np.ndarray | float = 0.0
    ) -> "Pairs":
        """`explained` (pair, lag) are the counts that other edges account for."""
        lags, exposure, (first, second) = correlograms.lags, correlograms.exposure, nodes.T
        counts, flat = correlograms.between(first, second), exposure.expected(first, second)
        events = exposure.events[first, exposure.group[second]], exposure.events[second, exposure.group[first]]
        clumping = _fano_factors(correlograms)[nodes].prod(axis=1, keepdims=True)
        locked, explained = (predicted.beside(nodes, each + 0.0 * flat) for each in (0.0, explained))
        twins = lag_zero.doubled(np.maximum(counts - locked, 0), np.minimum(*events), lags)
        counts, flat, explained = counts / clumping, flat / clumping, explained / clumping
        gap, split = lag_zero.gaps(counts, np.maximum(flat + locked / clumping, flat / 10), lags)
        twins |= split
        seen = both_signs(lags.seen & (np.arange(lags.size) >= gap[:, None])) & (flat > 0) & ~twins[:, None]
        # Nothing drives a strictly periodic node, although what follows one of its events precedes the next.
        keeps_time = np.isin(nodes, predicted.clocks)
        seen &= ~np.where(lags.signed > 0, keeps_time[:, :1], keeps_time[:, 1:])
        # What other edges explain adds to the level near lag zero, on the side that a pair's own edge raises less.
        levels = ratio(*((seen * each)[:, lags.sides].sum(axis=-1) for each in (counts - explained, flat)))
        level = flat * np.maximum(levels.min(axis=1, keepdims=True), 1.0)
        expected = np.maximum(level + explained, level / 10)
        rows = Rows(seen * counts, seen * expected, _DOUBT * seen * ratio(expected - level, expected))
        rates = np.column_stack([exposure.rate(second, first), exposure.rate(first, second)]) / clumping
        causes = exposure.area(first, second)[:, lags.sides] / lags.widths[: lags.n_near] * rates[..., None]
        return cls(nodes, rows, counts, expected, causes, clumping, twins)


def _fano_factors(correlograms: Correlograms) -> Float[np.ndarray, " node"]:
    """Of each node's count in a brief time, and at least one. A burst meets another node's events all at once."""
    nodes, exposure = np.arange(len(correlograms.counts)), correlograms.exposure
    excess = correlograms.between(nodes, nodes) - exposure.expected(nodes, nodes)
    near = np.exp(-np.abs(correlograms.lags.signed) / (_BRIEF * correlograms.lags.window))
    return 1 + np.maximum(ratio(excess @ near, exposure.events[nodes, exposure.group]), 0)
