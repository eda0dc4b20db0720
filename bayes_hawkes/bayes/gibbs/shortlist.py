"""The few edges of a large network that a stretch of iterations works on, so that its cost follows the edges.

A chain lists the edges that are on, and each of the others with a chance r. Like being awake in `iteration`, being
listed is an auxiliary variable. Given it, an unlisted edge is off, and a listed one has odds 1 / r times as high as
the posterior's. So the chains sample the whole posterior, and no edge is ruled out. Features are gathered for all
chains' lists together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.bayes.gibbs.blocks import Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.iteration import Rates
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.likelihood.columns import Columns

SHORTEST = 32  # edges on a list. Longer lists are four times as long each, since every length is compiled for
# An edge's chance of being on some chain's list over that of being awake. The highest that leaves room is taken.
_FACTORS = (10.0, 7.0, 5.0, 3.5, 2.5)
_ROOM = 4.0  # standard deviations of a list's length


@dataclass(frozen=True)
class Shortlist:
    whole: Columns
    edges: Int[np.ndarray, " edge"]  # the listed blocks of `whole`, and others to fill the length
    chances: Float[np.ndarray, " edge"]
    listed: Bool[np.ndarray, "chain edge"]

    @classmethod
    def drawn(
        cls, whole: Columns, rates: Rates, points: Float[np.ndarray, "chain column"], rng: np.random.Generator
    ) -> "Shortlist | None":
        """None if a list would be over half of the network."""
        if (chances := listing_chances(whole, rates, len(points))) is None:
            return None
        listed = whole.blocks(points).any(axis=2) | (rng.random((len(points), whole.n_blocks)) < chances)
        length = min(_length(listed.any(axis=0).sum()), whole.n_blocks)
        edges = np.sort(np.argsort(~listed.any(axis=0), kind="stable")[:length])
        return cls(whole, edges, chances[edges], listed[:, edges])

    @cached_property
    def columns(self) -> Columns:
        """The listed edges, as the channels of one source."""
        whole = self.whole
        n_nuisance = whole.n_nuisance * (1 if whole.n_pools else whole.n_nodes)
        return whole._replace(n_nodes=1, n_nuisance=n_nuisance, n_channels=self.edges.size)

    @cached_property
    def kept(self) -> Int[np.ndarray, " column"]:
        edges = self.whole.blocks(np.arange(self.whole.size, dtype=np.int32))[self.edges]
        return np.append(np.arange(self.whole.n_always_on, dtype=np.int32), edges)

    @cached_property
    def blocks(self) -> Int[np.ndarray, " block"]:
        """The sampler's blocks that are kept: the always-on ones, and then the edges' `switches`."""
        lead = len(block_columns(self.whole)) - self.whole.switches.n_blocks
        return np.append(np.arange(lead), lead + self.switches)

    @cached_property
    def switches(self) -> Int[np.ndarray, " switch"]:
        return np.arange(self.whole.switches.n_blocks).reshape(self.whole.n_blocks, -1)[self.edges].ravel()

    def by_block(self, values: Float[np.ndarray, "... edge"], always_on: float) -> Float[np.ndarray, "... block"]:
        values = np.repeat(values, self.whole.switches.n_blocks // self.whole.n_blocks, axis=-1)
        lead = np.full((*values.shape[:-1], self.blocks.size - values.shape[-1]), always_on, values.dtype)
        return np.concatenate([lead, values], axis=-1)

    def prior(self, prior: BlockPrior) -> BlockPrior:
        """It may be led by the chain."""
        kept, edges, switches, boost = self.kept, self.edges, self.switches, -np.log(self.chances)
        return BlockPrior(
            precision=prior.precision[..., kept],
            centre=prior.centre[..., kept],
            log_odds=prior.log_odds[..., switches] + (boost if prior.opening is None else 0.0),
            concentration=prior.concentration[..., switches],
            free=prior.free[..., kept],
            opening=None if prior.opening is None else prior.opening[..., edges] + boost,
        )

    def landmarks(self, marks: Landmarks) -> Landmarks:
        kept = self.kept
        return Landmarks(marks.reference[kept], marks.probes[:, kept], marks.when_on[kept], marks.wander[self.blocks])

    def rates(self, rates: Rates) -> Rates:
        """A block wakes as often as it would without a list."""
        wake, surrogate, exact, jointly = (each[self.blocks] for each in rates[:4])
        return Rates(np.minimum(wake / self.by_block(self.chances, 1.0), 1.0), surrogate, exact, jointly, *rates[4:])


def has_many_edges(columns: Columns) -> bool:
    return columns.n_blocks > 2 * SHORTEST


def listing_chances(columns: Columns, rates: Rates, chains: int) -> Float[np.ndarray, " edge"] | None:
    """They depend on the tuning alone, and not on where the chains are."""
    wake = np.asarray(rates.wake)[-columns.switches.n_blocks :].reshape(columns.n_blocks, -1).sum(axis=1)
    tried = [np.minimum(factor * wake, 1.0) for factor in _FACTORS]
    lengths = [_length(each.sum() + _ROOM * np.sqrt(each @ (1 - each))) for each in tried]
    return 1 - (1 - tried[lengths.index(min(lengths))]) ** (1 / chains) if 2 * min(lengths) < columns.n_blocks else None


def _length(edges: float) -> int:
    return SHORTEST * 4 ** int(np.ceil(np.log2(max(edges / SHORTEST, 1.0)) / 2))
