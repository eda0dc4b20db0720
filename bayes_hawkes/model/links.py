"""Links: how the linear predictor becomes an intensity."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.model.part import Part


class Link(Part, ABC):
    """An increasing, convex and log-concave map, which makes the log-likelihood concave."""

    signed: ClassVar[bool] = True  # weights and baselines may be negative
    multiplicative: ClassVar[bool] = False  # a weight multiplies the rate, where otherwise it adds to it
    is_identity: ClassVar[bool] = False  # the compensator is linear in the coefficients, and needs no quadrature
    predicts_rate: ClassVar[bool] = False  # a positive predictor is the rate itself, so least squares can fit it
    has_corner: ClassVar[bool] = False  # the intensity reaches zero, where an event is impossible

    @abstractmethod
    def intensity(self, predictor: Values) -> Values:
        """In events per unit of time."""

    @abstractmethod
    def log_intensity(self, predictor: Values) -> Values:
        """Its log, without underflow."""

    def log_ratio(self, new: Values, old: Values) -> Values:
        """log(intensity(new) / intensity(old))."""
        return self.log_intensity(new) - self.log_intensity(old)

    @abstractmethod
    def inverse(self, rate: Values) -> Values:
        """The predictor of an intensity."""

    @abstractmethod
    def slope(self, rate: Values) -> Values:
        """d intensity / d predictor, at a given intensity."""


class _Linear(Link):
    signed, is_identity, predicts_rate = False, True, True

    def intensity(self, predictor: Values) -> Values:
        return predictor

    def log_intensity(self, predictor: Values) -> Values:
        return jnp.log(jnp.maximum(predictor, 0.0))

    def log_ratio(self, new: Values, old: Values) -> Values:
        return self.log_intensity(new / old)

    def inverse(self, rate: Values) -> Values:
        return rate

    def slope(self, rate: Values) -> Values:
        return np.ones_like(rate)


class _ReLU(_Linear):
    signed, is_identity, has_corner = True, False, True

    def intensity(self, predictor: Values) -> Values:
        return array_module(predictor).maximum(predictor, 0.0)


# log(1 + u) / u on [0, 1], exact to float32's rounding. On a CPU it takes a fifth of the time of XLA's `log1p`.
_LOG1P = np.polynomial.Chebyshev.interpolate(lambda u: np.log1p(u) / u, 8, [0, 1])
_POWERS = _LOG1P.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
def _softplus(x: Values) -> Values:
    tail = jnp.exp(-jnp.abs(x))
    if tail.dtype != jnp.float32:
        return jnp.maximum(x, 0.0) + jnp.log1p(tail)
    return jnp.maximum(x, 0.0) + reduce(lambda total, term: (total + term) * tail, _POWERS, 0.0)


# With the logistic as its slope, two derivatives take one more exponential. Those of `logaddexp` take several.
_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


class Softplus(Link):
    """Additive at rates above the knee, and multiplicative below it."""

    knee: Values = 1.0

    def intensity(self, predictor: Values) -> Values:
        x = predictor / self.knee
        return self.knee * (np.logaddexp(x, 0.0) if array_module(self, predictor) is np else _softplus(x))

    def log_intensity(self, predictor: Values) -> Values:
        factor, exponent = self._factored(predictor)
        return jnp.log(self.knee) + jnp.log(factor) + exponent

    def log_ratio(self, new: Values, old: Values) -> Values:
        (above, rise), (below, fall) = self._factored(new), self._factored(old)
        return jnp.log(above / below) + (rise - fall)

    def _factored(self, predictor: Values) -> tuple[Values, Values]:
        """intensity = knee · factor · exp(exponent). Far below zero the softplus is an exponential, to rounding."""
        x = jnp.asarray(predictor / self.knee)
        least = float(np.log(jnp.finfo(x.dtype).eps))
        # This is the same softplus as that of `intensity`, so a program that needs both computes it once.
        return jnp.where(x > least, _softplus(x), np.exp(least).item()), jnp.where(x > least, 0.0, x - least)

    def inverse(self, rate: Values) -> Values:
        return rate + self.knee * np.log(self.slope(rate))

    def slope(self, rate: Values) -> Values:
        return -np.expm1(-rate / self.knee)


class _Exp(Link):
    multiplicative = True

    def intensity(self, predictor: Values) -> Values:
        return array_module(predictor).exp(predictor)

    def log_intensity(self, predictor: Values) -> Values:
        return predictor

    def inverse(self, rate: Values) -> Values:
        return np.log(rate)

    def slope(self, rate: Values) -> Values:
        return rate


LINKS = {"linear": _Linear(), "relu": _ReLU(), "softplus": Softplus(), "exp": _Exp()}
