"""One target's spike-and-slab posterior, arranged for moves on one block at a time."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.bayes.gibbs.proposal import Proposal
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.model.links import LINKS

PROBES = 12
MANY_WEIGHTS = 256  # from here on it can pay to read only the features of the blocks that are on


class BlockPrior(NamedTuple):
    """log prior = Σ log_odds over the blocks that are on - ½ Σ precision · (coefficients - centre)²."""

    precision: Array  # (column,)
    centre: Array  # (column,)
    log_odds: Array  # (edge block,): includes the slab's normalizing constant
    free: Array  # (column,)


class Landmarks(NamedTuple):
    """Where the posterior lies, as far as is known. They affect how well the chain mixes, and nothing else."""

    reference: Array  # (column,): the mean; its likelihood must be finite
    probes: Array  # (probe, column): some draws
    when_on: Array  # (column,): the mean of the non-zero draws; zero if unknown
    wander: Array  # (block,)

    @classmethod
    def at(cls, columns: Columns, point: np.ndarray) -> "Landmarks":
        return cls(point, np.tile(point, (PROBES, 1)), 0 * point, np.zeros(len(block_columns(columns))))


class Blocks(NamedTuple):
    """Always-on columns are cut into blocks of the edges' size, and come first.

    A block moves along its `directions`: its own coefficients change one for one, and the baseline
    (under a signed link, all earlier always-on columns) gives way so that the fit is least disturbed.
    """

    design: Design
    rounding: Array
    prior: BlockPrior
    column: Array  # (block, basis): which coefficient each entry is
    real: Array  # (block, basis): false for padding and for coefficients held at zero
    log_odds: Array  # (block,): infinite if always on
    directions: Array  # (block, basis, column)
    features: Rows  # (block, basis, ...): the design's rows along the directions
    anchors: Array  # (block, basis): typical weights of the block when it is on
    wander: Array  # (block,): how far a move's anchor strays from those, on the log scale
    hints: Array  # (block,): roughly the chance that the block is on, judged there
    # The surrogate: a quadratic expansion of the log-likelihood at the reference.
    reference: Array  # (column,)
    gradient: Array  # (column,)
    information: Array  # (column, column)
    pushes: Array  # (block, basis, column): directions · (information + prior precision)
    curvatures: Array  # (block, basis, basis): pushes · directionsᵀ
    whiteners: Array  # (block, basis, basis): the inverses of the curvatures' Cholesky factors; only if signed
    always_on: Rows | None  # the design's always-on rows; only if there are `MANY_WEIGHTS`
    sparse: Array  # whether few of the weights are on

    @property
    def signed(self) -> bool:
        return LINKS[self.design.link].signed

    @property
    def walled(self) -> bool:
        """Whether weights that the prior allows can make an event impossible."""
        return self.design.link == "relu"

    def own(self, coefficients: Array, block: Array) -> jax.Array:
        return jnp.where(self.real[block], coefficients[self.column[block]], 0.0)

    def surrogate_slope(self, coefficients: Array) -> jax.Array:
        """The gradient of the surrogate log-likelihood."""
        return self.gradient - dot(self.information, coefficients - self.reference)

    def prior_slope(self, coefficients: Array) -> jax.Array:
        return self.prior.precision * (self.prior.centre - coefficients)

    def block_slope(self, coefficients: Array, block: Array) -> jax.Array:
        """The slope of the surrogate log posterior along the block's directions."""
        origin = self.gradient + self.prior_slope(self.reference)
        return (self.directions[block] * origin - self.pushes[block] * (coefficients - self.reference)).sum(axis=1)


def block_columns(columns: Columns) -> np.ndarray:
    """Each block's columns (block, basis), with -1 for padding."""
    parts = np.split(np.arange(columns.size), [columns.n_baseline, columns.n_always_on])
    padded = [np.pad(part, (0, -part.size % columns.n_basis), constant_values=-1) for part in parts]
    return np.concatenate(padded).reshape(-1, columns.n_basis)


