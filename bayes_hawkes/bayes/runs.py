"""What every sampler takes and gives."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.results.diagnostics import Mixing

_BYTES_A_DRAW = 100  # of one target, at the least


class Schedule(NamedTuple):
    chains: int
    warmup: int
    draws: int
    seed: int

    @classmethod
    def checked(cls, chains: int, warmup: int, draws: int, seed: int, n_nodes: int) -> "Schedule":
        """From a user's arguments."""
        remedy = "Ask for fewer."
        counts = _checks.whole("chains", chains, 1, 10**4, remedy), _checks.whole("warmup", warmup, 0, 10**6, remedy)
        schedule = cls(*counts, _checks.draws(draws), _checks.whole("seed", seed, 0))
        size = _BYTES_A_DRAW * schedule.chains * schedule.draws * n_nodes
        require_memory(size, f"{chains:,} chains of {draws:,} draws for {n_nodes:,} nodes", remedy)
        return schedule

    def generator(self, *stream: int) -> np.random.Generator:
        """Random numbers that do not depend on where or in what order tasks run."""
        return np.random.default_rng([self.seed, *stream])


class TargetDraws(NamedTuple):
    coefficients: scipy.sparse.csr_array  # (chain · draw, column)
    stats: dict[str, np.ndarray]  # each (chain, draw)
    mixing: Mixing
    probability_error: float = 0.0  # the largest
    in_doubt: tuple[int, ...] = ()  # the sources whose edges have not mixed
    missed: tuple[int, ...] = ()  # and those whose edges a chain lacks, against their exact odds

    @classmethod
    def of(cls, draws: np.ndarray, stats: dict[str, np.ndarray], mixing: Mixing) -> "TargetDraws":
        return cls(scipy.sparse.csr_array(draws.reshape(-1, draws.shape[-1])), stats, mixing)


class Sampled(NamedTuple):
    targets: list[TargetDraws]
    prior: Prior  # with typical values of whatever all targets share
    quadrature_error: float
    hyperparameters: Mapping[str, np.ndarray] = MappingProxyType({})  # each (chain, draw, ...)
    shapes: Mapping[str, np.ndarray] = MappingProxyType({})  # each (chain, draw, ...)
    failures: tuple[str, ...] = ()
    out_of_reach: bool = False  # whether the run gave up, as no affordable length would have been enough
