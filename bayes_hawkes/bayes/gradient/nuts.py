"""NUTS for the continuous priors: target by target, or all together if they share a sampled shape."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from bayes_hawkes._arrays import Array, Index, stack_alike
from bayes_hawkes.bayes.diagnostics import target_mixing
from bayes_hawkes.bayes.gradient.network import Form, Network, member, network_model, whole_network
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.bayes.runs import Sampled, Schedule, TargetDraws
from bayes_hawkes.execution.tracing import NUMPYRO_LOCK
from bayes_hawkes.execution.workers import Workers, stop_if_interrupted
from bayes_hawkes.likelihood.problem import Problem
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
    with workers.bar(schedule.chains * (schedule.warmup + schedule.draws), "Sampling", "draw") as bar:
        rngs = [schedule.generator(0, chain) for chain in range(schedule.chains)]
        chains = workers.run([partial(_chain, form, network, schedule, rng, bar.update) for rng in rngs])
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
    chains = [_chain(form, network, schedule, schedule.generator(index, chain)) for chain in range(schedule.chains)]
    run = collect(form, network, *_stacked(chains))
    return run.targets[0], dict(run.hyperparameters), run.quadrature_error


def _stacked(chains: list[tuple[Sites, Sites]]) -> tuple[Sites, Sites]:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)


def _chain(
    form: Form, network: Network, schedule: Schedule, rng: np.random.Generator, tick: Callable[[int], Any] = int
) -> tuple[Sites, Sites]:
    start, advance = _programs(form, schedule.warmup)
    network = jax.device_put(network)
    state, pieces, total = start(network, np.int32(rng.integers(2**31))), [], schedule.warmup + schedule.draws
    for done in range(0, total, _CHUNK):
        stop_if_interrupted()
        state, piece = advance(network, state)
        pieces.append(jax.device_get(piece))
        tick(min(_CHUNK, total - done))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[schedule.warmup : total], *pieces)


@functools.lru_cache(maxsize=16)
def _programs(form: Form, warmup: int) -> tuple[Callable, Callable]:
    """The jitted start and step of a chain. The data is an argument, so targets share them."""
    model = partial(network_model, form)

    def kernels(network: Network, key: Array) -> tuple[Any, Callable]:
        init, step = hmc(partial(potential_energy, model, (network,), {}), algo="NUTS")
        trace = handlers.trace(handlers.seed(model, key)).get_trace(network)
        latent = [name for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]]
        keys = jax.random.split(key, len(latent) + 1)
        point = {
            n: jax.random.uniform(k, trace[n]["value"].shape, minval=-1) for n, k in zip(latent, keys[1:], strict=True)
        }
        if form.signed:
            point["_coefficients"] *= 0.01  # under the ReLU, a random network could make an event impossible
        state = init(
            point, warmup, step_size=0.1, target_accept_prob=_TARGET_ACCEPTANCE, trajectory_length=None, rng_key=keys[0]
        )
        return state, step

    @jax.jit
    @jax.default_matmul_precision("highest")  # NumPyro's own products would be rough on an accelerator
    def start(network: Network, seed: Index) -> Any:
        with NUMPYRO_LOCK:
            return kernels(network, jax.random.PRNGKey(seed))[0]

    @jax.jit
    @jax.default_matmul_precision("highest")
    def advance(network: Network, state: Any) -> Any:
        def iterate(state: Any, _: None) -> tuple[Any, Any]:
            state = step(state)
            stats = {
                "diverging": state.diverging,
                "acceptance_rate": state.accept_prob,
                "n_steps": state.num_steps,
                "step_size": state.adapt_state.step_size,
                "energy": state.energy,
            }
            return state, (recorded(constrain_fn(model, (network,), {}, state.z, return_deterministic=True)), stats)

        with NUMPYRO_LOCK:
            step = kernels(network, state.rng_key)[1]  # NumPyro's step works only after its init has been traced
            return jax.lax.scan(iterate, state, length=_CHUNK)

    return start, advance
