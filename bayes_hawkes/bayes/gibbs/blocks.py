"""One target's spike-and-slab posterior, arranged for moves on one block at a time.

Nothing here is a move. It is what the moves read: the exact likelihood, the prior, and a *surrogate* of the
log-likelihood, which is a quadratic and so costs nothing per event. All of it is fixed during a round. The surrogate
and the landmarks only shape proposals, so a poor choice of them slows the chain and does not bias it.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Index, Point, Scalar, dot
from bayes_hawkes.bayes.gibbs.directions import JITTER, block_directions
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.bayes.gibbs.proposal import Proposal
from bayes_hawkes.bayes.priors.slab import tilt
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design, Rows

PROBES = 12  # draws that the surrogate's slope is averaged over; together they cost less than its curvature


class Landmarks(NamedTuple):
    """Where the posterior lies, as far as is known."""

    reference: Point  # the mean; its likelihood must be finite
    probes: Float[Array, "probe column"]  # some draws
    when_on: Point  # the mean of the non-zero draws; zero if unknown
    wander: Float[Array, " block"]  # how far a move's anchor strays from that, on the log scale

    @classmethod
    def at(cls, columns: Columns, point: np.ndarray) -> "Landmarks":
        return cls(point, np.tile(point, (PROBES, 1)), 0 * point, np.zeros(len(block_columns(columns))))


class Surrogate(NamedTuple):
    """A quadratic expansion of the log-likelihood."""

    reference: Point
    gradient: Point
    information: Float[Array, "column column"]

    @classmethod
    def of(cls, design: Design, landmarks: Landmarks) -> "Surrogate":
        reference, probes = landmarks.reference, landmarks.probes
        information = design.expand(design.predict(reference))[1]
        # In many dimensions the slope at the mean is not the mean slope, which is what a sweep meets.
        slopes = jax.vmap(lambda probe: design.expand(design.predict(probe))[0])(probes)
        return cls(reference, slopes.mean(axis=0) + dot(information, probes.mean(axis=0) - reference), information)

    def slope(self, z: Point) -> Point:
        return self.gradient - dot(self.information, z - self.reference)


class Lines(NamedTuple):
    """Each block's directions, and the posterior as it looks along them."""

    directions: Float[Array, "block basis column"]
    features: Rows  # the design's rows along the directions, each led by (block, basis)
    pushes: Float[Array, "block basis column"]  # directions · information; `Blocks.line` adds the prior's precision
    bends: Float[Array, "block basis basis"]  # pushes · directionsᵀ, of the likelihood alone
    curvatures: Float[Array, "block basis basis"]  # and with the prior
    whiteners: Float[Array, "block basis basis"]  # the inverses of their Cholesky factors; only if signed


