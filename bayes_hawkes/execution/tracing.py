"""Living inside other people's traces: JAX's, which belong to one thread, and NumPyro's, which all threads share."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, default_device, in_float64

Value = TypeVar("Value")

_MOST = 1e9  # events that a block is expected to hold. A prior under the exp link can expect any number

# NumPyro has one stack of handlers for all threads. Hold this while a model is traced; compiled programs need none.
NUMPYRO_LOCK = threading.RLock()


def outside_traces(work: Callable[[], Value]) -> Value:
    """Do concrete work at the caller's precision and on its device, even if the caller is being traced."""
    precise, device = in_float64(), default_device()

    def run() -> Value:
        with jax.enable_x64(precise), jax.default_device(device):
            return work()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


class _Terms(dist.Distribution):
    """The log densities of one recording, and of no other value."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("terms", "counts")

    def __init__(self, terms: Array, counts: Array) -> None:
        self.terms, self.counts = terms, counts
        super().__init__(jnp.shape(terms))

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        return jnp.where(value == self.counts, self.terms, jnp.nan)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        raise TypeError("This site cannot draw new events. Give each draw's Params to simulate.")


def observed(name: str, terms: Float[Array, "block target"], counts: Int[Array, "block target"], means: Array) -> None:
    """NumPyro's `Predictive` masks every site and seeds the model. The counts are then drawn, about these `means`."""
    if numpyro.get_mask() is False:
        with warnings.catch_warnings():  # a model that is masked for another reason may have no seed
            warnings.simplefilter("ignore")
            key = numpyro.prng_key()
        counts = counts if key is None else jax.random.poisson(key, jnp.clip(means, 0.0, _MOST))
    blocks, targets = terms.shape
    with numpyro.plate(f"{name}_block", blocks, dim=-2), numpyro.plate(f"{name}_target", targets, dim=-1):
        numpyro.sample(name, _Terms(terms, counts), obs=counts)
