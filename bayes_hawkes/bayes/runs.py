"""What every sampler takes and gives."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayes_hawkes.bayes.diagnostics import Mixing
from bayes_hawkes.bayes.priors.base import Prior


class Schedule(NamedTuple):
    chains: int
    warmup: int
    draws: int
    seed: int

    def generator(self, *stream: int) -> np.random.Generator:
        """Random numbers that do not depend on where or in what order tasks run."""
        return np.random.default_rng([self.seed, *stream])


def repeats(picks: np.ndarray) -> float:
    """The variance of how often each draw is picked, which is once on average."""
    return float((np.bincount(picks) ** 2).sum() / picks.size - 1)


class TargetDraws(NamedTuple):
    coefficients: scipy.sparse.csr_array  # (chain · draw, column)
    stats: dict[str, np.ndarray]  # each (chain, draw)
    mixing: Mixing

    @classmethod
    def of(cls, draws: np.ndarray, stats: dict[str, np.ndarray], mixing: Mixing) -> "TargetDraws":
        return cls(scipy.sparse.csr_array(draws.reshape(-1, draws.shape[-1])), stats, mixing)

    def picked(self, picks: np.ndarray) -> "TargetDraws":
        """With these draws in the place of its own. Those that are used more than once add Monte Carlo error."""
        ess = self.mixing.ess / (1 + repeats(picks) * self.mixing.ess / picks.size)
        return self._replace(coefficients=self.coefficients[picks], mixing=self.mixing._replace(ess=ess))


class Sampled(NamedTuple):
    targets: list[TargetDraws]
    prior: Prior  # with typical values of whatever all targets share
    quadrature_error: float
    hyperparameters: Mapping[str, np.ndarray] = MappingProxyType({})  # each (chain, draw, ...)
    shapes: Mapping[str, np.ndarray] = MappingProxyType({})  # each (chain, draw, ...)
    failures: tuple[str, ...] = ()
    shared_mixing: Mixing | None = None
    plugged_in: tuple[str, ...] = ()  # what was learned of the prior, and could not be sampled
