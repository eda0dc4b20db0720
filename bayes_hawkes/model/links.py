"""Links: how the linear predictor becomes an intensity."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Array, array_module


class Link(NamedTuple):
    """An increasing, convex and log-concave map, which makes the log-likelihood concave."""

    signed: bool  # weights and baselines may be negative
    multiplicative: bool  # a weight multiplies the rate, where otherwise it adds to it
    intensity: Callable[[Array], Array]
    log_intensity: Callable[[Array], Array]
    log_ratio: Callable[[Array, Array], Array]  # log(intensity(new) / intensity(old))
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # d intensity / d predictor, at a given intensity


def _log_positive(predictor: Array) -> Array:
    return jnp.log(jnp.maximum(predictor, 0.0))


def _softplus(predictor: Array) -> Array:
    return array_module(predictor).logaddexp(predictor, 0.0)


def _log_softplus(predictor: Array) -> Array:
    # Far below zero softplus is exp to rounding, and would underflow.
    return jnp.where(predictor < -35, predictor, jnp.log(_softplus(jnp.maximum(predictor, -36.0))))


_LINEAR = Link(
    signed=False,
    multiplicative=False,
    intensity=lambda predictor: predictor,
    log_intensity=_log_positive,
    log_ratio=lambda new, old: _log_positive(new / old),
    inverse=lambda rate: rate,
    slope=lambda rate: 1.0,
)

LINKS = {
    "linear": _LINEAR,
    "relu": _LINEAR._replace(signed=True, intensity=lambda predictor: array_module(predictor).maximum(predictor, 0.0)),
    "softplus": Link(
        signed=True,
        multiplicative=False,
        intensity=_softplus,
        log_intensity=_log_softplus,
        log_ratio=lambda new, old: _log_softplus(new) - _log_softplus(old),
        inverse=lambda rate: rate + np.log(-np.expm1(-rate)),
        slope=lambda rate: -np.expm1(-rate),
    ),
    "exp": Link(
        signed=True,
        multiplicative=True,
        intensity=lambda predictor: array_module(predictor).exp(predictor),
        log_intensity=lambda predictor: predictor,
        log_ratio=lambda new, old: new - old,
        inverse=np.log,
        slope=lambda rate: rate,
    ),
}
