"""The spike-and-slab, under which an edge is absent or present."""

import warnings
from dataclasses import KW_ONLY
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import ndtr, ndtri
from scipy import stats

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.bayes.priors.base import Named, Prior, Setting, log_normal, sample_each, sparsity
from bayes_hawkes.bayes.priors.slab import CONCENTRATION_SPREAD, MOST_CONCENTRATION, log_height, tilt
from bayes_hawkes.bayes.priors.structure import Structure, square_matrix
from bayes_hawkes.data.labelled import in_node_order
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.likelihood.columns import Columns


def nuisance_hyperprior(n_targets: int, signed: bool, multiplicative: bool) -> np.ndarray:
    """How many pairs of nodes it is worth, and the size of their weights in natural units. Each is (kind, 1).

    Under a signed link, any weight that is negative enough fits a node's dead time. Only the hyperprior then holds
    those weights' mean and scale, and one pair's worth has Cauchy tails, along which the chains drift apart. It is
    also wide enough for a dead time, which takes about one offspring or several e-folds. Otherwise self-edges and
    neighbouring basis functions compete for that, in separate modes.
    """
    between = 1.0, 0.3
    own = (n_targets, 3.0 if multiplicative else 1.0) if signed else between
    return np.array([between, own]).T[..., None]


def sparsities(columns: Columns) -> np.ndarray:
    """The b of the Beta(1, b) priors on the inclusion between nodes, and of self-edges."""
    return np.array([sparsity(columns.n_blocks), 2.0])


def basis_counts(columns: Columns) -> tuple[float, float]:
    """The Beta prior of each basis function's chance: an edge expects about one, and a few edges can change that."""
    return 0.5, columns.n_basis / 2


