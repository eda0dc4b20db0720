"""A quick mean-field approximation, by stochastic variational inference."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import SVI, Trace_ELBO, init_to_feasible
from numpyro.infer.autoguide import AutoNormal
from numpyro.optim import Adam

from bayes_hawkes.bayes.gradient.network import Network, network_model, whole_network
from bayes_hawkes.bayes.gradient.nuts import collect, recorded
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.execution.tracing import NUMPYRO_LOCK
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.shapes.search import Learned

_CHUNK = 100
_CHUNKS = 30


def run_svi(learned: Learned, prior: Prior, schedule: Schedule, workers: Workers, *, sample_shapes: bool) -> Sampled:
    form, network = whole_network(learned, prior, workers, sample_shapes=sample_shapes)
    model = partial(network_model, form)
    guide = AutoNormal(model, init_loc_fn=init_to_feasible, init_scale=0.05)
    svi = SVI(model, guide, Adam(lambda step: 0.2 * 0.02 ** (step / (_CHUNK * _CHUNKS))), Trace_ELBO())

    @jax.jit
    def advance(network: Network, state: Any) -> Any:
        # A stable update skips the draws that make an event impossible under the ReLU.
        with NUMPYRO_LOCK:
            return jax.lax.scan(lambda state, _: svi.stable_update(state, network), state, length=_CHUNK)

    @jax.jit
    def draw(network: Network, params: Any, key: Any) -> dict[str, Any]:
        with NUMPYRO_LOCK:
            shape = (schedule.chains, schedule.draws)
            return recorded(guide.sample_posterior(key, params, network, sample_shape=shape))

    with workers.context(), workers.bar(_CHUNKS * _CHUNK, "Optimizing", "step") as bar:
        data = jax.tree.map(jnp.asarray, network)
        fit_key, draw_key = jax.random.split(jax.random.key(schedule.generator(0).integers(2**31)))
        with NUMPYRO_LOCK:
            state, losses = svi.init(fit_key, data), []
        for _ in range(_CHUNKS):
            state, piece = advance(data, state)
            losses.append(np.asarray(piece))
            bar.update(_CHUNK)
        sites = jax.device_get(draw(data, svi.get_params(state), draw_key))
    earlier, later = np.reshape(losses[-6:], (2, -1))
    usable = np.isfinite(later).mean() > 0.5 and np.isfinite(earlier).any()
    flat = usable and np.nanmean(earlier) - np.nanmean(later) < 1 + 4 * np.nanstd(later) * np.sqrt(2 / later.size)
    failure = "The variational approximation did not settle. Use sampler='nuts', or the default spike-and-slab prior."
    return collect(form, network, sites, {})._replace(failures=() if flat else (failure,))
