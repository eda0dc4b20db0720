"""The few edges of a large network that a stretch of iterations works on, so that its cost follows the edges.

A chain lists the edges that are on, and each of the others with a chance r. Like being awake in `iteration`, being
listed is an auxiliary variable. Given it, an unlisted edge is off, and a listed one has odds 1 / r times as high as
the posterior's. So the chains sample the whole posterior, and no edge is ruled out. `screen` only sets the chances.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Index, Scalar, dot
from bayes_hawkes.bayes.gibbs.blocks import BlockPrior, Landmarks, block_columns, giving_way, judged
from bayes_hawkes.bayes.gibbs.directions import JITTER
from bayes_hawkes.bayes.gibbs.iteration import Rates
from bayes_hawkes.bayes.gibbs.tuning import Trace
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design

SHORTEST = 32  # edges on a list. Longer lists are four times as long each, since every length is compiled for
# An edge's chance of being listed over that of being awake. The highest that leaves room is taken.
_FACTORS = (10.0, 7.0, 5.0, 3.5, 2.5)
_ROOM = 4.0  # standard deviations of a list's length


class Shortlist(NamedTuple):
    whole: Columns
    edges: Int[np.ndarray, " edge"]  # the listed blocks of `whole`, and others to fill the length
    chances: Float[np.ndarray, " edge"]
    listed: Bool[np.ndarray, "chain edge"]

    @classmethod
    def drawn(
        cls, whole: Columns, rates: Rates, points: Float[np.ndarray, "chain column"], rng: np.random.Generator
    ) -> "Shortlist | None":
        """None if a list would be over half of the network."""
        if (chances := listing_chances(whole, rates)) is None:
            return None
        listed = whole.blocks(points).any(axis=2) | (rng.random(whole.n_blocks) < chances)
        length = min(_length(listed.any(axis=0).sum()), whole.n_blocks)
        edges = np.sort(np.argsort(~listed.any(axis=0), kind="stable")[:length])
        return cls(whole, edges, chances[edges], listed[:, edges])

    @property
    def columns(self) -> Columns:
        """The listed edges, as the channels of one source."""
        whole = self.whole
        n_nuisance = whole.n_nuisance * (1 if whole.n_pools else whole.n_nodes)
        return whole._replace(n_nodes=1, n_nuisance=n_nuisance, n_channels=self.edges.size)

    @property
    def kept(self) -> Int[np.ndarray, " column"]:
        edges = self.whole.blocks(np.arange(self.whole.size, dtype=np.int32))[self.edges]
        return np.append(np.arange(self.whole.n_always_on, dtype=np.int32), edges)

    @property
    def blocks(self) -> Int[np.ndarray, " block"]:
        """The sampler's blocks that are kept: the always-on ones, and then the edges' `switches`."""
        lead = len(block_columns(self.whole)) - self.whole.switches.n_blocks
        return np.append(np.arange(lead), lead + self.switches)

    @property
    def switches(self) -> Int[np.ndarray, " switch"]:
        return np.arange(self.whole.switches.n_blocks).reshape(self.whole.n_blocks, -1)[self.edges].ravel()

    def by_block(self, values: Float[np.ndarray, "... edge"], always_on: float) -> Float[np.ndarray, "... block"]:
        values = np.repeat(values, self.whole.switches.n_blocks // self.whole.n_blocks, axis=-1)
        lead = np.full((*values.shape[:-1], self.blocks.size - values.shape[-1]), always_on, values.dtype)
        return np.concatenate([lead, values], axis=-1)

    def prior(self, prior: BlockPrior) -> BlockPrior:
        kept, edges, boost, columns = self.kept, self.edges, -np.log(self.chances), self.columns
        return BlockPrior(
            precision=prior.precision[kept],
            centre=prior.centre[kept],
            log_odds=prior.log_odds[self.switches] + (boost if prior.opening is None else 0.0),
            concentration=prior.concentration[self.switches],
            free=prior.free[kept],
            opening=None if prior.opening is None else prior.opening[edges] + boost,
            coupling=None if prior.coupling is None else prior.coupling[np.ix_(edges, edges)],
            members=None if prior.coupling is None else columns.blocks(np.arange(columns.size, dtype=np.int32)),
        )

    def landmarks(self, marks: Landmarks) -> Landmarks:
        kept = self.kept
        return Landmarks(marks.reference[kept], marks.probes[:, kept], marks.when_on[kept], marks.wander[self.blocks])

    def rates(self, rates: Rates) -> Rates:
        """A block wakes as often as it would without a list."""
        wake, surrogate, exact = (each[self.blocks] for each in rates)
        return Rates(np.minimum(wake / self.by_block(self.chances, 1.0), 1.0), surrogate, exact)

    def widened(self, trace: Trace) -> Trace:
        lead, dtype = trace.draws.shape[:2], trace.draws.dtype
        draws, surprise = (np.zeros((*lead, size), dtype) for size in (self.whole.size, len(block_columns(self.whole))))
        draws[..., self.kept], surprise[..., self.blocks] = trace.draws, trace.stats.surprise
        return Trace(draws, trace.stats._replace(surprise=surprise))


def has_many_edges(columns: Columns) -> bool:
    return columns.n_blocks > 2 * SHORTEST


def listing_chances(columns: Columns, rates: Rates) -> Float[np.ndarray, " edge"] | None:
    """They depend on the tuning alone, and not on where the chains are."""
    wake = np.asarray(rates.wake)[-columns.switches.n_blocks :].reshape(columns.n_blocks, -1).sum(axis=1)
    tried = [np.minimum(factor * wake, 1.0) for factor in _FACTORS]
    lengths = [_length(each.sum() + _ROOM * np.sqrt(each @ (1 - each))) for each in tried]
    return tried[lengths.index(min(lengths))] if 2 * min(lengths) < columns.n_blocks else None


def _length(edges: float) -> int:
    return SHORTEST * 4 ** int(np.ceil(np.log2(max(edges / SHORTEST, 1.0)) / 2))


@partial(jax.jit, static_argnames="columns")
def screen(
    columns: Columns, design: Design, rounding: Scalar, prior: BlockPrior, landmarks: Landmarks
) -> Float[Array, " switch"]:
    """Roughly the chance that each block of the edges is on. It needs no products of one edge with another."""
    columns, signed, reference = columns.switches, design.link.signed, landmarks.reference
    lead, column = giving_way(columns, signed), columns.blocks(np.arange(columns.size))
    gradient, parts = design.rounded(rounding).curving(design.predict(reference))
    gradient += prior.slope(reference)
    cross = sum(dot(features, (features[:lead] * bends).T).T for features, bends in parts) * prior.free[:lead, None]
    own = sum(_block_grams(columns, features, bends) for features, bends in parts)
    corner = cross[:, :lead] * prior.free[:lead] * (1 + JITTER * np.eye(lead)) + jnp.diag(prior.precision[:lead])
    norms = jnp.sqrt(jnp.diag(corner))
    shares = jnp.linalg.solve(corner / norms / norms[:, None], cross / norms[:, None]) / norms[:, None]
    explained = (cross[:, column, None] * shares[:, column[:, None]]).sum(axis=0)
    curvatures = own - explained + (10 * JITTER * own + prior.precision[column][..., None]) * np.eye(columns.n_basis)
    pulls = (gradient - dot(gradient[:lead], shares))[column] + (curvatures * reference[column][:, None]).sum(axis=2)
    real = prior.free[column]
    return judged(prior, landmarks, column, real, pulls, curvatures, prior.log_odds, prior.concentration, signed)[1]


def _block_grams(columns: Columns, features: Array, weights: Array) -> Float[Array, "block basis basis"]:
    """A few blocks at a time, so that no copy of all the features is made."""

    def gram(block: Index) -> Array:
        own = jax.lax.dynamic_slice_in_dim(features, columns.n_always_on + block * columns.n_basis, columns.n_basis)
        return dot(own**2, weights)[:, None] if columns.n_basis == 1 else dot(own * weights, own.T)

    return jax.lax.map(gram, jnp.arange(columns.n_blocks), batch_size=8)
