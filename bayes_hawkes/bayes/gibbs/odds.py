"""The odds of every block of a target, from one pass over its features. They steer the visits, and check the chains.

`screen` reads them off a quadratic. That can be far out: an edge that rests on a few coincidences, where the intensity
is otherwise tiny, has a small z-score and a huge Bayes factor. `exact_odds` finds it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Index, Point, Scalar, dot
from bayes_hawkes.bayes.gibbs.blocks import Landmarks, giving_way, judged
from bayes_hawkes.bayes.gibbs.directions import JITTER
from bayes_hawkes.bayes.gibbs.prior import BlockPrior
from bayes_hawkes.bayes.gibbs.proposal import Proposal
from bayes_hawkes.bayes.priors.slab import tilt
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design, Rows

_NEAR = (0.6, 1.0, 1.5)  # sizes that are tried, as multiples of the quadratic's mode
_FAR = (0.0, 0.25, 0.5, 0.75, 1.0)  # and on the log scale from beyond those to the slab's tail


@partial(jax.jit, static_argnames="columns")
def exact_odds(
    columns: Columns, design: Design, rounding: Scalar, prior: BlockPrior, z: Point
) -> tuple[Float[Array, " switch"], Float[Array, "switch basis"]]:
    """The log odds of each absent block given all else, or -∞ if it is on; and the weights that suit it best.

    The exact likelihood and the slab are integrated over the block's size. Both are log-concave, so joining the grid's
    points by straight lines gives a lower bound. Only across the directions of several weights does a quadratic serve.
    """
    columns, predictor = columns.switches, design.predict(z)
    column, size = columns.blocks(np.arange(columns.size)), columns.n_basis
    gradient, parts = design.rounded(rounding).curving(predictor)
    curvatures = sum(_block_grams(columns, features, bends) for features, bends in parts)
    curvatures += (JITTER * curvatures + prior.precision[column][..., None]) * np.eye(size)

    def integrated(own: Array, curvature: Array, concentration: Scalar) -> tuple[Array, Array]:
        quadratic = Proposal.fit(gradient[own], curvature, 0.0, prior.free[own], design.link.signed)
        score = jnp.sqrt((dot(quadratic.root, quadratic.mode) ** 2).sum())
        ray = quadratic.mode / score  # one standard error long
        stiffness, mode = (prior.precision[own] * ray**2).sum(), jnp.maximum(score, 1.0)
        reach = jnp.maximum(1 / jnp.sqrt(stiffness) / mode, 2.0)
        sizes = mode * jnp.concatenate([np.array(_NEAR), 2.5 * reach ** np.array(_FAR)])
        shift = Rows(*(jax.lax.dynamic_slice_in_dim(rows, own[0], size) for rows in design.rows)).times(ray)
        heights = jax.vmap(lambda step: design.gain(predictor, Rows(*(step * each for each in shift))))(sizes)
        heights += tilt(stiffness * sizes**2, concentration, size) - stiffness * sizes**2 / 2
        heights = jnp.nan_to_num(heights, nan=-1e30, neginf=-1e30)
        fall = jnp.abs(jnp.diff(heights)) + 1e-6
        areas = jnp.maximum(heights[1:], heights[:-1]) + jnp.log(jnp.diff(sizes) * -jnp.expm1(-fall) / fall)
        across = (np.log(2 * np.pi) / 2 - jnp.log(jnp.diag(quadratic.root))) * prior.free[own]
        log_odds = jax.nn.logsumexp(areas) + across.sum() - np.log(2 * np.pi) / 2 + prior.given_others(z, own)
        return jnp.where((score > 0) & ~z[own].any(), log_odds, -jnp.inf), sizes[heights.argmax()] * ray

    log_odds, best = jax.lax.map(lambda each: integrated(*each), (column, curvatures, prior.concentration))
    return log_odds + prior.log_odds, best


@jax.jit
def quadratic_errors(design: Design, rounding: Scalar, prior: BlockPrior, z: Point) -> Float[Array, " column"]:
    """How many nats a quadratic is out, two standard errors along each column.

    Where a source is never followed by the target, any negative weight fits and no positive one does. That wall is
    not seen by the curvature at a draw.
    """
    predictor = design.predict(z)
    gradient, parts = design.rounded(rounding).curving(predictor)

    def error(column: Index) -> Array:
        bend = sum(dot(features[column] ** 2, weights) for features, weights in parts)
        steps = np.array([-2, 2]) / jnp.sqrt(bend + prior.precision[column])
        gains = jax.vmap(lambda step: design.gain(predictor, Rows(*(step * own[column] for own in design.rows))))(steps)
        return jnp.abs(gains - steps * (gradient[column] - bend * steps / 2)).max()

    return jax.lax.map(error, jnp.arange(z.size))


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