class Blocks(NamedTuple):
    """Always-on columns are cut into blocks of the edges' size, and come first."""

    design: Design
    rounding: Scalar  # of the ReLU's corner, wherever a curvature is needed
    prior: BlockPrior
    surrogate: Surrogate
    lines: Lines
    column: Int[Array, "block basis"]  # which coefficient each entry is
    real: Bool[Array, "block basis"]  # false for padding and for coefficients held at zero
    log_odds: Float[Array, " block"]  # infinite if always on
    concentration: Float[Array, " block"]
    anchors: Float[Array, "block basis"]  # typical weights of the block when it is on
    wander: Float[Array, " block"]
    hints: Float[Array, " block"]  # roughly the chance that the block is on, judged at the reference
    partners: Float[Array, "weight weight"] | None  # for `transfer`: the chance that each picks each other one

    @property
    def signed(self) -> bool:
        return self.design.link.signed

    @property
    def walled(self) -> bool:
        """Whether weights that the prior allows can make an event impossible."""
        return self.design.link.has_corner

    @property
    def slices(self) -> bool:
        """Whether any move is a slice."""
        return self.walled or self.prior.opening is not None

    def given(self, columns: Columns, prior: BlockPrior, rows: Rows | None = None) -> "Blocks":
        """Under one chain's hyperparameters. If a shape is among them, `rows` are the chain's features."""
        directions, design, features = self.lines.directions, self.design, self.lines.features
        if rows is not None:
            design, features = design._with(rows=rows), _along(columns.switches, directions, rows, self.real, False)
        curvatures, whiteners = _curvatures(directions, self.lines.bends, prior, self.real, self.signed)
        lines = self.lines._replace(features=features, curvatures=curvatures, whiteners=whiteners)
        log_odds, concentration = _by_block(prior, len(self.real))
        return self._replace(design=design, prior=prior, lines=lines, log_odds=log_odds, concentration=concentration)

    def line(self, block: Index) -> Lines:
        line = jax.tree.map(lambda rows: rows[block], self.lines)
        return line._replace(pushes=line.pushes + line.directions * self.prior.precision)

    def own(self, z: Point, block: Index) -> Float[jax.Array, " basis"]:
        return jnp.where(self.real[block], z[self.column[block]], 0.0)

    def odds(self, z: Point, block: Index) -> Scalar:
        """The prior log odds that a block is on, given the others."""
        return self.log_odds[block] + self.prior.given_others(z, self.column[block])

    def tilt(self, weights: Float[Array, "... basis"], block: Index | Int[Array, "..."]) -> Array:
        """What the slab's concentration adds to the log prior of one block's weights, or of several blocks'."""
        squares = (self.prior.precision[self.column[block]] * weights**2).sum(axis=-1)
        return tilt(squares, self.concentration[block], self.real.shape[1])

    def prior_gain(self, z: Point, move: Point) -> Scalar:
        """log prior(z + move) - log prior(z), but for the log odds."""
        return (move * self.prior.slope(z + move / 2)).sum() + self.tilt_gain(z, z + move)

    def tilt_gain(self, old: Point, new: Point) -> Scalar:
        every = jnp.arange(len(self.real))
        return (self.tilt(new[self.column], every) - self.tilt(old[self.column], every)).sum()

    def lines_slope(self, z: Point, blocks: Int[Array, " some"]) -> Float[Array, " some"]:
        """The slope of the surrogate log-likelihood along the first direction of each of these blocks."""
        directions, pushes = self.lines.directions[blocks, 0], self.lines.pushes[blocks, 0]
        return (directions * self.surrogate.gradient - pushes * (z - self.surrogate.reference)).sum(axis=1)

    def block_slope(self, z: Point, block: Index) -> Float[Array, " basis"]:
        """The slope of the surrogate log posterior along the block's directions."""
        reference, line = self.surrogate.reference, self.line(block)
        origin = self.surrogate.gradient + self.prior.slope(reference)
        return (line.directions * origin - line.pushes * (z - reference)).sum(axis=1)


def block_columns(columns: Columns) -> Int[np.ndarray, "block basis"]:
    """Each block's columns, with -1 for padding."""
    return _block_columns(columns).copy()  # JAX remembers a constant array at the precision in which it first saw it


@cache
def _block_columns(columns: Columns) -> Int[np.ndarray, "block basis"]:
    columns = columns.switches
    parts = np.split(np.arange(columns.size), [columns.n_baseline, columns.n_always_on])
    padded = [np.pad(part, (0, -part.size % columns.n_basis), constant_values=-1) for part in parts]
    return np.concatenate(padded).reshape(-1, columns.n_basis)


@partial(jax.jit, static_argnames="columns")
def arrange(
    columns: Columns,
    design: Design,
    rounding: Scalar,
    prior: BlockPrior,
    landmarks: Landmarks,
    kept: Int[Array, " column"] | None = None,
) -> Blocks:
    """If the design has more columns than the rest, `kept` picks those that are meant."""
    edges, columns = columns, columns.switches
    design = design if kept is None else design._with(rows=Rows(*(rows[kept] for rows in design.rows)))
    signed, index, reference = design.link.signed, block_columns(columns), landmarks.reference
    column, real = np.maximum(index, 0), (index >= 0) & prior.free[index]
    surrogate = Surrogate.of(design.rounded(rounding), landmarks)
    lines = _lines(columns, design, surrogate, prior, landmarks, real)
    log_odds, concentration = _by_block(prior, len(index))
    slope = dot(lines.directions, surrogate.gradient + prior.slope(reference))
    pulls = slope + (lines.curvatures * (reference[column] * real)[:, None, :]).sum(axis=2)
    proposals, hints = judged(prior, landmarks, column, real, pulls, lines.curvatures, log_odds, concentration, signed)
    anchors = jnp.where(landmarks.when_on[column] * real != 0, landmarks.when_on[column], proposals.mode)
    if not signed:
        # Near zero, one event in a lull can make the likelihood bend sharply. Stay one expected event away.
        one_event = 1 / (design.rows.whole[:, 0] + jnp.sqrt(prior.precision))
        anchors = jnp.maximum(anchors, jnp.where(real, one_event[column], 0.0))
    return Blocks(
        design=design,
        rounding=rounding,
        prior=prior,
        surrogate=surrogate,
        lines=lines,
        column=jnp.asarray(column),
        real=real,
        log_odds=log_odds,
        concentration=concentration,
        anchors=anchors,
        wander=landmarks.wander,
        hints=hints,
        partners=_partners(edges, lines, prior) if edges.selects_basis and columns.n_blocks > 1 else None,
    )


