"""Spike trains as a probe would record them, from a simulator that shares no code or kernel with the package."""

import jax
import jax.numpy as jnp
import numpy as np

import bayes_hawkes as bh

STEP, RATE = 0.001, 5.0  # seconds, and spikes a second
SYNAPSE, RECOVERY, DRIVE = 0.0015, 0.004, 0.1  # time constants, in seconds
SATURATION = 2.0  # of the log rate, without which a burst can run away
BLOCK = 10_000  # steps that are simulated at once


def probe(n_neurons: int = 300, seconds: int = 1800, seed: int = 0, inputs: int = 10) -> tuple[bh.Events, np.ndarray]:
    """Refractory neurons under one slow drive, and each synapse's peak effect on the log rate (target, source).

    A fifth of the neurons inhibit. Each has its own latency of 1 to 4 ms, and `inputs` synapses onto it.
    """
    rng, neurons = np.random.default_rng(seed), np.arange(n_neurons)
    parents = np.array([rng.choice(np.delete(neurons, target), inputs, replace=False) for target in neurons])
    peaks = rng.uniform(0.5, 1.1, parents.shape) * np.where(parents % 5 == 0, -2, 1)
    latencies, loadings = rng.integers(0, 4, n_neurons), rng.uniform(0.15, 0.45, n_neurons)

    @jax.jit
    def advance(state: tuple, levels: jax.Array, uniforms: jax.Array, normals: jax.Array) -> tuple:
        def step(state: tuple, noise: tuple) -> tuple:
            recent, rising, potential, refractory, drive = state
            rising = rising * np.exp(-STEP / SYNAPSE) + recent[latencies, neurons]
            potential = potential * np.exp(-STEP / SYNAPSE) + rising * np.e * STEP / SYNAPSE / 1.5
            drive = drive * (1 - STEP / DRIVE) + np.sqrt(2 * STEP / DRIVE) * noise[1]
            synaptic = jnp.minimum((peaks * potential[parents]).sum(axis=1), SATURATION)
            spikes = noise[0] < STEP * jnp.exp(levels + synaptic + loadings * drive - 6 * refractory)
            refractory = jnp.where(spikes, 1.0, refractory * np.exp(-STEP / RECOVERY))
            return (jnp.vstack([spikes, recent[:-1]]), rising, potential, refractory, drive), spikes

        return jax.lax.scan(step, state, (uniforms, normals))

    state = (jnp.zeros((4, n_neurons)), *jnp.zeros((3, n_neurons)), jnp.zeros(()))
    levels, times, nodes = np.full(n_neurons, np.log(RATE / 2)), [], []
    for block in range(-10, round(seconds / STEP / BLOCK)):
        state, spikes = advance(state, levels, rng.random((BLOCK, n_neurons), np.float32), rng.normal(size=BLOCK))
        steps, fired = np.nonzero(np.asarray(spikes))
        if block < 0:  # these bring every neuron near the rate
            levels += 0.4 * np.log(RATE * BLOCK * STEP / (np.bincount(fired, minlength=n_neurons) + 0.5))
        else:
            times.append((block * BLOCK + steps + rng.random(steps.size)) * STEP)
            nodes.append(fired)
    truth = np.zeros((n_neurons, n_neurons))
    np.put_along_axis(truth, parents, peaks, axis=1)
    return bh.Events(np.concatenate(times), np.concatenate(nodes), start=0, end=seconds), truth
