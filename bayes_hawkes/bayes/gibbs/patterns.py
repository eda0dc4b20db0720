"""A jump to another set of one edge's time scales, under a signed link.

There two weights that cancel can fit as well as one, and no single switch leads from either *pattern* to the other. So
a pattern and its weights are proposed together, from the edge's posterior under a quadratic likelihood and a normal
slab. The quadratic is taken where the edge has its usual weights, so the proposal does not depend on its present ones.
This is an independence sampler on a fixed list of patterns, and is accepted by the ratio of posterior to proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, dot, pad
from bayes_hawkes.bayes.gibbs.density import Density, Walk, take
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns

_EDGES, _PATTERNS = 12, 32


class Patterns(NamedTuple):
    """Each array is led by a few edges, the likeliest. The quadratic's precision includes the slab's."""

    switches: Int[Array, " basis"]
    usual: Float[Array, " basis"]
    pull: Float[Array, " basis"]  # the likelihood's Hessian times those weights
    precision: Float[Array, "basis basis"]
    on: Bool[Array, "pattern basis"]
    roots: Float[Array, "pattern basis basis"]  # of the covariance of the weights that are on
    log_volumes: Float[Array, " pattern"]  # of their normal law; -∞ for padding


def pattern_noise(shape: tuple[int, ...], n_basis: int, rng: np.random.Generator) -> np.ndarray:
    """Two uniform numbers, a Gumbel for each pattern, and a normal for each weight."""
    uniforms = rng.uniform(1e-7, 1 - 1e-7, (*shape, 2))
    return np.concatenate([uniforms, rng.gumbel(size=(*shape, _PATTERNS)), rng.normal(size=(*shape, n_basis))], axis=-1)


def pattern_jump(density: Density, tables: Patterns, walk: Walk, noise: Float[Array, " 2+pattern+basis"]) -> Walk:
    edge = Patterns._make(take(each, (noise[0] * len(each)).astype(int)) for each in tables)
    held, features = walk.switches == edge.switches[:, None], density.features(edge.switches)
    old, (log_odds, opening) = dot(held.astype(features.dtype), walk.weights[:, 0]), density.priors(edge.switches)[2:]
    slope = dot(features, jax.grad(density.of_rows)(walk.predictor + dot(edge.usual - old, features))) + edge.pull
    scores = dot(slope, edge.roots)
    log_chances = edge.log_volumes + (scores**2 / 2 + jnp.where(edge.on, log_odds, 0.0)).sum(axis=1)
    log_chances = jnp.where(edge.on.any(axis=1), log_chances, edge.log_volumes - opening[0])
    chosen = (log_chances + noise[2 : 2 + _PATTERNS]).argmax()
    new = dot(take(edge.roots, chosen), take(scores, chosen) + noise[2 + _PATTERNS :])

    def unexplained(weights: Array) -> Array:
        """What the slab adds to the log posterior, less the log proposal. The switches' odds are in both."""
        quadratic = dot(weights, slope - dot(edge.precision, weights) / 2)
        return density.of_switches(edge.switches, weights[:, None]) - quadratic

    predictor = walk.predictor + dot(new - old, features)
    height = density.of_rows(predictor)
    gain = height - walk.height + unexplained(new) - unexplained(old)
    weights = jnp.append(walk.weights[:, 0] * ~held.any(axis=0), new)
    order = jnp.argsort(weights == 0, stable=True)[: walk.switches.size]
    switches = jnp.where(weights == 0, density.blank, jnp.append(walk.switches, edge.switches))
    listed = (edge.on == held.any(axis=1)).all(axis=1).any() & ((weights != 0).sum() <= order.size)
    moved = Walk(take(switches, order), take(weights, order)[:, None], predictor, height, walk.scales)
    return walk.replaced(listed & (jnp.log(noise[1]) < gain), moved)


def make_patterns(
    columns: Columns, summary: Summary, prior: SwitchPrior, draws: Float[np.ndarray, "draw column"]
) -> Patterns:
    """An edge's list has the patterns of the draws, and the best that a few changes of single switches lead to."""
    weights, size, stiffness = columns.blocks(draws), columns.n_basis, summary.stiffness(prior.precision)
    often, at, found = weights.any(axis=2).mean(axis=0), summary.predictor(draws.mean(axis=0)), []
    of_prior = prior.precision * (prior.centre - at[summary.of_prior])
    slopes = np.hstack([summary.slopes, -at[summary.normal], of_prior, 1.0])
    for edge in np.argsort(-often, kind="stable")[: np.clip(np.count_nonzero(often > 0.05), 1, _EDGES)]:
        own, usual = edge * size + np.arange(size), weights[:, edge].mean(axis=0)
        features, (slab, _, log_odds, _) = summary.switched[0, own, 0].astype(float), prior.switches[:, own]
        hessian = (features * stiffness) @ features.T
        precision = hessian + np.diag(slab + summary.residual[0, own, 0, 0] + 1e-6 * np.diag(hessian))
        seen, counts = np.unique(weights[:, edge] != 0, axis=0, return_counts=True)
        seen = seen[np.argsort(-counts, kind="stable")[: _PATTERNS // 2]]
        on = np.vstack([seen, np.eye(size, dtype=bool)])
        for _ in range(3):
            on = np.unique(np.vstack([on, (on[:, None] ^ np.eye(size, dtype=bool)).reshape(-1, size)]), axis=0)
            factors = np.linalg.cholesky(np.where(on[:, None] & on[..., None], precision, np.eye(size)))
            roots = np.linalg.inv(factors).mT * on[:, None]
            log_volumes = on.sum(axis=1) * np.log(2 * np.pi) / 2 - np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)
            pulls = (features @ slopes + hessian @ usual) @ roots
            scores = log_volumes + (pulls**2 / 2 + on * log_odds).sum(axis=1)
            best = np.lexsort((-scores, ~((on[:, None] == seen).all(axis=2).any(axis=1) | ~on.any(axis=1))))[:_PATTERNS]
            on = on[best]
        tables = pad(on, _PATTERNS), pad(roots[best], _PATTERNS), pad(log_volumes[best], _PATTERNS, -np.inf)
        found.append((own.astype(np.int32), usual, hessian @ usual, precision, *tables))
    stacked = (np.stack((each * _EDGES)[:_EDGES]) for each in zip(*found, strict=True))
    return Patterns._make(each.astype(summary.origin.dtype) if each.dtype.kind == "f" else each for each in stacked)