def judged(
    prior: BlockPrior,
    landmarks: Landmarks,
    column: Int[Array, "block basis"],
    real: Bool[Array, "block basis"],
    pulls: Float[Array, "block basis"],
    curvatures: Float[Array, "block basis basis"],
    log_odds: Float[Array, " block"],
    concentration: Float[Array, " block"],
    signed: bool,
) -> tuple[Proposal, Float[Array, " block"]]:
    """Each block's proposal with the others at the reference, and roughly the chance that it is on."""
    reference, stiffness = landmarks.reference, jnp.asarray(prior.precision)[column]
    typical = jnp.where(jnp.abs(reference) > jnp.abs(landmarks.when_on) / 2, reference, 0.0)  # what is mostly on
    odds = log_odds + jax.vmap(partial(prior.given_others, typical))(column)
    fit = jax.vmap(partial(Proposal.fit, signed=signed))
    proposals = fit(pulls, curvatures, odds, real, slab=(concentration, stiffness))
    # A concentrated slab bars small weights. Judging that a standard error up keeps the hints on the hopeful side.
    hopeful = jnp.abs(proposals.mode) + jnp.diagonal(proposals.root, axis1=1, axis2=2) ** -1.0
    tilts = tilt((stiffness * hopeful**2).sum(axis=1), concentration, real.shape[1])
    return proposals, jax.nn.sigmoid(proposals.evidence + tilts * (signed or real.shape[1] > 1))


def giving_way(columns: Columns, signed: bool) -> int:
    """How many of the first columns do. Without a sign, single nodes' nuisance weights are mostly too near zero."""
    return columns.n_always_on if signed or columns.n_pools else columns.n_baseline


def _lines(
    columns: Columns,
    design: Design,
    surrogate: Surrogate,
    prior: BlockPrior,
    landmarks: Landmarks,
    real: Bool[Array, "block basis"],
) -> Lines:
    signed, index = design.link.signed, block_columns(columns)
    lead = giving_way(columns, signed)
    precision = surrogate.information + jnp.diag(prior.precision)
    directions = block_directions(index, precision, landmarks.probes, prior.free, design.rows.whole[:, 0], lead, signed)
    directions *= real[:, :, None]
    pushes, features = dot(directions, surrogate.information), _along(columns, directions, design.rows, real, signed)
    bends = dot(pushes, directions.swapaxes(1, 2))
    return Lines(directions, features, pushes, bends, *_curvatures(directions, bends, prior, real, signed))


def _along(columns: Columns, directions: Array, rows: Rows, real: Bool[Array, "block basis"], signed: bool) -> Rows:
    index, lead = block_columns(columns), giving_way(columns, signed)
    own, column = (real & (index >= lead))[:, :, None], np.maximum(index, 0)
    return Rows(*(own * each[column] + dot(directions[:, :, :lead], each[:lead]) for each in rows))


def _curvatures(
    directions: Array, bends: Array, prior: BlockPrior, real: Bool[Array, "block basis"], signed: bool
) -> tuple[Array, Array]:
    identity = np.eye(real.shape[1])
    curvatures = (bends + dot(directions[:, :, None] * directions[:, None], prior.precision)) * (1 + JITTER * identity)
    if not signed:
        return curvatures, curvatures[:, :0]
    padded = jnp.where(real[:, :, None] & real[:, None], curvatures, identity)
    if len(identity) == 1:
        return curvatures, padded**-0.5
    identities = jnp.broadcast_to(jnp.eye(len(identity)), padded.shape)
    return curvatures, jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(padded), identities, lower=True)


def _by_block(prior: BlockPrior, size: int) -> tuple[Array, Array]:
    """The log odds and the concentration, with the always-on blocks in front."""
    lead = jnp.ones(size - prior.log_odds.size)
    return jnp.concatenate([jnp.inf * lead, prior.log_odds]), jnp.concatenate([lead, prior.concentration])


def _partners(columns: Columns, lines: Lines, prior: BlockPrior) -> Float[Array, "weight weight"]:
    """Weights pick each other by how alike their features are. A high power of the correlation favours near-copies."""
    pushes, directions = (part[columns.n_always_on :, 0] for part in (lines.pushes, lines.directions))
    overlap = dot(pushes + directions * prior.precision, directions.T)
    norms = jnp.sqrt(jnp.diag(overlap))
    likeness = jnp.abs(jnp.nan_to_num(overlap / norms / norms[:, None])) ** 4 * (norms > 0)
    edge = jnp.arange(norms.size) // columns.n_basis
    likeness = (likeness + 1e-3 * (edge == edge[:, None]) + 1e-9) * (1 - jnp.eye(norms.size))
    return likeness / likeness.sum(axis=1, keepdims=True)
