"""What the samplers and `fit` ask of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from scipy import stats

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Index, Values
from bayes_hawkes.bayes.priors.slab import stretched
from bayes_hawkes.execution.tracing import NUMPYRO_LOCK
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import Scales, target_scales
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.penalties.base import Penalty

Named = dict[str, np.ndarray]


class Setting(NamedTuple):
    """What a prior may know of the problem in order to place its defaults."""

    columns: Columns
    unit: Values  # the weight of one offspring or, under the exp link, of an e-fold effect
    noise: Float[Array, "target 1"]  # the typical standard error of a weight
    is_self: Bool[Array, "target block"]
    min_scale: Values = 0.0  # the model's floor on a learned slab
    signed: bool = False  # whether weights may be negative
    multiplicative: bool = False  # whether they act on the log rate

    @property
    def typical(self) -> Values:
        return typical_weight(self.columns, self.unit)


def typical_weight(columns: Columns, unit: Values) -> Values:
    """A plausible size for each weight of a real edge: three such parents would make a node nearly critical."""
    return 0.3 * unit / np.sqrt(columns.switches.n_basis)


class Prior(Part, ABC):
    """A scale mixture of normals: given its block's scale, each weight is Normal(0, scale)."""

    baseline_scale: Any = field(default=None, kw_only=True)

    has_spike: ClassVar[bool] = False  # whether edges can be exactly absent, which takes the Gibbs sampler
    _arrays: ClassVar[tuple[str, ...]] = ()  # the fields that are not single numbers

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            if name in self._arrays:
                continue
            self._set(**{name: _checks.positive_number(name, value, "Leave it as None for the default.")})
            if name.endswith("inclusion") and value is not None:
                _checks.fraction(name, value)

    @abstractmethod
    def block_scales(self, setting: Setting) -> tuple[Values, Values]:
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

    def sample_basis(self, setting: Setting) -> Values:
        """Which basis functions of a block are in use, if it is on; it broadcasts to (target, block, basis)."""
        return 1.0

    def sample_concentration(self, setting: Setting) -> Float[Array, "target block"] | None:
        """That of `slab`, or None if a block's weights are normal."""
        return None

    def sample_always_on(self, setting: Setting, centre: Values, spread: Values) -> tuple[Values, Values]:
        """`always_on` for all targets (target, column), with any hyperparameters of its own sampled by NumPyro."""
        return centre, spread

    def log_hyperpriors(self, setting: Setting, values: Named) -> Named:
        """The log prior of each of these draws of learned hyperparameters. A positive one's is that of its log."""
        return {}

    def log_weight_priors(self, setting: Setting, target: int, blocks: Float[np.ndarray, "draw block basis"]) -> Named:
        """Those parts (draw, block) of the weights' log prior that depend on nothing learned, in units of its scale."""
        return {}

    def _placed(self, problem: Problem) -> tuple[Setting, np.ndarray, Bool[np.ndarray, "target column"]]:
        """The setting, `always_on` for all targets, and the coefficients that are free."""
        columns, signed, targets = problem.columns, problem.link.signed, range(problem.events.n_nodes)
        with Workers().context():
            scales = [target_scales(problem, target) for target in targets]
        always_on = np.stack([self.always_on(columns, each, signed) for each in scales], axis=1)
        noise, own = np.array([[each.noise] for each in scales]), np.array([*map(columns.is_self, targets)])
        floor = problem.model.min_scale or 0.0
        setting = Setting(columns, scales[0].weight, noise, own, floor, signed, problem.link.multiplicative)
        return setting, always_on, np.array([each.free for each in scales])

    def _log_densities(
        self, problem: Problem, draws: Callable[[int], np.ndarray], values: Named
    ) -> tuple[Named, Named]:
        """The top level of the log prior, up to constants: by hyperparameter, and (draw, target) for the coefficients.

        Power-scaling wants no more: a lower level follows from those above it (Kallioinen et al., arXiv:2107.14054).
        """
        (setting, always_on, free), columns = self._placed(problem), problem.columns
        with NUMPYRO_LOCK, numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as learned:
            centre, spread = map(np.asarray, self.sample_always_on(setting, *always_on))
        parts = {"baseline": slice(columns.n_baseline - problem.model.baseline.stand_ins)}
        if columns.n_always_on > columns.n_baseline and not learned:
            parts["nuisance"] = slice(columns.n_baseline, columns.n_always_on)
        rows = []
        for target, own in enumerate(free):
            points, lead = draws(target).astype(float), slice(columns.n_always_on)
            normal = stats.norm.logpdf((points[:, lead] - centre[target]) / spread[target]) * own[lead]
            edges = self.log_weight_priors(setting, target, columns.blocks(points))
            row = {name: normal[:, part] for name, part in parts.items()}
            rows.append(row | {name: each[:, columns.blocks(own)[:, 0]] for name, each in edges.items()})
        by_target = {name: np.column_stack([row[name].sum(axis=1) for row in rows]) for name in rows[0]}
        return self.log_hyperpriors(setting, values), by_target

    def _draws(self, problem: Problem, count: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, dict]]:
        """Coefficients (target, column), with the values of the NumPyro sites that they were drawn under."""
        (setting, always_on, free), prior = self._placed(problem), self.resolved(problem.timeline)
        columns, signed, own = setting.columns, setting.signed, setting.is_self
        switches = columns.switches.n_blocks, columns.switches.n_basis

        @jax.jit
        def hyperparameters(seed: Index) -> tuple[Any, ...]:
            with NUMPYRO_LOCK, numpyro.handlers.seed(rng_seed=jax.random.key(seed)), numpyro.handlers.trace() as sites:
                return (
                    *prior.block_scales(setting),
                    prior.sample_basis(setting),
                    *prior.sample_always_on(setting, *always_on),
                    prior.sample_concentration(setting),
                    {name: site["value"] for name, site in sites.items() if name[0] != "_"},
                )

        for _ in range(count):
            scale, on, used, centre, spread, concentration, sites = jax.device_get(hyperparameters(rng.integers(2**31)))
            edges = np.repeat(np.broadcast_to(scale * on, own.shape), columns.n_basis, axis=1)
            edges = (edges.reshape(*own.shape, -1) * used).reshape(edges.shape)
            levels, normals = rng.normal(centre, spread), rng.normal(size=(len(own), *switches))
            if concentration is not None:
                each = np.repeat(concentration, switches[0] // columns.n_blocks, axis=1)
                normals = np.asarray(stretched(normals, rng.gamma(each * switches[1] / 2), each))
            coefficients = np.hstack([levels, edges * normals.reshape(edges.shape)]) * free
            yield coefficients if signed else np.abs(coefficients), sites


def given_or_learned(
    name: str, value: Any, centre: Values, spread: float, setting: Setting, floor: Values = 0.0
) -> Values:
    """A value as given, or a log-normal one for each target."""
    if value is not None:
        return value
    score = numpyro.sample(f"_{name}", dist.Normal().expand(setting.noise.shape).to_event(2))
    return numpyro.deterministic(name, floor + centre * jnp.exp(spread * score[:, 0]))[:, None]


def log_normal(values: Named, name: str, centre: Values, spread: float, floor: Values = 0.0) -> Named:
    """The log prior of a scale of `given_or_learned`, if it is among the values."""
    if name not in values:
        return {}
    return {name: stats.norm.logpdf(np.log(np.maximum(values[name] - floor, 1e-30)), np.log(centre), spread)}


def sample_each(name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Values:
    """Independent draws, as one site."""
    return numpyro.sample(name, distribution.expand(shape).to_event(len(shape)))


def sparsity(n_blocks: int) -> float:
    """The b of a Beta(1, b) prior on the inclusion under which a node expects about two parents."""
    return max(n_blocks / 2, 2.0)
