"""The prior of backgrounds and of edges, which is learned from all pairs by expectation-maximization."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array
from bayes_hawkes.correlograms.dictionary import CLASS_SIZES, Dictionary, Traits

_FIRST_SPREADS = np.array([2.0, 0.1, 0.1, 0.1, 0.3, 0.3, 0.15, 0.15, 0.05])  # of each group of curves, in log rate
_LEAST_SPREAD = 0.01
_MOST_DENSE = 0.3  # beyond this share of the pairs, edges would take over the background's part


class Statistics(NamedTuple):
    """What pairs say of the prior. Each field has a row for each pair, or is a sum over pairs."""

    pairs: np.ndarray
    uses: Float[np.ndarray, "... class"]  # the expected number of edges in each class
    squares: Float[np.ndarray, "... group"]  # of the curves' coefficients, each over its pair's scale
    freedom: Float[np.ndarray, "... group"]  # how many of those coefficients the counts determine

    def total(self, rows: np.ndarray | slice = slice(None)) -> "Statistics":
        return Statistics(*(each[rows].sum(axis=0, dtype=float) for each in self))

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(np.add, self, other))


class Prior(NamedTuple):
    variances: Float[Array, " group"]
    log_odds: Float[Array, " candidate"]  # against no edge

    @classmethod
    def first(cls, dictionary: Dictionary) -> "Prior":
        return cls(_FIRST_SPREADS**2, _log_odds(dictionary, np.zeros(sum(CLASS_SIZES)), 10))

    @classmethod
    def learned(cls, dictionary: Dictionary, sums: Statistics) -> "Prior":
        """MacKay's update of the variances, to which the first guess adds a little. The level's stays vague."""
        variances = (sums.squares + 0.1 * _FIRST_SPREADS**2) / (sums.freedom + 0.1) + _LEAST_SPREAD**2
        variances[0] = _FIRST_SPREADS[0] ** 2
        return cls(variances, _log_odds(dictionary, sums.uses, float(sums.pairs)))


def _log_odds(dictionary: Dictionary, uses: np.ndarray, pairs: float) -> np.ndarray:
    """Size, shape and delay are independent, with Jeffreys' prior on each one's classes."""
    classes = Traits.of(np.asarray(dictionary.traits), dictionary.sides.shape[1]).classes
    cell = classes @ np.concatenate([np.arange(size) * 100**k for k, size in enumerate(CLASS_SIZES)])
    _, index, alike = np.unique(cell, return_inverse=True, return_counts=True)
    chances = np.exp(classes @ np.log(uses + 0.5)) / alike[index]
    share = min((uses.sum() / len(CLASS_SIZES) + 0.5) / (2 * pairs + 10), _MOST_DENSE)
    return np.log(chances / chances.sum() * share / (1 - share))
