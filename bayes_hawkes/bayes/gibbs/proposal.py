"""The proposal for one block: zero, or a draw near the mode of a quadratic log density.

Like the posterior, it is a point mass at zero plus a density. Taking both with respect to that same measure makes
births and deaths ordinary Metropolis-Hastings steps, with no Jacobian (Gottardo and Raftery 2008). Any such proposal
is valid as long as `log_density` is the density of `draw`. The rest is chosen to be accepted often.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Flag, Index, Scalar
from bayes_hawkes.bayes.priors.slab import tilt

# A logistic of this scale resembles a unit normal. Its heavier tails keep chains from sticking.
_SCALE = 0.6
_MOST_LOG_ODDS = 5.0  # so that even the unlikelier of on and off is proposed about once in 150 visits
_TILTED = 1.5  # a concentration under which the slab is near enough to a normal
_PASSES = 6  # of coordinate ascent for a mode at or above zero, which need only be rough


class Proposal(NamedTuple):
    """Each coordinate is logistic given the earlier ones, and cut off at zero unless signed."""

    mode: Float[Array, " basis"]
    root: Float[Array, "basis basis"]  # lower triangular, with rootᵀ root the precision
    real: Bool[Array, " basis"]  # false for padding, which stays at zero
    evidence: Scalar  # the estimated log odds that the block is on
    always_on: Flag
    signed: bool

    @classmethod
    def fit(
        cls,
        pull: Float[Array, " basis"],
        precision: Float[Array, "basis basis"],
        log_odds: Scalar,
        real: Bool[Array, " basis"],
        signed: bool,
        bonus: Scalar = 0.0,
        slab: tuple[Array, ...] | None = None,
    ) -> "Proposal":
        """For the density exp(log_odds + pull·w - ½ wᵀ precision w), against mass one at w = 0.

        Infinite `log_odds` make the block always on. A `bonus` is added to the proposal's odds alone. For one
        weight without a sign, the density includes the tilt of the `slab`: its concentration and precision (basis,).
        """
        pull = jnp.where(real, pull, 0.0)
        precision = jnp.where(real & real[:, None], precision, jnp.eye(real.size))
        if slab is not None and not signed and real.size == 1:
            pull, precision, height = _tilted(pull, precision, *slab)
            bonus += height
        if signed:
            root = _root(precision)
            mode = _solve(root, pull)
        else:
            mode = _nonnegative_mode(pull, precision)
            # A weight pressed against zero falls off at the rate of that pressure.
            pressure = jnp.maximum(_times(precision, mode) - pull, 0.0)
            root = _root(precision + jnp.diag((_SCALE * pressure) ** 2))
        draft = cls(mode, root, real, jnp.inf, jnp.isinf(log_odds), signed)
        # The ratio of the two densities at the mode estimates the odds that the block is on.
        evidence = log_odds + bonus + (mode * (pull - _times(precision, mode) / 2)).sum() - draft._log_slab(mode)
        return draft._replace(evidence=evidence)

    @property
    def log_odds(self) -> Array:
        """Of proposing that the block is on. They are never overwhelming, as the evidence is an estimate."""
        bounded = jnp.clip(self.evidence, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        return jnp.where(self.always_on, jnp.inf, bounded)

    def draw(self, uniforms: Float[Array, " 1+basis"]) -> Array:
        """From uniforms (1 + basis,) in (0, 1)."""
        size, diagonal = self.mode.size, jnp.diag(self.root)
        weights = self.mode
        for k in range(size):
            centre = self.mode[k] - (self.root[k, :k] * (weights - self.mode)[:k]).sum() / diagonal[k]
            scale = _SCALE / diagonal[k]
            # Invert the survival function in logs, which holds up far into the tail.
            log_survival = jnp.log(uniforms[1 + k]) + (0.0 if self.signed else jax.nn.log_sigmoid(centre / scale))
            value = centre + scale * (jnp.log(-jnp.expm1(log_survival)) - log_survival)
            value = value if self.signed else jnp.maximum(value, 1e-7 * scale)  # zero would mean off
            weights = jnp.where(jnp.arange(size) == k, value, weights)
        return jnp.where(self.real & (uniforms[0] < jax.nn.sigmoid(self.log_odds)), weights, 0.0)

    def log_density(self, weights: Float[Array, " basis"]) -> Array:
        """With respect to a point mass at zero plus volume, and up to a constant."""
        odds = jnp.where(jnp.isinf(self.log_odds), 0.0, self.log_odds)
        return jnp.where(is_on(weights, self.log_odds), odds + self._log_slab(weights), 0.0)

    def _log_slab(self, weights: Float[Array, " basis"]) -> Array:
        steepness = jnp.diag(self.root) / _SCALE
        score = _times(self.root, weights - self.mode) / _SCALE
        terms = jnp.log(steepness) - jnp.abs(score) - 2 * jnp.log1p(jnp.exp(-jnp.abs(score)))
        if not self.signed:
            terms -= jax.nn.log_sigmoid(weights * steepness - score)
        return jnp.where(self.real, terms, 0.0).sum()


def is_on(weights: Float[Array, " basis"], log_odds: Scalar) -> Array:
    return (weights != 0).any() | jnp.isinf(log_odds)


def _tilted(pull: Array, precision: Array, concentration: Array, stiffness: Array) -> tuple[Array, Array, Array]:
    """A quadratic for the tilted density, which goes as w^(concentration - 1), and what it lacks in height.

    It is taken at the mode of log w, which lies well inside the bulk.
    """
    bend = precision[0] + (concentration - 1) * stiffness
    root = jnp.sqrt(pull**2 + 4 * bend * concentration)
    mode = jnp.where(pull > 0, (pull + root) / (2 * bend), 2 * concentration / (root + jnp.abs(pull)))
    sharp = bend + (concentration - 1) / mode**2
    height = mode * (pull - (precision[0] + sharp) * mode / 2) + tilt(stiffness * mode**2, concentration, 1)
    matters = concentration > _TILTED
    return (
        jnp.where(matters, sharp * mode, pull),
        jnp.where(matters, sharp, precision),
        jnp.where(matters, height[0], 0.0),
    )


def _times(matrix: Float[Array, "basis basis"], vector: Float[Array, " basis"]) -> Array:
    return (matrix * vector).sum(axis=-1)


def _root(precision: Float[Array, "basis basis"]) -> Array:
    """The Cholesky factor taken from the last coordinate back, so that row k gives w[k] given w[:k]."""
    if len(precision) == 1:
        return jnp.sqrt(precision)
    return jnp.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1].T


def _solve(root: Float[Array, "basis basis"], pull: Float[Array, " basis"]) -> Array:
    """(rootᵀ root)⁻¹ pull."""
    if len(root) == 1:
        return pull / root[0] ** 2
    return jax.scipy.linalg.cho_solve((root.T[::-1, ::-1], True), pull[::-1])[::-1]


def _nonnegative_mode(pull: Float[Array, " basis"], precision: Float[Array, "basis basis"]) -> Array:
    size = pull.size
    if size == 1:
        return jnp.maximum(pull / precision[0], 0.0)

    def update(step: Index, mode: jax.Array) -> Array:
        row = precision[step % size]
        moved = mode[step % size] + (pull[step % size] - (row * mode).sum()) / row[step % size]
        return mode.at[step % size].set(jnp.maximum(moved, 0.0))

    return jax.lax.fori_loop(0, _PASSES * size, update, jnp.zeros_like(pull))