@partial(jax.jit, static_argnames="columns")
def arrange(columns: Columns, design: Design, rounding: Array, prior: BlockPrior, landmarks: Landmarks) -> Blocks:
    reference, probes, when_on, wander = landmarks
    signed, index = LINKS[design.link].signed, block_columns(columns)
    column, real = np.maximum(index, 0), (index >= 0) & prior.free[index]
    smooth = design.rounded(rounding)
    information = smooth.expand(design.predict(reference))[1]
    # In many dimensions the slope at the mean is not the mean slope, which is what a sweep meets.
    slopes = jax.vmap(lambda probe: smooth.expand(design.predict(probe))[0])(probes)
    gradient = slopes.mean(axis=0) + dot(information, probes.mean(axis=0) - reference)
    total = information + jnp.diag(prior.precision)
    directions = _directions(columns, index, total, reference, prior.free, signed) * real[:, :, None]
    pushes = dot(directions, total)
    curvatures = dot(pushes, directions.swapaxes(1, 2))
    curvatures += 1e-5 * curvatures * np.eye(columns.n_basis)
    log_odds = jnp.concatenate([jnp.full(len(index) - columns.n_blocks, jnp.inf), prior.log_odds])
    slope = dot(directions, gradient + prior.precision * (prior.centre - reference))
    pulls = slope + (curvatures * (reference[column] * real)[:, None, :]).sum(axis=2)
    proposals = jax.vmap(partial(Proposal.fit, signed=signed))(pulls, curvatures, log_odds, real)
    anchors = jnp.where(when_on[column] * real != 0, when_on[column], proposals.mode)
    if not signed:
        # Near zero, one event in a lull can make the likelihood bend sharply. Stay one expected event away.
        anchors = jnp.maximum(
            anchors, jnp.where(real, 1 / (design.rows.whole[:, 0] + jnp.sqrt(prior.precision))[column], 0.0)
        )
    yielding = columns.n_always_on if signed else columns.n_baseline
    own = (real & (index >= yielding))[:, :, None]
    features = Rows(*(own * rows[column] + dot(directions[:, :, :yielding], rows[:yielding]) for rows in design.rows))
    weights = columns.blocks(probes)
    return Blocks(
        design,
        rounding,
        prior,
        jnp.asarray(column),
        real,
        log_odds,
        directions,
        features,
        anchors,
        wander,
        jax.nn.sigmoid(proposals.evidence),
        reference,
        gradient,
        information,
        pushes,
        curvatures,
        _whiteners(curvatures, real) if signed else None,
        Rows(*(rows[: columns.n_always_on] for rows in design.rows)) if weights[0].size >= MANY_WEIGHTS else None,
        (weights != 0).mean() < 1 / 16,
    )


def _whiteners(curvatures: Array, real: Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(real.shape[1]), curvatures.shape)
    factors = jnp.linalg.cholesky(jnp.where(real[:, :, None] & real[:, None], curvatures, identity))
    return jax.scipy.linalg.solve_triangular(factors, identity, lower=True)


def _directions(
    columns: Columns, index: np.ndarray, total: Array, reference: Array, free: Array, signed: bool
) -> jax.Array:
    """Block Gram-Schmidt, in the metric `total`, against the columns that give way."""
    lead = columns.n_always_on if signed else columns.n_baseline
    diagonal = jnp.diag(total)[:lead]
    # A baseline close to zero has little room, so it is made stiff.
    barrier = 0.0 if signed else 1 / (reference[:lead] ** 2 + 1e-4 / diagonal)
    corner = jnp.where(free[:lead] & free[:lead, None], total[:lead, :lead], 0.0)
    factor = jnp.linalg.cholesky(corner + jnp.diag(jnp.where(free[:lead], 1e-5 * diagonal + barrier, 1.0)))
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(lead), lower=True)
    block = np.nonzero(index >= 0)[0][:lead]
    among = jnp.where(block[:, None] > block, dot(factor * (block[:, None] == block), inverse), jnp.eye(lead))
    later = -dot(dot(total[lead:, :lead] * free[:lead], inverse.T), inverse)
    matrix = jnp.eye(columns.size).at[:, :lead].set(jnp.vstack([among, later]))
    return matrix[index]
