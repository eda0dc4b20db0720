"""The whole network as a NumPyro model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Point, Scalar, stack_alike
from bayes_hawkes.bayes.gradient.derived import DerivedSites
from bayes_hawkes.bayes.priors import Horseshoe
from bayes_hawkes.bayes.priors.base import Prior, Setting
from bayes_hawkes.bayes.priors.slab import Concentrated
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.features import Common
from bayes_hawkes.likelihood.losses import LikelihoodLoss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.preparation.true_times import with_true_times
from bayes_hawkes.shapes.search import Learned, learn_shapes

_CLEAR = 4.0  # standard errors
SHAPE_STEP = 0.03  # of a shape's logit within its range, per unit of the sampled variable


class Member(NamedTuple):
    """One target's data, with what a pilot fit says about the size of each step."""

    node: Int[Array, ""]
    likelihood: Any  # a design, or a blueprint if shapes are sampled
    rest: Point
    rest_log_likelihood: Float[Array, ""]
    free: Bool[Array, " column"]
    errors: Point  # standard errors given the other edges
    pilot: Float[Array, " always_on_column"]
    strong: Point  # the pilot fit, where it is clearly not zero
    root: Float[Array, "column column"]  # of the covariance of those coefficients, in their `errors`; else of ones
    centre: Float[Array, " always_on_column"]  # the prior's mean
    spread: Float[Array, " always_on_column"]  # the prior's scale
    is_self: Bool[Array, " block"]
    noise: Float[Array, " 1"]
    unit: Scalar
    min_scale: Scalar
    quadrature_error: Float[Array, ""]


class Range(NamedTuple):
    """A sampled shape, uniform between bounds on the log scale if it is positive."""

    lower: Array
    upper: Array
    start: Array  # the logit of the pilot's place between them


class Network(NamedTuple):
    """The arrays of a model. Targets with arrays of one size are stacked in a group."""

    groups: tuple[Member, ...]
    ranges: dict[str, Range]
    common: Common | None  # if shapes are sampled


class Form(NamedTuple):
    """The rest of a model, which is static under jit."""

    columns: Columns
    signed: bool
    multiplicative: bool
    prior: Prior
    logged: tuple[str, ...]  # the shapes on a log scale


class _SoftHalfNormal(dist.HalfNormal):
    """Unconstrained by softplus, so that a weight far from zero has an undistorted posterior."""

    support = dist.constraints.softplus_positive


def numpyro_model(events: Events, model: Hawkes | None = None, *, prior: Prior | None = None) -> Callable[[], Any]:
    """A plain NumPyro model for your own `MCMC`, `SVI` or larger model, at JAX's current precision.

    It records `weight` (target, source), `baseline`, any shapes such as `decay` that the model leaves
    as None, and `coefficients` (target, column). The factor `events` is the log-likelihood. The prior is on rescaled
    sites, which begin with an underscore, and the others are computed from those. So `condition` is refused on them.
    A value from `substitute` or `Predictive` takes the computed one's place in the likelihood and in the result, or is
    refused. For priors of your own, use `Likelihood`. For a MAP fit use that or `fit`: the joint mode of a prior with
    learned scales can be the empty network.

    Args:
        events: The observed events.
        model: By default the linear model with an exponential kernel whose decay is sampled.
        prior: The horseshoe by default. `SpikeSlab` adds the discrete site `included`, which needs a
            kernel such as `DiscreteHMCGibbs`.

    Returns:
        A function of no arguments, which returns the sampled `Params`.

    Example:
        >>> import jax, numpyro
        >>> mcmc = numpyro.infer.MCMC(
        ...     numpyro.infer.NUTS(bh.numpyro_model(events, model)), num_warmup=50, num_samples=50, progress_bar=False
        ... )
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["weight"].shape
        (50, 2, 2)
    """
    prior = Horseshoe() if prior is None else prior
    _checks.instance("prior", prior, Prior, "priors.Horseshoe()")
    problem, workers = Problem(events, model), Workers.choose(None, None, False)
    prior = prior.resolved(problem.timeline)
    if events.resolution is not None:
        problem = Problem(with_true_times(events, problem.model, workers)[0], model)
    form, network = whole_network(learn_shapes(problem, workers, sparse=True), prior, workers, sample_shapes=True)

    columns = form.columns
    has_one_weight = columns.n_channels * columns.n_basis == 1  # otherwise `weight` is a sum, and fixes no term

    def hawkes() -> Any:
        arrays, sites = jax.tree.map(jnp.asarray, network), DerivedSites()
        with sites:
            coefficients, shapes = _sample(form, arrays)
            parts = columns.split(coefficients)
            parts["baseline"] = numpyro.deterministic("baseline", parts["baseline"])
            weight = numpyro.deterministic("weight", columns.by_edge(coefficients).sum(axis=(2, 3)))
        sites.require_effect(["coefficients", "baseline", *shapes, *["weight"] * has_one_weight])
        params = Params(**parts | {"weights": weight} if has_one_weight else parts)
        coefficients = columns.pack(params)
        possible = (form.signed or (coefficients >= 0).all()) & ((coefficients == 0) | by_target(arrays).free).all()
        numpyro.factor("events", jnp.where(possible, _log_likelihood(arrays, shapes, coefficients), -jnp.inf))
        return params

    return hawkes


