"""The compiled program: one iteration of all chains of several targets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, dot
from bayes_hawkes.bayes.gibbs.density import Density, State, Walk, take
from bayes_hawkes.bayes.gibbs.hamiltonian import hamiltonian_move
from bayes_hawkes.bayes.gibbs.jumps import Parts, jump
from bayes_hawkes.bayes.gibbs.patterns import pattern_jump
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

JUMPS_A_PATTERN = 8


class Inputs(NamedTuple):
    """Of one chain. The host draws the random numbers, which is quicker to compile and the same on every device."""

    prior: SwitchPrior
    given: Any  # the chain's shares of the knots
    for_leaps: Float[Array, " 2+always_on+slot·basis"]  # the step, a uniform number, and the momentum
    for_jumps: Float[Array, "jump 5+2·basis"]
    for_patterns: Float[Array, "jump 2+pattern+basis"] | None


class Outcome(NamedTuple):
    always_on: Float[Array, "... always_on"]  # in the model's own coordinates
    switches: Int[Array, "... slot"]
    weights: Float[Array, "... slot basis"]
    stats: Float[Array, "... 3"]  # the summary's log-likelihood, whether the leaps were accepted, and the jumps' share
    further: Float[Array, "... k"]  # what a point has after its coefficients. Only `sample_across` has any

    def sparse(self, size: int) -> scipy.sparse.csr_array:
        """The coefficients (..., column), with the leading axes as one."""
        places, values = self._entries(size)
        starts = np.append(0, np.cumsum(np.count_nonzero(values, axis=1))).astype(np.int32)
        entries = values[values != 0], places[values != 0], starts
        return scipy.sparse.csr_array(entries, (len(values), size)).sorted_indices()

    def dense(self, size: int) -> np.ndarray:
        places, values = self._entries(size)
        points = np.zeros((len(values), size + self.weights.shape[-1]))  # the blank switch lies past the end
        points[np.arange(len(values))[:, None], places] = values
        return points[:, :size].reshape(*self.stats.shape[:-1], size)

    def _entries(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        lead, (slots, size) = self.always_on.shape[-1], self.weights.shape[-2:]
        values = np.hstack([self.always_on.reshape(-1, lead), self.weights.reshape(-1, slots * size)])
        places = np.tile(np.arange(values.shape[1], dtype=np.int32), (len(values), 1))
        places[:, lead:] = (lead + size * self.switches[..., None] + np.arange(size)).reshape(len(values), -1)
        further = self.further.reshape(len(values), -1)
        ends = np.broadcast_to(np.arange(width - further.shape[1], width, dtype=np.int32), further.shape)
        return np.hstack([places, ends]), np.hstack([values, further])


def iterate(
    columns: Columns,
    link: Link,
    counts: Int[Array, " 2"],
    tables: tuple[Summary, Proposals],
    states: State,
    inputs: Inputs,
) -> tuple[State, Outcome]:
    """The arrays are led by the target and the chain."""

    def one(tables: tuple[Summary, Proposals], state: State, inputs: Inputs) -> tuple[State, Outcome]:
        density = Density(link, tables[0].at_shape(inputs.given, switches_too=False), inputs.prior, inputs.given)
        return moves(columns, counts, density, tables[1], state, inputs)[:2]

    return jax.vmap(jax.vmap(one, (None, 0, 0)))(tables, states, inputs)


def moves(
    columns: Columns, counts: Int[Array, " 2"], density: Density, proposals: Proposals, state: State, inputs: Inputs
) -> tuple[State, Outcome, Float[Array, " row"]]:
    """One chain's Hamiltonian move of `counts[0]` leaps, and then `counts[1]` jumps. Also gives its predictor."""
    state, predictor, leapt = hamiltonian_move(density, proposals, state, counts[0], inputs.for_leaps)
    members, parts = proposals.members, None
    if not density.link.signed:
        levels = dot(members, state.always_on * proposals.levels)
        parts = Parts(density.scaling_parts(members * state.always_on), (members * inputs.prior.free).sum(1), levels)

    def single(count: Index, carried: tuple[Walk, Array]) -> tuple[Walk, Array]:
        noise = take(inputs.for_jumps, count)
        walk, accepted = jump(density, proposals, columns.switches_per_edge, parts, carried[0], noise)
        return walk, carried[1] + accepted

    walk = Walk(state.switches, state.weights, predictor, density.of_rows(predictor), jnp.ones(len(members)))
    walk, made = jax.lax.fori_loop(0, counts[1], single, (walk, 0))
    if (patterns := proposals.patterns) is not None:

        def in_patterns(count: Index, walk: Walk) -> Walk:
            return pattern_jump(density, patterns, walk, take(inputs.for_patterns, count))

        walk = jax.lax.fori_loop(0, counts[1] // JUMPS_A_PATTERN, in_patterns, walk)
    state = State(state.always_on * take(walk.scales, members.argmax(axis=0)), walk.switches, walk.weights)
    fit = density.log_likelihood(walk.predictor) + density.of_residual(walk.switches, walk.weights)
    always_on = walk.predictor[density.summary.of_prior] if density.link.signed else state.always_on
    stats = jnp.stack([fit, leapt, made / counts[1]])
    return state, Outcome(always_on, *state[1:], stats, jnp.zeros(0)), walk.predictor
