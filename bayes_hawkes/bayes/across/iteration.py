"""The compiled program for many recordings: the usual moves on the kernels, and then visits to some edges' paths."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, dot
from bayes_hawkes.bayes.across.joint import PARTS, JointDensity, at_paths
from bayes_hawkes.bayes.across.paths import Path, PathPrior, new_sizes, redrawn
from bayes_hawkes.bayes.gibbs.density import Density, State, take
from bayes_hawkes.bayes.gibbs.iteration import Inputs, Outcome, moves
from bayes_hawkes.bayes.gibbs.jumps import Parts
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

JUMPS_A_VISIT = 8
_SHIFTS = 9  # among which a kernel's scale is drawn


class Uniforms(NamedTuple):
    for_spares: Float[Array, "block 3 recording+1"]
    for_order: Float[Array, " block"]
    for_visits: Float[Array, "visit 3 recording+1"]


class Visited(NamedTuple):
    """What a visit changes."""

    paths: Float[Array, "block recording"]
    weights: Float[Array, "slot basis"]
    predictor: Float[Array, " row"]
    scales: Float[Array, " part"]  # of the always-on parts


class Stretches(NamedTuple):
    """What the log posterior and the always-on weights would be, if all sizes were raised to each of some powers."""

    heights: Float[Array, "... power"]  # without the prior of the sizes
    always_on: Float[Array, "... power always_on"]


def iterate_jointly(
    columns: Columns,
    link: Link,
    counts: Int[Array, " 2"],
    tables: tuple[Summary, Proposals],
    states: State,
    paths: Float[Array, "target chain block·recording"],
    inputs: Inputs,
    uniforms: Uniforms,
) -> tuple[State, Outcome, Stretches]:
    """As `gibbs.iteration.iterate`. What is `given` is each edge's `PathPrior`, and the powers for `Stretches`.

    An outcome's stats go on with each recording's log-likelihood, and its `further` values are the paths.
    """
    per_edge, n_blocks = columns.switches_per_edge, columns.n_blocks

    def one(tables: tuple, state: State, paths: Array, inputs: Inputs, uniforms: Uniforms) -> tuple:
        (each, proposals), (priors, powers), paths = tables, inputs.given, paths.reshape(n_blocks, -1)
        interest = proposals.births[:-1].reshape(n_blocks, per_edge, paths.shape[1], -1).sum(axis=(1, 3)) + 1e-20
        interest /= interest.sum(axis=1, keepdims=True)
        spares = jax.vmap(PathPrior.spare)(priors, interest, uniforms.for_spares)
        paths = jnp.where(paths.any(axis=1, keepdims=True), paths, spares)
        excess = jax.vmap(PathPrior.log_excess)(priors, paths, interest).repeat(per_edge)
        prior = inputs.prior._replace(
            switches=jnp.asarray(inputs.prior.switches).at[2 + (per_edge > 1), :-1].add(excess)
        )
        sizes = jnp.pad(paths.repeat(per_edge, axis=0), ((0, 1), (0, 0)), constant_values=1.0)
        density = JointDensity.of(link, each, prior, sizes)
        state, outcome, predictor = moves(columns, counts, density, at_paths(proposals, sizes), state, inputs)

        members, edges = proposals.members, state.switches // per_edge
        levels = dot(members, state.always_on * proposals.levels)
        parts = Parts(density.scaling_parts(members * state.always_on), (members * prior.free).sum(axis=1), levels)
        residuals = take(each.residual[:, 0], (slice(None), state.switches))
        visit = partial(_visit, density, parts, take(proposals.giving_way, state.switches), residuals, state.switches)
        on = (edges == jnp.arange(n_blocks)[:, None]).any(axis=1, keepdims=True)
        order = jnp.argsort(uniforms.for_order - on[:, 0])  # the edges that are on come first

        def visit_one(count: Index, now: Visited) -> Visited:
            edge, noise = take(order, count), take(uniforms.for_visits, count)
            return visit(PathPrior._make(take(own, edge) for own in priors), edge, edges == edge, now, noise)

        now = Visited(paths, state.weights, predictor, jnp.ones(len(members)))
        now = jax.lax.fori_loop(0, jnp.minimum(counts[1] // JUMPS_A_VISIT + 1, on.sum()), visit_one, now)
        state = State(state.always_on * take(now.scales, members.argmax(axis=0)), state.switches, now.weights)
        own, effects = take(now.paths, edges.clip(max=n_blocks - 1)), density.unscaled(state.switches)
        effects = (now.weights[..., None, None] * effects).sum(axis=1)
        squares = (residuals * now.weights[..., None] * now.weights[:, None]).sum(axis=(2, 3)).T / 2

        def stretched(power: Array) -> Stretches:
            sizes = jnp.sign(own) * jnp.abs(own) ** power
            predictor = now.predictor + ((sizes - own)[..., None] * effects).sum(axis=0).ravel()
            always_on = predictor[density.summary.of_prior] if link.signed else state.always_on
            return Stretches(density.of_rows(predictor) - (squares * sizes**2).sum(), always_on)

        fits = density.by_recording(Density.log_likelihood, now.predictor) - (squares * own**2).sum(axis=0)
        stats = jnp.concatenate([fits.sum(keepdims=True), outcome.stats[1:], fits])
        always_on = now.predictor[density.summary.of_prior] if link.signed else state.always_on
        return state, Outcome(always_on, *state[1:], stats, (now.paths * on).ravel()), jax.vmap(stretched)(powers)

    return jax.vmap(jax.vmap(one, (None, 0, 0, 0, 0)))(tables, states, paths, inputs, uniforms)


def _visit(
    density: JointDensity,
    parts: Parts,
    giving_way: Float[Array, "slot basis recording part"],
    residuals: Float[Array, "recording slot basis basis"],
    switches: Int[Array, " slot"],
    prior: PathPrior,
    edge: Index,
    mine: Array,
    now: Visited,
    noise: Float[Array, "3 recording+1"],
) -> Visited:
    """A new path for one edge, whose slots are `mine`. As in a jump, the always-on parts give way."""
    old, kernel, signed = take(now.paths, edge), now.weights * mine[:, None], density.link.signed
    effect = jnp.tensordot(kernel, density.unscaled(switches), precision="highest")
    falls = (kernel[..., None, None] * giving_way).sum(axis=(0, 1))
    squares = (residuals * kernel[..., None] * kernel[:, None]).sum(axis=(1, 2, 3))

    def moved(path: Path) -> tuple[Array, Array, Array | float]:
        predictor = now.predictor + ((path - old)[:, None] * effect).ravel()
        if signed:
            return predictor, now.scales, 0.0
        own = (each.reshape(-1, PARTS) for each in (*parts[1:], now.scales))
        give_way = jax.vmap(lambda sizes, levels, *given: Parts(parts.effect, sizes, levels).giving_way(*given))
        scales, log_jacobians = give_way(*own, (path - old)[:, None] * falls)
        return predictor + parts.effect(scales.ravel() - now.scales), scales.ravel(), log_jacobians

    def heights(path: Path) -> Path:
        predictor, _, log_jacobians = moved(path)
        return density.by_recording(Density.of_rows, predictor) - squares * path**2 / 2 + log_jacobians

    path = redrawn(prior, old, heights, signed, noise[:2])
    predictor, scales, _ = moved(path)

    # A kernel times any number, with its path divided by it, gives the same weights. That number is drawn on a lattice.
    (precision, concentration), count = density.priors(switches)[:2], mine.sum() * kernel.shape[1]
    spacing = (new_sizes(path).sum() / prior.spread**2 + 2 * kernel.shape[1] * dot(concentration, 1.0 * mine)) ** -0.5
    shifts = (np.arange(_SHIFTS) - jnp.floor(noise[2, 1] * _SHIFTS)) * spacing * (0.5 + noise[2, 0])
    factors = jnp.outer(jnp.array([1.0, -1.0][: 1 + signed]), jnp.exp(shifts)).ravel()
    logs = prior.log_sizes(path / factors[:, None], new_sizes(path)).sum(axis=1) + count * jnp.log(jnp.abs(factors))
    logs += log_slab(precision, concentration, kernel * factors[:, None, None]).sum(axis=1)
    sums = jnp.cumsum(jax.nn.softmax(logs))
    factor = jnp.where(jnp.isfinite(sums[-1]), take(factors, (sums[:-1] < noise[2, 2] * sums[-1]).sum()), 1.0)
    paths = jnp.where(jnp.arange(len(now.paths))[:, None] == edge, path / factor, now.paths)
    return Visited(paths, jnp.where(mine[:, None], factor * now.weights, now.weights), predictor, scales)