def network_model(form: Form, network: Network) -> None:
    """Sample the coefficients (target, column) and the shapes, and add their log-likelihood."""
    coefficients, shapes = _sample(form, network)
    numpyro.factor("events", _log_likelihood(network, shapes, coefficients))


def by_target(network: Network) -> Any:
    """All that is small of every member, stacked in the order of the targets."""
    order = jnp.argsort(jnp.concatenate([group.node for group in network.groups]))
    stripped = [group._replace(likelihood=None) for group in network.groups]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *stripped)


def _sample(form: Form, network: Network) -> tuple[Array, dict[str, Any]]:
    columns, signed, every = form.columns, form.signed, by_target(network)
    lead, floor = columns.n_always_on, every.min_scale[0]
    setting = Setting(columns, every.unit[0], every.noise, every.is_self, floor, signed, form.multiplicative)
    scales, on = form.prior.block_scales(setting)
    centre, spread = form.prior.sample_always_on(setting, every.centre, every.spread)
    scales, on = (
        jnp.repeat(jnp.broadcast_to(part, every.is_self.shape), columns.n_basis, axis=1) for part in (scales, on)
    )

    on = (on.reshape(*every.is_self.shape, -1) * form.prior.sample_basis(setting)).reshape(on.shape)

    # Each coefficient is sampled in units of its posterior spread given its prior scale. That is the
    # centred form where the data decide and the non-centred form where the prior does: a partial
    # non-centring (Papaspiliopoulos, Roberts and Sköld 2007).
    spread = jnp.concatenate([spread, scales], axis=1)
    width = jnp.where(every.free, jnp.hypot(1.0, spread / every.errors), 1.0)
    step, edges = spread / width, ((0, 0), (0, columns.size - lead))
    if signed:
        origin = jnp.pad(every.pilot, edges)
        scores = dist.Normal((jnp.pad(centre, edges) - origin) / step, width)
    else:
        origin, scores = jnp.zeros(()), _SoftHalfNormal(width)
    law = scores.to_event(2)
    if (concentration := form.prior.sample_concentration(setting)) is not None:
        switches = columns.switches
        law = Concentrated(
            scores, jnp.repeat(concentration, switches.n_blocks // columns.n_blocks, 1), switches.n_basis
        )
    coefficients = origin + step * numpyro.sample("_coefficients", law)
    coefficients = jnp.where(every.free, coefficients * jnp.pad(on, ((0, 0), (lead, 0)), constant_values=1), 0.0)
    shapes = {label: _sample_shape(label, bounds, label in form.logged) for label, bounds in network.ranges.items()}
    return numpyro.deterministic("coefficients", coefficients), shapes


def _sample_shape(label: str, bounds: Range, logged: bool) -> Any:
    # The sigmoid of a logistic variable is uniform. The shift puts the sampler's origin at the pilot.
    scores = dist.Logistic(-bounds.start / SHAPE_STEP, 1 / SHAPE_STEP).to_event(bounds.start.ndim)
    return numpyro.deterministic(label, shape_at(bounds, numpyro.sample(f"_{label}", scores), logged))


def shape_at(bounds: Range, score: Any, logged: bool) -> Array:
    value = bounds.lower + (bounds.upper - bounds.lower) * jax.nn.sigmoid(bounds.start + SHAPE_STEP * score)
    return jnp.exp(value) if logged else value


def at_shapes(network: Network, shapes: dict[str, Array]) -> Network:
    """With each target's design in the place of its blueprint, if it has one."""
    if (common := network.common) is None:
        return network

    def built(member: Member) -> Member:
        return member._replace(likelihood=member.likelihood.at(common, shapes, member.node).design)

    return network._replace(groups=tuple(map(jax.vmap(built), network.groups)), common=None)


@jax.jit
def _log_likelihood(
    network: Network, shapes: dict[str, Array], coefficients: Float[Array, "target column"]
) -> jax.Array:
    def gain(member: Member, point: Point) -> Array:
        return -LikelihoodLoss(member.likelihood, member.rest).value(point)

    network = at_shapes(network, shapes)
    # Each target's row, in the order of the groups. A network of one target has only its own.
    places = jnp.argsort(jnp.argsort(jnp.concatenate([group.node for group in network.groups])))
    pieces = jnp.split(coefficients[places], np.cumsum([len(group.node) for group in network.groups])[:-1])
    gains = sum(jax.vmap(gain)(group, points).sum() for group, points in zip(network.groups, pieces, strict=True))
    return jnp.asarray(gains) + sum(group.rest_log_likelihood.sum() for group in network.groups)


def member(problem: Problem, index: int, prior: Prior, sample_shapes: bool = False) -> Member:
    target, level, pilot, error = settle(problem, index)
    columns, scales, design = problem.columns, target.scales, problem.design(index, level)
    errors = (np.diag(pilot.hessian) + target.scales.ridge) ** -0.5
    lead = columns.n_always_on
    centre, spread = prior.always_on(columns, scales, problem.link.signed)
    clear = (np.abs(pilot.coefficients) > _CLEAR * errors) | (np.arange(columns.size) < lead * problem.link.signed)
    correlations = (pilot.hessian + np.diag(scales.ridge)) * np.outer(*[errors * clear] * 2)
    precision = correlations + np.diag(np.where(clear, 1e-3, 1.0))
    return Member(
        node=np.array(index, np.int32),
        likelihood=problem.blueprint(index, scales.rest, level) if sample_shapes else design,
        rest=scales.rest,
        rest_log_likelihood=np.asarray(design_log_likelihood(design, scales.rest)),
        free=scales.free,
        errors=errors,
        pilot=target.restricted(np.False_).pilot().coefficients[:lead] if problem.link.signed else scales.rest[:lead],
        strong=pilot.coefficients * clear,
        root=np.linalg.inv(np.linalg.cholesky(precision)).T,
        centre=centre,
        spread=spread,
        is_self=columns.is_self(index),
        noise=np.array([scales.noise]),
        unit=np.float64(scales.weight),
        min_scale=np.float64(problem.model.min_scale or 0.0),
        quadrature_error=np.array(error),
    )


def whole_network(learned: Learned, prior: Prior, workers: Workers, *, sample_shapes: bool) -> tuple[Form, Network]:
    problem = learned.problem
    unknowns = {label: each for label, each in learned.unknowns.items() if each.smooth and sample_shapes}
    ranges = {}
    for label, unknown in unknowns.items():
        lower, upper, start = (
            (np.log if unknown.positive else np.asarray)(v) for v in (*unknown[:2], learned.shapes[label])
        )
        ranges[label] = Range(lower, upper, np.asarray(logit(np.clip((start - lower) / (upper - lower), 0.01, 0.99))))
    members = workers.map(partial(member, prior=prior, sample_shapes=bool(ranges)), problem)
    with workers.context():
        common = jax.device_get(problem.common()) if ranges else None
    logged = tuple(label for label, unknown in unknowns.items() if unknown.positive)
    form = Form(problem.columns, problem.link.signed, problem.link.multiplicative, prior, logged)
    return form, Network(stack_alike(members), ranges, common)
