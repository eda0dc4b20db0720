"""The point-process log-likelihood of one target. It sees arrays and a link, nothing else."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, Scalar, Values, dot
from bayes_hawkes.model.links import Link
from bayes_hawkes.model.part import Part


class Rows(NamedTuple):
    """Everything that the likelihood reads linearly from the coefficients.

    With a leading column axis these are features; contracted with coefficients, predictors.
    """

    events: Float[Array, "... event"]  # at the target's events
    grid: Float[Array, "... grid"]  # at the quadrature's grid; none under the linear link
    whole: Float[Array, "... 1"]  # the integral over all windows, or for the exact ReLU the resting level

    def times(self, coefficients: Float[Array, "... column"]) -> "Rows":
        if coefficients.shape[-1] == 1:  # a product with one column fuses with what follows
            return Rows(*(coefficients * rows[0] for rows in self))
        return Rows(*(dot(coefficients, rows) for rows in self))

    def plus(self, other: "Rows", step: Scalar = 1.0) -> "Rows":
        return Rows(*(mine + step * theirs for mine, theirs in zip(self, other, strict=True)))


class Design(Part):
    """log L = Σ log intensity(event) - ∫ intensity, as a function of a predictor."""

    link: Link
    rows: Rows
    counts: Float[Array, " event"]  # one for an event, zero for padding
    widths: Float[Array, " grid"]  # the time that each grid point stands for
    decay: Float[Array, " 1"] | None = (
        None  # if set, the predictor relaxes at this rate from each grid point to the resting level
    )
    rounding: Scalar | None = None  # if set, the ReLU's corner in the compensator is a parabola this wide

    def predict(self, coefficients: Point) -> Rows:
        return self.rows.times(coefficients)

    def rounded(self, width: Scalar | None) -> Self:
        """A twice differentiable stand-in where the compensator has corners; otherwise the same design."""
        return self._with(rounding=width) if self.has_corners else self

    @property
    def has_corners(self) -> bool:
        return self.link.has_corner and self.decay is None

    def compensator(self, predictor: Rows) -> Array:
        if self.link.is_identity:
            return predictor.whole[0]
        return self.masses(predictor.grid, predictor.whole).sum()

    def log_likelihood(self, predictor: Rows) -> Array:
        return log_intensities(self.link, predictor.events, self.counts).sum() - self.compensator(predictor)

    def gain(self, old: Rows, shift: Rows) -> Array:
        """log L(old + shift) - log L(old), summed as small differences so that float32 suffices."""
        new = old.plus(shift)
        ratios = self.link.log_ratio(_real(new.events, self.counts), _real(old.events, self.counts))
        if self.link.is_identity:
            return dot(ratios, self.counts) - shift.whole[0]
        masses = self.masses(new.grid, new.whole) - self.masses(old.grid, old.whole)
        return dot(ratios, self.counts) - dot(masses, jnp.ones_like(self.widths))

    def expand(self, predictor: Rows, along: Rows | None = None) -> tuple[Array, Array]:
        """The gradient (column,) and minus the Hessian (column, column), in the features `along`."""
        gradient, parts = self.curving(predictor, along)
        return gradient, reduce(jnp.add, (_gram(*part) for part in parts))

    def curving(self, predictor: Rows, along: Rows | None = None) -> tuple[Array, list[tuple[Array, Array]]]:
        """The gradient, and features (column, row) with weights, whose Gram matrices sum to minus the Hessian."""
        rows = self.rows if along is None else along
        slopes, bends = self.row_derivatives(predictor)
        gradient, parts = dot(rows.events, slopes.events), [(rows.events, bends.events)]
        if self.link.is_identity:
            return gradient - rows.whole[:, 0], parts
        gradient, features = gradient + dot(rows.grid, slopes.grid), rows.grid
        if self.decay is not None:
            # The mass is homogeneous in (start, rest), so it bends only along the features at the crossing.
            rest = predictor.whole[0]
            gradient -= rows.whole[:, 0] * jax.grad(lambda at: self.masses(predictor.grid, at).sum())(rest)
            features = features - rows.whole * (predictor.grid / jnp.where(rest == 0, 1.0, rest))
        return gradient, parts * (not self.link.multiplicative) + [(features, bends.grid)]

    def row_derivatives(self, predictor: Rows) -> tuple[Rows, Rows]:
        """The log-likelihood's slope in each row's predictor, and minus its curvature. A resting level is left out."""
        slope, curvature = _derivatives(lambda at: log_intensities(self.link, at, self.counts), predictor.events)
        none = jnp.zeros_like(predictor.whole)
        if self.link.is_identity:
            return Rows(slope, predictor.grid, none - 1), Rows(-curvature, predictor.grid, none)
        rise, bend = _derivatives(lambda at: self.masses(at, predictor.whole), predictor.grid)
        return Rows(slope, -rise, none), Rows(jnp.maximum(-curvature, 0.0), jnp.maximum(bend, 0.0), none)

    def masses(self, at_grid: Float[Array, " grid"], rest: Float[Array, " 1"]) -> Array:
        """The expected number of events that each grid point stands for."""
        if self.decay is not None:
            return relu_relaxation(at_grid, rest, self.decay, self.widths)
        if self.rounding is not None:
            bend = jnp.clip(at_grid / self.rounding + 0.5, 0.0, 1.0)
            return self.widths * jnp.where(bend < 1, self.rounding * bend**2 / 2, at_grid)
        return self.widths * self.link.intensity(jnp.where(self.widths > 0, at_grid, 0.0))


def log_intensities(link: Link, at_events: Float[Array, "... event"], counts: Float[Array, "... event"]) -> Array:
    return counts * link.log_intensity(_real(at_events, counts))


def _real(at_events: Float[Array, "... event"], counts: Float[Array, "... event"]) -> Array:
    return jnp.where(counts > 0, at_events, 1.0)


def relu_relaxation(start: Values, rest: Values, decay: Values, width: Values) -> Array:
    """∫ max(rest + (start - rest) exp(-decay t), 0) dt from 0 to `width`."""
    excess = start - rest
    end = rest + excess * jnp.exp(-decay * width)
    crosses = ((start > 0) != (end > 0)) & (rest != 0)
    ratio = jnp.where(crosses, -excess / jnp.where(crosses, rest, 1.0), 1.0)
    crossing = jnp.where(crosses, jnp.log(ratio) / decay, width)
    since = jnp.where(start > 0, 0.0, crossing)
    length = jnp.where(start > 0, crossing, width - crossing)
    return rest * length - excess * jnp.exp(-decay * since) * jnp.expm1(-decay * length) / decay


def _derivatives(elementwise: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    def slope(at: Array) -> Array:
        return jax.jvp(elementwise, (at,), (jnp.ones_like(at),))[1]

    return jax.jvp(slope, (at,), (jnp.ones_like(at),))


def _gram(features: Float[Array, "column row"], weights: Float[Array, " row"]) -> Array:
    if len(features) == 1:  # a matrix-vector product, which is much faster on a CPU
        return dot(features**2, weights)[:, None]
    return dot(features * weights, features.T)
