"""One fit of a batch of correlograms, as a JAX program.

Counts are Poisson. Their log rate is a smooth curve over both signs of the lag, plus at most one candidate on each
side. The curve's coefficients are normal, with a scale for each pair that makes them Student's t, and are integrated
out by Laplace's method. No candidate is exactly a real kernel, so counts are negative binomial where one acts.
Otherwise the curve would have to bend to a strong edge, and an edge in reverse to undo that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Values, dot
from bayes_hawkes.correlograms.dictionary import Dictionary
from bayes_hawkes.correlograms.prior import Prior

ABSENT = -1  # in place of a candidate
_STEPS = 5
_TAIL = 4.0  # degrees of freedom of a background's size
_MISFIT = 0.1  # the error of a candidate in each bin, as a share of its effect on the log rate
_RIDGE = 2e-5  # of the information in the counts, so that float32 can factor a Hessian of overlapping curves


class Rows(NamedTuple):
    """Correlograms. Both `counts` and `expected` are zero in bins that are not to be used."""

    counts: Float[Array, "pair lag"]
    expected: Float[Array, "pair lag"]  # with a flat background, and with what other edges explain
    doubt: Float[Array, "pair lag"]  # one standard deviation of that explanation, in log rate


class Fitted(NamedTuple):
    """Side 0 is the positive lags. A side's values range over its candidates, with the other side's held."""

    evidence: Values  # (pair,): the log of the marginal likelihood times the prior odds of the picked candidates
    curve: Values  # (pair, lag): the background's log rate, beyond `expected`
    scale: Values  # (pair,): of the curves' variances
    squares: Values  # (pair, group), as in `Statistics`
    freedom: Values
    best: Values  # (pair, side): the likeliest candidate
    best_if_flat: Values  # (pair, side): the same on a flat background
    gain: Values  # (pair, side): its log odds against the picked candidate's likelihood
    breadth: Values  # (pair, side): the log of the odds of all candidates over the odds of the likeliest
    traits: Values  # (pair, side, trait): posterior means


class _Curve(NamedTuple):
    rates: Array
    scale: jax.Array  # for the next step
    used_scale: jax.Array
    coefficients: jax.Array
    precision: jax.Array
    root: jax.Array  # R, such that R'R is the coefficients' covariance


@jax.jit
def fit_rows(rows: Rows, picks: Int[Array, "pair 2"], dictionary: Dictionary, prior: Prior) -> Fitted:
    """Fit the background given the picked candidates, and weigh all other candidates around that fit."""
    counts, sides, picked = rows.counts, dictionary.sides, picks != ABSENT
    current = jnp.where(picked[..., None], dictionary.effects[picks], 0.0)
    effect = jnp.zeros_like(counts).at[:, sides].add(current)
    misfit = _MISFIT * (jnp.abs(current)[..., None] * dictionary.nearness).max(axis=2)
    dispersion = (jnp.zeros_like(counts).at[:, sides].add(misfit**2) + rows.doubt**2).clip(1e-12)
    fit = _background(rows, rows.expected * jnp.exp(effect), dispersion, dictionary, prior)
    design = _design(dictionary.curves, rows.doubt)
    volume = (
        jnp.log(fit.precision * jnp.diagonal(fit.root, axis1=1, axis2=2) ** 2) - fit.precision * fit.coefficients**2
    )
    log_prior = jnp.where(picked, prior.log_odds[picks], 0.0).sum(axis=1)
    log_prior -= _TAIL / 2 * (jnp.log(fit.used_scale) + 1 / fit.used_scale)

    scores, weights = _slopes(counts, fit.rates, dispersion)
    odds = _gains(scores[:, sides], weights[:, sides], design[:, sides], fit.root, current, dictionary)
    odds += prior.log_odds
    gain = odds.max(axis=-1)
    chances = jnp.exp(jnp.maximum(odds - gain[..., None], -40.0))
    total = chances.sum(axis=-1)
    return Fitted(
        evidence=_log_likelihood(counts, fit.rates, dispersion) + volume.sum(axis=1) / 2 + log_prior,
        curve=(design * fit.coefficients[:, None]).sum(axis=-1),
        scale=fit.used_scale,
        squares=dot(fit.coefficients[:, :-1] ** 2, dictionary.groups) / fit.used_scale[:, None],
        freedom=dot(_freedom(fit.root, fit.precision)[:, :-1], dictionary.groups),
        best=_first(odds, gain),
        best_if_flat=_best_if_flat(rows, dictionary, prior),
        gain=gain,
        breadth=jnp.log(total),
        traits=dot(chances, dictionary.traits) / total[..., None],
    )


def _log_likelihood(counts: Array, rates: Array, dispersion: jax.Array) -> jax.Array:
    """Negative binomial by Stirling's formula, and against the saturated Poisson, so that large counts keep digits."""
    log_ratio = jnp.log(jnp.where(counts > 0, rates / jnp.maximum(counts, 1e-9), 1.0))
    spread = jnp.log1p(jnp.maximum(dispersion * (counts - rates) / (1 + dispersion * rates), -0.999999))
    return (counts * log_ratio + (counts + 1 / dispersion) * spread - jnp.log1p(dispersion * counts) / 2).sum(axis=1)