class SpikeSlab(Prior):
    """An edge is exactly zero, or with probability `inclusion` its weights come from a slab.

    The slab is Normal(0, scale) if its `concentration` is one. A higher one draws an edge's size towards `scale` and
    away from zero: the squared size is a gamma variable with the normal's mean and 1 / concentration of its variance.

    Self-edges get values of their own when they are learned: refractoriness and bursts are of
    another size than links between nodes. Whatever is learned is shared by all targets: an inclusion has a
    beta prior that expects two parents a node, a scale a log-normal one around 0.3 offspring, and a concentration a
    log-normal one from 1 to 20.

    Args:
        inclusion: The prior probability of an edge; None learns it from the whole network. It may also be a
            (target, source) matrix, in which 0 rules an edge out and 1 rules it in, or a prior on the network's
            structure: `EdgeCovariates` or `Communities`. A frame is matched to the nodes by its labels.
        scale: The root mean square of the slab's weights; None learns it from the whole network.
        concentration: One or more. None is one if `scale` is given, and is otherwise learned.
        self_inclusion: The same for self-edges; None follows `inclusion`, and is learned beside a structure.
        self_scale: The same for self-edges; None follows `scale`.
        self_concentration: The same for self-edges; None follows `concentration`.
        baseline_scale: Makes the baseline's prior (Half)Normal(0, baseline_scale). By default it is
            wide: five times the target's mean rate, or five on the log scale around that rate.
        nuisance: (2, 2, basis): the mean and then the scale of the nuisance kernel's weights, from other nodes and
            then from the node itself, in offspring (under the exp link, e-fold effects). None learns them.
        basis_inclusion: (2, basis), for `kernels.Multiscale`: the prior over time scales, between nodes and then
            for self-edges. An edge uses each basis function with this chance, given that it uses one at least.
            None learns it from all edges.

    Example:
        >>> SpikeSlab(inclusion=0.1)
        SpikeSlab(inclusion=0.1)
    """

    inclusion: Any = None
    scale: Any = None
    _: KW_ONLY
    self_inclusion: Any = None
    self_scale: Any = None
    nuisance: Any = None
    basis_inclusion: Any = None
    concentration: Any = None
    self_concentration: Any = None

    has_spike, _arrays = True, ("inclusion", "nuisance", "basis_inclusion")

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.inclusion):
            matrix = square_matrix("inclusion", self.inclusion)
            if not ((matrix >= 0) & (matrix <= 1)).all():
                raise ValueError("inclusion must hold a probability from 0 to 1 for every pair, the diagonal too.")
            self._set(inclusion=self.inclusion.astype(float) if isinstance(self.inclusion, pd.DataFrame) else matrix)
        elif self.inclusion is not None and self.structure is None:
            chance = _checks.positive_number("inclusion", self.inclusion, "Leave it as None for the default.")
            self._set(inclusion=_checks.fraction("inclusion", chance))
        if min(self.concentration or 1, self.self_concentration or 1) < 1:
            raise ValueError("A concentration must be one or more. One is the normal slab, and None learns it.")
        if self.nuisance is not None:
            values = np.array(self.nuisance, dtype=float)
            if values.ndim != 3 or values.shape[:2] != (2, 2) or not (np.isfinite(values) & (values[1] > 0)).all():
                raise ValueError(
                    "nuisance must hold finite means and positive scales, shaped (2, 2, basis). Take it from a "
                    "posterior's prior, or leave it as None to learn it."
                )
            self._set(nuisance=values)
        if self.basis_inclusion is not None:
            chances = np.array(self.basis_inclusion, dtype=float)
            if chances.ndim != 2 or len(chances) != 2 or not ((chances > 0) & (chances < 1)).all():
                raise ValueError("basis_inclusion must hold chances between 0 and 1, shaped (2, basis), or be None.")
            self._set(basis_inclusion=chances)

    @property
    def structure(self) -> Structure | None:
        return self.inclusion if isinstance(self.inclusion, Structure) else None

    def resolved(self, timeline: Timeline) -> Self:
        names = timeline.events.names
        if np.ndim(self.inclusion):
            matrix = in_node_order(self.inclusion, names, "inclusion")
            return self._with(inclusion=square_matrix("inclusion", matrix, len(names)))
        return self if self.structure is None else self._with(inclusion=self.structure.resolved(timeline))

    def given(self) -> np.ndarray:
        """[inclusion, scale, concentration] between nodes, and for self-edges. What is not one number is NaN."""
        inclusion = self.inclusion if isinstance(self.inclusion, float) else None
        rows = [
            [inclusion, self.scale, self.concentration],
            [
                self.self_inclusion or inclusion,
                self.self_scale or self.scale,
                self.self_concentration or self.concentration,
            ],
        ]
        return np.array([[*row[:2], row[2] or (row[1] and 1.0)] for row in rows], dtype=float)

    def learns_inclusion(self) -> np.ndarray:
        """Whether one chance is learned between nodes, and one for self-edges."""
        return np.isnan(self.given()[:, 0]) & [self.inclusion is None, not np.ndim(self.inclusion)]

    def given_matrix(self) -> np.ndarray | None:
        """The chances (target, source), if each pair's was given."""
        if not np.ndim(self.inclusion):
            return None
        own = np.eye(len(self.inclusion), dtype=bool)
        return np.where(own, self.self_inclusion or self.inclusion, self.inclusion)

    def given_nuisance(self, size: int, signed: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and the scale (kind, basis), if they were given for a nuisance kernel like this one."""
        if self.nuisance is None or not size:
            return None
        if self.nuisance.shape[2] == size and (signed or not self.nuisance[0].any()):
            return self.nuisance[0], self.nuisance[1]
        message = "The prior's nuisance= is for another nuisance kernel or link, so it is learned anew. Set it to None."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return None

    def given_basis_inclusion(self, columns: Columns) -> np.ndarray | None:
        if self.basis_inclusion is not None and (
            self.basis_inclusion.shape[1] != columns.n_basis or not columns.selects_basis
        ):
            raise ValueError(
                f"basis_inclusion is for a Multiscale kernel of {self.basis_inclusion.shape[1]} basis functions. Use "
                "the model that it came with, or set it to None."
            )
        return self.basis_inclusion

    def penalty(self) -> NoReturn:
        raise ValueError(
            f"{self!r} has a point mass at zero and so no density whose mode could be found. Use "
            "sample(events, prior=...), or for a MAP priors.Horseshoe(), Laplace() or Normal()."
        )

    def sample_always_on(self, setting: Setting, centre: Values, spread: Values) -> tuple[Values, Values]:
        columns, shape = setting.columns, (2, setting.columns.n_nuisance)
        if not columns.n_nuisance:
            return centre, spread
        values: Any = self.given_nuisance(columns.n_nuisance, setting.signed)
        if values is None:
            counts, guess = nuisance_hyperprior(columns.n_nodes, setting.signed, setting.multiplicative)
            precision = sample_each("_nuisance_precision", dist.Gamma(counts / 2, counts / 2), shape)
            score = sample_each("_nuisance_mean", dist.Normal(0.0, counts**-0.5), shape) if setting.signed else 0.0
            scale = guess * precision**-0.5
            mean = scale * score
            values = numpyro.deterministic("nuisance_mean", mean), numpyro.deterministic("nuisance_scale", scale)
        kinds, slow = np.array([*map(columns.nuisance_kinds, range(columns.n_nodes))]), columns.nuisance_slice
        mean, scale = (part[kinds].reshape(len(kinds), -1) * spread[:, slow] for part in values)
        return jnp.asarray(centre).at[:, slow].set(mean), jnp.asarray(spread).at[:, slow].set(scale)

    def sample_basis(self, setting: Setting) -> Values:
        columns, chances = setting.columns, self.given_basis_inclusion(setting.columns)
        if not columns.selects_basis:
            return 1.0
        if chances is None:
            chances = sample_each("basis_inclusion", dist.Beta(*basis_counts(columns)), (2, columns.n_basis))
        # Given that one is in use: first the earliest that is, and then the later ones independently.
        own, places = jnp.asarray(chances)[1 * setting.is_self], jnp.arange(columns.n_basis)
        earliest = jnp.log(own) + jnp.cumsum(jnp.log1p(-own), axis=-1) - jnp.log1p(-own)
        with numpyro.plate("_targets", len(own), dim=-2), numpyro.plate("_blocks", columns.n_blocks, dim=-1):
            first = numpyro.sample("_first_basis", dist.Categorical(logits=earliest))[..., None]
            later = [numpyro.sample(f"_basis_{k}", dist.Bernoulli(own[..., k])) for k in range(1, columns.n_basis)]
        return (places == first) | ((places > first) & (jnp.stack([first[..., 0], *later], axis=-1) > 0))

    def block_scales(self, setting: Setting) -> tuple[Values, Values]:
        columns, given = setting.columns, self.given()
        chances, scales, absences = list(given[:, 0]), list(given[:, 1]), sparsities(columns)
        for kind, prefix in enumerate(("", "self_")):
            if self.learns_inclusion()[kind]:
                chance = numpyro.sample(f"_{prefix}inclusion", dist.Beta(1.0, absences[kind]))
                chances[kind] = _recorded(f"{prefix}inclusion", chance, setting)
            if np.isnan(scales[kind]):
                scales[kind] = _recorded(f"{prefix}scale", _sample_scale(f"_{prefix}scale", setting), setting)
        if self.structure is not None:
            chances[0] = jnp.repeat(self.structure.sample(columns.n_nodes, absences[0]), columns.n_channels, axis=1)
        elif (matrix := self.given_matrix()) is not None:
            chances = [np.repeat(matrix, columns.n_channels, axis=1)] * 2
        inclusion, scale = (jnp.where(setting.is_self, own, other) for other, own in (chances, scales))
        # Plates, because NumPyro's discrete kernels cannot enumerate a site with event dimensions.
        n_targets, n_blocks = setting.is_self.shape
        with numpyro.plate("_targets", n_targets, dim=-2), numpyro.plate("_blocks", n_blocks, dim=-1):
            return scale, numpyro.sample("included", dist.Bernoulli(inclusion))

    def sample_concentration(self, setting: Setting) -> Values:
        values = list(self.given()[:, 2])
        if values == [1, 1]:
            return None
        for kind, prefix in enumerate(("", "self_")):
            if np.isnan(values[kind]):
                law = dist.TruncatedNormal(0.0, CONCENTRATION_SPREAD, low=0.0, high=np.log(MOST_CONCENTRATION))
                value = jnp.exp(numpyro.sample(f"_{prefix}concentration", law))
                values[kind] = _recorded(f"{prefix}concentration", value, setting)
        return jnp.where(setting.is_self, values[1], values[0])

    def log_hyperpriors(self, setting: Setting, values: Named) -> Named:
        absences = sparsities(setting.columns)
        laws = {name: stats.beta(1.0, absences[0]) for name in ("inclusion", "community_inclusion")}
        laws |= {"self_inclusion": stats.beta(1.0, absences[1])}
        laws |= {"basis_inclusion": stats.beta(*basis_counts(setting.columns))}
        found = {name: laws[name].logpdf(values[name]) for name in values if name in laws}
        for prefix in "", "self_":
            found |= log_normal(values, f"{prefix}scale", setting.typical, 1.0)
            found |= log_normal(values, f"{prefix}concentration", 1.0, CONCENTRATION_SPREAD)
        if (scale := values.get("nuisance_scale")) is not None:
            both = nuisance_hyperprior(setting.columns.n_nodes, setting.signed, setting.multiplicative)
            counts, guess = both[:, : scale.shape[-2]]  # pools have only the first kind
            found["nuisance_scale"] = stats.loggamma(counts / 2).logpdf(np.log(counts / 2 * (guess / scale) ** 2))
            if "nuisance_mean" in values:
                found["nuisance_mean"] = stats.norm.logpdf(values["nuisance_mean"] / scale * np.sqrt(counts))
        return found | ({} if self.structure is None else self.structure.log_hyperpriors(values))

    def log_weight_priors(self, setting: Setting, target: int, blocks: np.ndarray) -> Named:
        columns, kinds, found = setting.columns, 1 * setting.is_self[target], {}
        (chance, scale, concentration), on = self.given()[kinds].T, blocks.any(axis=2)
        if (matrix := self.given_matrix()) is not None:
            chance = matrix[target].repeat(columns.n_channels)
        if not np.isnan(chance).all():
            found["included"] = np.log(np.nan_to_num(np.where(on, chance, 1 - chance), nan=1.0))
        if self.basis_inclusion is not None:
            chances = self.basis_inclusion[kinds]
            pattern = np.log(np.where(blocks != 0, chances, 1 - chances)).sum(axis=2)
            found["basis_included"] = on * (pattern - np.log1p(-(1 - chances).prod(axis=1)))
        if not np.isnan(scale).all():
            size, power = columns.switches.n_basis, concentration[:, None]
            squares = ((blocks / scale[:, None]) ** 2).reshape(*on.shape, -1, size).sum(axis=3)
            slab = np.asarray(tilt(squares, power, size)) + log_height(power, size)
            slab -= (squares + size * np.log(2 * np.pi)) / 2
            found["weight"] = np.where(squares > 0, slab, 0.0).sum(axis=2)
        return found


def _sample_scale(name: str, setting: Setting) -> Values:
    """Log-normal around the typical weight. Above a `min_scale`, the score's quantile is taken within what is left."""
    score = numpyro.sample(name, dist.Normal())
    upper_tail = ndtr(-score) * ndtr(jnp.log(setting.typical) - jnp.log(setting.min_scale))
    return setting.typical * jnp.exp(
        jnp.where(setting.min_scale > 0, -ndtri(jnp.clip(upper_tail, 1e-30, 1 - 1e-6)), score)
    )


def _recorded(name: str, value: Values, setting: Setting) -> Values:
    """Like the other priors' hyperparameters, a site has an entry for each target."""
    numpyro.deterministic(name, jnp.broadcast_to(value, setting.is_self.shape[:1]))
    return value
