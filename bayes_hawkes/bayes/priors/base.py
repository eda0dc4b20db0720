"""What the samplers and `fit` ask of a prior."""

from abc import ABC, abstractmethod
from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.scales import Scales
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.penalties.base import Penalty


class Setting(NamedTuple):
    """What a prior may know of the problem in order to place its defaults."""

    columns: Columns
    unit: Array  # the weight of one offspring or, under the exp link, of an e-fold effect
    noise: Array  # (target, 1): the typical standard error of a weight
    is_self: Array  # (target, block)
    min_scale: Array = 0.0  # the model's floor on a learned slab

    @property
    def typical(self) -> Array:
        """A plausible size for each weight of a real edge."""
        return 0.3 * self.unit / np.sqrt(self.columns.n_basis)


class Prior(Part, ABC):
    """A scale mixture of normals: given its block's scale, each weight is Normal(0, scale)."""

    baseline_scale: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            self._set(**{name: _checks.positive_number(name, value, "Leave it as None for the default.")})
            if name.endswith("inclusion") and value is not None:
                _checks.fraction(name, value)

    @abstractmethod
    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        """Sample, with NumPyro, every block's scale and whether it is on; both broadcast to (target, block)."""

    def penalty(self) -> Penalty:
        """Minus the log density of the edges' weights, for `fit(prior=...)`."""
        raise ValueError(
            f"{self!r} has no MAP. Use sample(events, prior=...), or priors.Horseshoe(), Laplace() or Normal()."
        )

    def always_on(self, columns: Columns, scales: Scales, signed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and scale of the (half-)normal prior on the baseline and the nuisance weights."""
        is_baseline = np.arange(columns.n_always_on) < columns.n_baseline
        rest, unit = scales.rest[: columns.n_always_on], scales.unit[: columns.n_always_on]
        if self.baseline_scale is not None:
            return 0 * rest, np.where(is_baseline, self.baseline_scale, unit)
        return rest * signed, np.where(is_baseline, 5.0, 1.0) * unit


def given_or_learned(
    name: str, value: Any, centre: Array, spread: float, setting: Setting, floor: Array = 0.0
) -> Array:
    """A value as given, or a log-normal one for each target."""
    if value is not None:
        return value
    score = numpyro.sample(f"_{name}", dist.Normal().expand(setting.noise.shape).to_event(2))
    return numpyro.deterministic(name, floor + centre * jnp.exp(spread * score[:, 0]))[:, None]


def sample_each(name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Array:
    """Independent draws, as one site."""
    return numpyro.sample(name, distribution.expand(shape).to_event(len(shape)))


def sparsity(n_blocks: int) -> float:
    """The b of a Beta(1, b) prior on the inclusion under which a node expects about two parents."""
    return max(n_blocks / 2, 2.0)
