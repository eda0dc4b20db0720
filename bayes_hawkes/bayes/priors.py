"""Priors on the edges' weights. They act on whole edges, and what is left as None is learned.

Scales are in the weights' units. Under the linear link every prior is folded onto positive weights.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.modes import HorseshoePenalty
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.scales import Scales
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.penalties import GroupLasso, Penalty, Ridge
from bayes_hawkes.penalized.target import Target

__all__ = ["Horseshoe", "Laplace", "Normal", "SpikeSlab"]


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
            f"{self!r} has a point mass at zero and so no density whose mode could be found. Use "
            "sample(events, prior=...), or for a MAP priors.Horseshoe(), Laplace() or Normal()."
        )

    def always_on(self, columns: Columns, scales: Scales, signed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and scale of the (half-)normal prior on the baseline and the nuisance weights."""
        is_baseline = np.arange(columns.n_always_on) < columns.n_baseline
        rest, unit = scales.rest[: columns.n_always_on], scales.unit[: columns.n_always_on]
        if self.baseline_scale is not None:
            return 0 * rest, np.where(is_baseline, self.baseline_scale, unit)
        return rest * signed, np.where(is_baseline, 5.0, 1.0) * unit


def _given_or_learned(
    name: str, value: Any, centre: Array, spread: float, setting: Setting, floor: Array = 0.0
) -> Array:
    """A value as given, or a log-normal one for each target."""
    if value is not None:
        return value
    score = numpyro.sample(f"_{name}", dist.Normal().expand(setting.noise.shape).to_event(2))
    return numpyro.deterministic(name, floor + centre * jnp.exp(spread * score[:, 0]))[:, None]


def _local(name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Array:
    return numpyro.sample(name, distribution.expand(shape).to_event(len(shape)))


class SpikeSlab(Prior):
    """An edge is exactly zero, or with probability `inclusion` its weights are Normal(0, scale).

    Self-edges get values of their own when they are learned: refractoriness and bursts are of
    another size than links between nodes.

    Args:
        inclusion: The prior probability of an edge; None learns it from the whole network.
        scale: The slab's scale; None learns it from the whole network.
        self_inclusion: The same for self-edges; None follows `inclusion`.
        self_scale: The same for self-edges; None follows `scale`.
        baseline_scale: Makes the baseline's prior (Half)Normal(0, baseline_scale). By default it is
            wide: five times the target's mean rate, or five on the log scale around that rate.

    Example:
        >>> SpikeSlab(inclusion=0.1)
        SpikeSlab(inclusion=0.1)
    """

    inclusion: Any = None
    scale: Any = None
    _: KW_ONLY
    self_inclusion: Any = None
    self_scale: Any = None

    def given(self) -> np.ndarray:
        """[[inclusion, scale] between nodes, the same for self-edges], with NaN for what is learned."""
        own = [self.self_inclusion or self.inclusion, self.self_scale or self.scale]
        return np.array([[self.inclusion, self.scale], own], dtype=float)

    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        inclusion = self.inclusion
        if inclusion is None:
            beta = dist.Beta(1.0, sparsity(setting.columns.n_blocks))
            inclusion = _local("inclusion", beta, setting.noise.shape[:1])[:, None]
        scale = _given_or_learned("scale", self.scale, setting.typical, 1.0, setting, setting.min_scale)
        if self.self_inclusion is not None:
            inclusion = jnp.where(setting.is_self, self.self_inclusion, inclusion)
        if self.self_scale is not None:
            scale = jnp.where(setting.is_self, self.self_scale, scale)
        # Plates, because NumPyro's discrete kernels cannot enumerate a site with event dimensions.
        n_targets, n_blocks = setting.is_self.shape
        with numpyro.plate("_targets", n_targets, dim=-2), numpyro.plate("_blocks", n_blocks, dim=-1):
            return scale, numpyro.sample("included", dist.Bernoulli(inclusion))


def sparsity(n_blocks: int) -> float:
    """The b of a Beta(1, b) prior on the inclusion under which a node expects about two parents."""
    return max(n_blocks / 2, 2.0)


class Horseshoe(Prior):
    """The regularized horseshoe (Piironen and Vehtari), with one local scale for each edge.

    Its density is unbounded at zero, so the MAP of `fit(prior=...)` is a local mode: the one that
    expectation-maximization reaches from the maximum likelihood estimate, with the local scales
    integrated out. There a scale or slab left as None is set to the median of its own prior.

    Args:
        scale: The global scale. None gives each target a half-Cauchy one that expects two parents.
        slab: The scale that large weights are held to. None gives each target a log-normal one.
        baseline_scale: As for `SpikeSlab`.

    Example:
        >>> Horseshoe(slab=0.5)
        Horseshoe(slab=0.5)
    """

    scale: Any = None
    slab: Any = None

    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        scale = self.scale
        if scale is None:
            ratio = _local("_scale", dist.HalfCauchy(), setting.noise.shape)
            scale = numpyro.deterministic("scale", (ratio * setting.noise)[:, 0] / sparsity(setting.columns.n_blocks))[
                :, None
            ]
        slab = _given_or_learned("slab", self.slab, setting.typical, 1.0, setting, setting.min_scale)
        local = scale * _local("_local", dist.HalfCauchy(), setting.is_self.shape)
        return slab * local / jnp.hypot(slab, local), 1.0

    def penalty(self) -> Penalty:
        def scales(target: Target) -> tuple[float, float]:
            columns, unit = target.problem.columns, target.scales.weight
            noise = unit / np.sqrt(max(target.problem.events.counts[target.index], 1))
            typical = Setting(columns, unit, noise, None).typical
            return self.scale or noise / sparsity(columns.n_blocks), self.slab or max(
                typical, target.problem.model.min_scale or 0.0
            )

        return HorseshoePenalty(scales=scales)


class Laplace(Prior):
    """A density proportional to exp(-‖an edge's weights‖ / scale): the Bayesian (group) lasso.

    Args:
        scale: None gives each target a log-normal one; for a MAP, `select` picks it.
        baseline_scale: As for `SpikeSlab`.

    Example:
        >>> Laplace(scale=0.05)
        Laplace(scale=0.05)
    """

    scale: Any = None

    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        scale = _given_or_learned("scale", self.scale, setting.typical / 3, 1.5, setting)
        variance = _local("_local", dist.Gamma((setting.columns.n_basis + 1) / 2, 0.5), setting.is_self.shape)
        return scale * jnp.sqrt(variance), 1.0

    def penalty(self) -> Penalty:
        return GroupLasso(self.scale and 1 / self.scale, standardize=False)


class Normal(Prior):
    """Every weight is Normal(0, scale). It shrinks, but does not favour sparse networks.

    Args:
        scale: None gives each target a log-normal one; for a MAP, `select` picks it.
        baseline_scale: As for `SpikeSlab`.

    Example:
        >>> Normal(scale=0.2)
        Normal(scale=0.2)
    """

    scale: Any = None

    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        return _given_or_learned("scale", self.scale, setting.typical / 2, 1.5, setting), 1.0

    def penalty(self) -> Penalty:
        return Ridge(self.scale and self.scale**-2)
