"""NUTS for the continuous priors: target by target, or all together if shapes are sampled.

A gradient in a shape costs about a hundred times one in the weights. So shapes that all targets share are moved apart,
by Metropolis steps in which the weights follow them, and NUTS reads features that are fixed meanwhile.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from bayes_hawkes._arrays import Array, Index, stack_alike
from bayes_hawkes.bayes.gradient.network import Form, Network, at_shapes, member, network_model, shape_at, whole_network
from bayes_hawkes.bayes.gradient.whitening import Whitening
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.bayes.runs import Sampled, Schedule, TargetDraws
from bayes_hawkes.execution.tracing import NUMPYRO_LOCK
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.diagnostics import target_mixing
from bayes_hawkes.shapes.search import Learned

Sites = dict[str, np.ndarray]

_CHUNK = 10  # draws per compiled call, between which a run can be interrupted
_TARGET_ACCEPTANCE = 0.9


def run_nuts(learned: Learned, prior: Prior, schedule: Schedule, workers: Workers, *, sample_shapes: bool) -> Sampled:
    problem = learned.problem
    if not (sample_shapes and any(unknown.smooth for unknown in learned.unknowns.values())):
        task = partial(_one_target, prior=prior, schedule=schedule)
        targets, sites, errors = zip(*workers.map(task, problem, label="Sampling"), strict=True)
        return Sampled(
            list(targets), prior, max(errors), {k: np.concatenate([s[k] for s in sites], axis=2) for k in sites[0]}
        )
    form, network = whole_network(learned, prior, workers, sample_shapes=True)
    with workers.context():
        data = network, Whitening.of(form, network, learned, workers)
    with workers.bar(schedule.chains * (schedule.warmup + schedule.draws), "Sampling", "draw") as bar:
        rngs = [schedule.generator(0, chain) for chain in range(schedule.chains)]
        chains = workers.run([partial(_chain, form, data, schedule, rng, bar.update) for rng in rngs])
    return collect(form, network, *_stacked(chains))


def collect(form: Form, network: Network, sites: Sites, stats: Sites) -> Sampled:
    """A run from the recorded sites (chain, draw, ...) of a network."""
    sites = dict(sites)
    per_target = np.moveaxis(sites.pop("coefficients"), 2, 0)
    targets = [TargetDraws.of(draws, stats, target_mixing(form.columns, draws)) for draws in per_target]
    shapes = {label: sites.pop(label) for label in network.ranges}
    error = max(float(group.quadrature_error.max()) for group in network.groups)
    return Sampled(targets, form.prior, error, sites, shapes)


def recorded(sites: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in sites.items() if not name.startswith("_")}


def _one_target(problem: Problem, index: int, prior: Prior, schedule: Schedule) -> tuple[TargetDraws, Sites, float]:
    form = Form(problem.columns, problem.link.signed, problem.link.multiplicative, prior, ())
    network = Network(stack_alike([member(problem, index, prior)]), {}, None)
    data = network, Whitening.of(form, network)
    chains = [_chain(form, data, schedule, schedule.generator(index, chain)) for chain in range(schedule.chains)]
    run = collect(form, network, *_stacked(chains))
    return run.targets[0], dict(run.hyperparameters), run.quadrature_error


def _stacked(chains: list[tuple[Sites, Sites]]) -> tuple[Sites, Sites]:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)


def _chain(
    form: Form,
    data: tuple[Network, Whitening],
    schedule: Schedule,
    rng: np.random.Generator,
    tick: Callable[[int], Any] = int,
) -> tuple[Sites, Sites]:
    start, advance = _programs(form, schedule.warmup)
    data = jax.device_put(data)
    state, pieces, total = start(*data, np.int32(rng.integers(2**31))), [], schedule.warmup + schedule.draws
    for done in range(0, total, _CHUNK):
        stop_if_interrupted()
        state, piece = advance(*data, state)
        pieces.append(jax.device_get(piece))
        tick(min(_CHUNK, total - done))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[schedule.warmup : total], *pieces)


@functools.lru_cache(maxsize=16)
def _programs(form: Form, warmup: int) -> tuple[Callable, Callable]:
    """The jitted start and step of a chain. The data is an argument, so targets share them."""
    model = partial(network_model, form)

    def built(network: Network, white: Whitening, shapes: Array) -> Network:
        scores = white.scores(network, shapes).items()
        values = {label: shape_at(network.ranges[label], each, label in form.logged) for label, each in scores}
        return at_shapes(network, values) if values else network

    def potential(network: Network, white: Whitening, shapes: Array, position: Any) -> Array:
        sites, log_jacobian = white.sites(form, network, position, shapes)
        return potential_energy(model, (network,), {}, sites) - log_jacobian

    def kernels(network: Network, white: Whitening, key: Array) -> tuple[Any, Callable]:
        init, step = hmc(potential_fn_gen=lambda *given: partial(potential, *given), algo="NUTS")
        shapes = jnp.zeros(len(white.shape_root))
        fixed, moved_apart = built(network, white, shapes), [f"_{label}" for label in white.scores(network, shapes)]
        trace = handlers.trace(handlers.seed(model, key)).get_trace(fixed)
        latent = [
            k for k, x in trace.items() if x["type"] == "sample" and not x["is_observed"] and k not in moved_apart
        ]
        keys = jax.random.split(key, len(latent) + 1)
        point = {
            n: jax.random.uniform(k, trace[n]["value"].shape, minval=-1) for n, k in zip(latent, keys[1:], strict=True)
        }
        if form.signed:
            point["_coefficients"] *= 0.01  # under the ReLU, a random network could make an event impossible
        settings = {"step_size": 0.1, "target_accept_prob": _TARGET_ACCEPTANCE, "trajectory_length": None}
        state = init(point, warmup, **settings, model_args=(fixed, white, shapes), rng_key=keys[0])
        return (state, shapes), step

    def move_shapes(network: Network, white: Whitening, state: Any, shapes: Array, fixed: Network) -> tuple:
        def once(now: tuple, key: Array) -> tuple[tuple, None]:
            normals, (scale, level) = (
                jax.random.normal(key, shapes.shape),
                jax.random.uniform(jax.random.fold_in(key, 1), (2,)),
            )
            tried = now[1] + normals * 2.4 / shapes.size**0.5 * 3 ** (2 * scale - 1)
            other = built(network, white, tried)
            energy = potential(other, white, tried, state.z)
            return jax.tree.map(partial(jnp.where, jnp.log(level) < now[0] - energy), (energy, tried, other), now), None

        key, *keys = jax.random.split(state.rng_key, 2 + shapes.size)
        _, shapes, fixed = jax.lax.scan(once, (state.potential_energy, shapes, fixed), jnp.stack(keys))[0]
        energy, gradient = jax.value_and_grad(partial(potential, fixed, white, shapes))(state.z)
        return state._replace(potential_energy=energy, z_grad=gradient, rng_key=key), shapes, fixed

    @jax.jit
    @jax.default_matmul_precision("highest")  # NumPyro's own products would be rough on an accelerator
    def start(network: Network, white: Whitening, seed: Index) -> Any:
        with NUMPYRO_LOCK:
            return kernels(network, white, jax.random.PRNGKey(seed))[0]

    @jax.jit
    @jax.default_matmul_precision("highest")
    def advance(network: Network, white: Whitening, now: tuple[Any, Array]) -> Any:
        def iterate(now: tuple, _: None) -> tuple[Any, Any]:
            state, shapes, fixed = move_shapes(network, white, *now) if now[1].size else now
            state = step(state, model_args=(fixed, white, shapes))
            stats = {
                "diverging": state.diverging,
                "acceptance_rate": state.accept_prob,
                "n_steps": state.num_steps,
                "step_size": state.adapt_state.step_size,
                "energy": state.energy,
            }
            sites = white.sites(form, fixed, state.z, shapes)[0]
            return (state, shapes, fixed), (
                recorded(constrain_fn(model, (fixed,), {}, sites, return_deterministic=True)),
                stats,
            )

        with NUMPYRO_LOCK:
            step = kernels(network, white, now[0].rng_key)[1]  # NumPyro's step works only after its init is traced
            last, draws = jax.lax.scan(iterate, (*now, built(network, white, now[1])), length=_CHUNK)
        return last[:2], draws

    return start, advance
