"""The spike-and-slab, under which an edge is absent or present."""

from dataclasses import KW_ONLY
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.priors.base import Prior, Setting, given_or_learned, sample_each, sparsity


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

    def penalty(self) -> NoReturn:
        raise ValueError(
            f"{self!r} has a point mass at zero and so no density whose mode could be found. Use "
            "sample(events, prior=...), or for a MAP priors.Horseshoe(), Laplace() or Normal()."
        )

    def block_scales(self, setting: Setting) -> tuple[Array, Array]:
        inclusion = self.inclusion
        if inclusion is None:
            beta = dist.Beta(1.0, sparsity(setting.columns.n_blocks))
            inclusion = sample_each("inclusion", beta, setting.noise.shape[:1])[:, None]
        scale = given_or_learned("scale", self.scale, setting.typical, 1.0, setting, setting.min_scale)
        if self.self_inclusion is not None:
            inclusion = jnp.where(setting.is_self, self.self_inclusion, inclusion)
        if self.self_scale is not None:
            scale = jnp.where(setting.is_self, self.self_scale, scale)
        # Plates, because NumPyro's discrete kernels cannot enumerate a site with event dimensions.
        n_targets, n_blocks = setting.is_self.shape
        with numpyro.plate("_targets", n_targets, dim=-2), numpyro.plate("_blocks", n_blocks, dim=-1):
            return scale, numpyro.sample("included", dist.Bernoulli(inclusion))
