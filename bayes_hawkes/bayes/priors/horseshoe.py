"""The regularized horseshoe, and the search for its mode."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from bayes_hawkes._arrays import Array, Values
from bayes_hawkes.bayes.priors.base import (
    Named,
    Prior,
    Setting,
    given_or_learned,
    log_normal,
    sample_each,
    sparsity,
    typical_weight,
)
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.penalized.penalties.base import Penalty
from bayes_hawkes.penalized.reweighting import Reweighted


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

    def block_scales(self, setting: Setting) -> tuple[Values, Values]:
        scale = self.scale
        if scale is None:
            ratio = sample_each("_scale", dist.HalfCauchy(), setting.noise.shape)
            scale = ratio * setting.noise / sparsity(setting.columns.n_blocks)
            numpyro.deterministic("scale", scale[:, 0])
        slab = given_or_learned("slab", self.slab, setting.typical, 1.0, setting, setting.min_scale)
        local = scale * sample_each("_local", dist.HalfCauchy(), setting.is_self.shape)
        return slab * local / jnp.hypot(slab, local), 1.0

    def log_hyperpriors(self, setting: Setting, values: Named) -> Named:
        found = log_normal(values, "slab", setting.typical, 1.0, setting.min_scale)
        if "scale" in values:  # the log of a half-Cauchy variable has the hyperbolic secant law
            median = setting.noise[:, 0] / sparsity(setting.columns.n_blocks)
            found["scale"] = stats.hypsecant.logpdf(np.log(values["scale"] / median))
        return found

    def log_weight_priors(self, setting: Setting, target: int, blocks: np.ndarray) -> Named:
        """With the local scale integrated out, by the trapezoid rule in its log."""
        if self.scale is None or self.slab is None:
            return {}
        squares, total = (blocks**2).sum(axis=2), np.array(-np.inf)
        for local in np.arange(-20.0, 20.0 + max(np.log(self.slab / self.scale), 0.0), 0.4):
            precision = self.slab**-2.0 + np.exp(-2 * local) / self.scale**2
            normal = (blocks.shape[2] * np.log(precision * self.scale**2) - squares * precision) / 2
            total = np.logaddexp(total, normal + stats.hypsecant.logpdf(local))
        return {"weight": total}

    def penalty(self) -> Penalty:
        return _HorseshoePenalty(prior=self)


class _Scales(NamedTuple):
    """One target's global scale and slab."""

    scale: Values
    slab: Values

    def precisions(self, norms: Array, n_basis: int) -> Array:
        # The trapezoid rule in the log of global · local scale, in steps of about 0.2, which is good to about 1e-8.
        ends = jnp.log(jnp.append(norms, jnp.array(self)))
        log_local = jnp.linspace(ends.min() - 4, ends.max() + 20, 192)
        precision = self.slab**-2.0 + jnp.exp(-2 * log_local)
        prior = log_local - jnp.logaddexp(0.0, 2 * (log_local - jnp.log(self.scale)))
        normal = (n_basis * jnp.log(precision) - jnp.outer(norms**2, precision)) / 2
        return (jax.nn.softmax(prior + normal, axis=1) * precision).sum(axis=1)


class _HorseshoePenalty(Reweighted):
    """Minus the log density, with the local scales integrated out."""

    prior: Horseshoe = field(kw_only=True)

    def mixture(self, target: Target) -> _Scales:
        columns, least = target.problem.columns, target.problem.model.min_scale or 0.0
        scale = self.prior.scale or target.scales.noise / sparsity(columns.n_blocks)
        slab = self.prior.slab or max(typical_weight(columns, target.scales.weight), least)
        return _Scales(np.float64(scale), np.float64(slab))