def _slopes(counts: Array, rates: Array, dispersion: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each bin's score in the log rate, and the larger of its observed and expected information."""
    excess = 1 + dispersion * rates
    return (counts - rates) / excess, rates * (1 + dispersion * jnp.maximum(counts, rates)) / excess**2


def _design(curves: Array, doubt: Array) -> Float[jax.Array, "pair lag coefficient"]:
    return jnp.concatenate([jnp.broadcast_to(curves, (len(doubt), *curves.shape)), doubt[..., None]], axis=-1)


def _freedom(root: jax.Array, precision: jax.Array) -> jax.Array:
    return jnp.maximum(1 - (root**2).sum(axis=1) * precision, 0.0)


def _background(rows: Rows, expected: Array, dispersion: jax.Array, dictionary: Dictionary, prior: Prior) -> _Curve:
    """Iteratively reweighted least squares, with MacKay's update of the pair's scale."""
    counts, design = rows.counts, _design(dictionary.curves, rows.doubt)
    variances = jnp.append(dot(dictionary.groups, prior.variances), 1.0)
    scaled = np.r_[False, [True] * (variances.size - 2), False]  # all but the level and the doubt
    eye = jnp.eye(variances.size, dtype=counts.dtype)

    def step(_: int, fit: _Curve) -> _Curve:
        scores, weights = _slopes(counts, fit.rates, dispersion)
        information = dot((design * weights[..., None]).mT, design)
        precision = 1 / (variances * jnp.where(scaled, fit.scale[:, None], 1.0))
        precision += _RIDGE * jnp.diagonal(information, axis1=1, axis2=2) * (np.arange(variances.size) > 0)
        root = inverse_factor(information + precision[..., None] * eye)
        # The step is from the last coefficients, so that rounding in the solve does not stay in the answer.
        so_far = (design * fit.coefficients[:, None]).sum(axis=-1)
        log_ratio = jnp.log(jnp.where(expected > 0, fit.rates / jnp.maximum(expected, 1e-30), 1.0))
        residual = weights * (log_ratio - so_far) + scores
        slope = (design * residual[..., None]).sum(axis=1) - precision * fit.coefficients
        coefficients = fit.coefficients + (root * (root * slope[:, None]).sum(axis=2, keepdims=True)).sum(axis=1)
        rates = expected * jnp.exp(jnp.clip((design * coefficients[:, None]).sum(axis=-1), -15, 15))
        squares, freedom = (scaled * coefficients**2 / variances).sum(axis=1), scaled * _freedom(root, precision)
        return _Curve(
            rates, (_TAIL + squares) / (_TAIL + freedom.sum(axis=1)), fit.scale, coefficients, precision, root
        )

    ones, zeros = jnp.ones_like(counts[:, 0]), jnp.zeros_like(design[:, 0])
    start = _Curve(counts + expected / (2 * expected + 1), ones, ones, zeros, zeros, zeros[..., None] * eye)
    return jax.lax.fori_loop(0, _STEPS, step, start)


def inverse_factor(matrices: Float[Array, "pair row row"]) -> Float[jax.Array, "pair row row"]:
    """The inverse of each Cholesky factor, by elimination in place, with the pairs along the fastest axis.

    On a CPU, LAPACK's batches can wait for each other for ever when every core calls one.
    """
    index = jnp.arange(matrices.shape[-1])[:, None]

    def eliminate(k: int, work: jax.Array) -> jax.Array:
        multiples = jnp.where(index > k, work[:, k] / work[k, k], 0.0)
        cleared = jnp.where((index > k)[:, None] & (index == k), 0.0, work)
        return cleared - multiples[:, None] * jnp.where(index == k, 1.0, work[k])

    work = jnp.moveaxis(jax.lax.fori_loop(0, index.size - 1, eliminate, jnp.moveaxis(matrices, 0, -1)), -1, 0)
    pivots = jnp.diagonal(work, axis1=1, axis2=2)
    return (jnp.tril(work, -1) + jnp.eye(index.size, dtype=work.dtype)) / jnp.sqrt(pivots)[..., None]


def _gains(
    scores: Array, weights: jax.Array, design: jax.Array, root: jax.Array, current: jax.Array, dictionary: Dictionary
) -> Float[jax.Array, "pair side candidate"]:
    """Each candidate's log-likelihood over the `current` effect's, to second order, with the background refitted."""
    n_pairs, _, n_near = weights.shape
    absorbed = dot((design * weights[..., None]).reshape(n_pairs, 2 * n_near, -1), root.mT).reshape(design.shape)
    information = weights[..., None] * jnp.eye(n_near, dtype=weights.dtype) - dot(absorbed, absorbed.mT)
    pull = (information * current[..., None, :]).sum(axis=-1)
    upper = np.ravel_multi_index(np.triu_indices(n_near), (n_near, n_near))
    triangle = information.reshape(n_pairs, 2, -1)[..., upper]
    at_current = ((scores + pull / 2) * current).sum(axis=-1, keepdims=True)
    return dot(scores + pull, dictionary.effects.T) - dot(triangle, dictionary.products.T) - at_current


def _best_if_flat(rows: Rows, dictionary: Dictionary, prior: Prior) -> jax.Array:
    """A second place to start from, since a large effect drags the fit without edges along with it."""
    beyond = jnp.ones_like(rows.counts[0]).at[dictionary.sides].set(0.0)
    level = (dot(rows.counts, beyond) + 0.5) / (dot(rows.expected, beyond) + 0.5)
    flat = level[:, None, None] * rows.expected[:, dictionary.sides]
    observed = jnp.concatenate([rows.counts[:, dictionary.sides], -flat], axis=-1)
    odds = dot(observed, jnp.hstack([dictionary.effects, jnp.expm1(dictionary.effects)]).T) + prior.log_odds
    return _first(odds, odds.max(axis=-1))


def _first(values: jax.Array, largest: jax.Array) -> jax.Array:
    """`argmax`, in a form that a CPU vectorizes."""
    index = jnp.arange(values.shape[-1], dtype=values.dtype)
    return jnp.where(values >= largest[..., None], index, index[-1]).min(axis=-1).astype(jnp.int32)
