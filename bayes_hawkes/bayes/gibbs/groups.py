"""One iteration of all chains of several targets, as one program, and which targets share it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, bucket, dot
from bayes_hawkes.bayes.gibbs.density import Density, State, Walk, take
from bayes_hawkes.bayes.gibbs.hamiltonian import hamiltonian_move
from bayes_hawkes.bayes.gibbs.jumps import BIRTHS, Noise, Parts, jump
from bayes_hawkes.bayes.gibbs.patterns import PATTERNS, pattern_jump
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.proposals import Births, Proposals, always_on_parts
from bayes_hawkes.bayes.gibbs.summary import Summary
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

_JUMPS_A_SLOT = 6  # at most, in one call
_ROWS_TOGETHER = 1024  # of the targets in a group on a CPU: enough to hide the cost of starting each operation
_COMPILATION = 4e9  # in the units of `cost`, which are about nanoseconds of one core


class Sizes(NamedTuple):
    """What a program is compiled for."""

    exact: int  # rows
    normal: int
    slots: int

    def cost(self, link: Link, columns: Columns, leaps: float, jumps: float) -> float:
        """Of one chain's moves."""
        rows, each = self.exact + self.normal, 2 if link.is_identity else 4
        weights = columns.n_always_on / 3 + self.slots * columns.switches.n_basis
        return jumps * (1000 + each * rows) + (leaps + 8) * rows * (each + 0.2 * weights)


class Outcome(NamedTuple):
    """Of an iteration. Each array is led by the target and the chain."""

    always_on: Float[Array, " always_on"]  # in the model's own coordinates
    switches: Int[Array, " slot"]
    weights: Float[Array, "slot basis"]
    stats: Float[Array, " 3"]  # the summary's log-likelihood, the Hamiltonian move's chance, and the jumps made
    fits: Float[Array, " cell"]  # the log-likelihood at each value of a sampled shape


def iterate(
    columns: Columns, link: Link, tables: Any, cells: Float[Array, "cell knot"], counts: Int[Array, " 2"], chains: Any
) -> tuple[State, Outcome]:
    """A Hamiltonian move of `counts[0]` leaps, and then `counts[1]` jumps."""

    def one(tables: tuple[Summary, Proposals], chain: tuple) -> tuple[State, Outcome]:
        (summary, proposals), (state, prior, place, momentum, step, uniform, noise, more) = tables, chain
        knot = jnp.minimum(place.astype(int), cells.shape[1] - 2)
        density = Density(link, summary, prior, knot, place - knot)
        state, predictor, chance = hamiltonian_move(density, proposals, state, momentum, step, counts[0], uniform)

        members = always_on_parts(columns)
        effects = dot(members * state.always_on, density.at_shape(summary.always_on))
        parts = None if link.signed else Parts(effects, (members * prior.free).sum(axis=1))

        def again(count: Index, carried: tuple[Walk, Array]) -> tuple[Walk, Array]:
            own = Noise(*(jax.lax.dynamic_index_in_dim(each, count, keepdims=False) for each in noise))
            walk, accepted = jump(density, proposals, columns.switches_per_edge, parts, carried[0], own)
            return walk, carried[1] + accepted

        start = Walk(state.switches, state.weights, predictor, density.of_rows(predictor), jnp.ones(len(members)))
        walk, made = jax.lax.fori_loop(0, counts[1], again, (start, jnp.zeros_like(chance)))
        if proposals.patterns is not None:
            walk = jax.lax.fori_loop(0, counts[1] // 8, lambda k, walk: pattern_jump(density, proposals.patterns, walk, take(more, k)), walk)
        state = State(state.always_on * walk.scales[members.argmax(axis=0)], walk.switches, walk.weights)
        fit = density.log_likelihood(walk.predictor) + density.of_residual(walk.switches, walk.weights)
        always_on = walk.predictor[summary.of_prior] if link.signed else state.always_on
        fits = _cell_fits(density, state, cells) if len(cells) > 1 else fit[None]
        return state, Outcome(always_on, *state[1:], jnp.stack([fit, chance, made]), fits)

    return jax.vmap(jax.vmap(one, (None, 0)))(tables, chains)


def _cell_fits(density: Density, state: State, cells: Float[Array, "cell knot"]) -> Float[Array, " cell"]:
    summary, weights = density.summary, state.weights
    switched, residual = (
        jax.vmap(take, (0, None))(each, state.switches) for each in (summary.switched, summary.residual)
    )
    at_knots = dot(state.always_on, summary.always_on) + dot(
        weights.ravel(), switched.reshape(len(switched), weights.size, -1)
    )
    squares = (residual * weights[:, None] * weights[..., None]).sum(axis=(1, 2, 3))
    return jax.vmap(density.log_likelihood)(summary.origin + dot(cells, at_knots)) - dot(cells, squares) / 2


class Member(NamedTuple):
    """What a group needs of each of its targets."""

    summary: Summary
    proposals: Proposals
    points: Float[np.ndarray, "chain column"]
    leaps: int
    jumps: int
    repeats: int  # of both moves, in an iteration
    fresh: bool = False  # whether the chains have yet to take up the weak edges that a first fit lacks

    def sizes(self, columns: Columns, margin: float = 3.0) -> Sizes:
        """With slots to spare, in standard deviations. The group is made anew if the chains come near to filling them."""
        on = columns.switches.blocks(self.points).any(axis=2).sum(axis=1).max()
        on = (2 + columns.selects_basis) * on if self.fresh and margin > 3 else on
        slots = min(bucket(int(on + margin * np.sqrt(on) + 4), smallest=16, steps=2), columns.switches.n_blocks)
        return Sizes(self.summary.counts.size, self.summary.origin[self.summary.normal].size, slots)


class Group:
    """Targets that share a program. Their summaries and their chains' states stay on the device."""

    def __init__(self, link: Link, columns: Columns, sizes: Sizes, width: int, members: dict[int, Member]) -> None:
        """The targets are repeated up to the `width`."""
        self.link, self.columns, self.sizes = link, columns, sizes
        self.targets, self.lanes = np.array(list(members)), np.resize(list(members), width)
        self.leaps, jumps, self.repeats = np.max([each[3:6] for each in members.values()], axis=0).tolist()
        self.jumps = min(jumps, _JUMPS_A_SLOT * sizes.slots)
        own = [(each.summary.padded(*sizes[:2]), each.proposals, self._state(each)) for each in members.values()]
        *tables, state = jax.tree.map(lambda *leaves: np.stack((leaves * width)[:width]), *own)
        self.births, (self.tables, self.state) = Births(link, tables[1]), jax.device_put((tuple(tables), state))

    def _state(self, member: Member) -> State:
        weights, dtype = self.columns.switches.blocks(member.points), member.summary.origin.dtype
        order = np.argsort(~weights.any(axis=2), axis=1, kind="stable")[:, : self.sizes.slots]
        weights, blank = np.take_along_axis(weights, order[..., None], axis=1), weights.shape[1]
        always_on = member.summary.coordinates(self.columns, member.points).astype(dtype)
        return State(always_on, np.where(weights.any(axis=2), order, blank).astype(np.int32), weights.astype(dtype))

    def is_crowded(self, outcome: Outcome) -> bool:
        blank = self.columns.switches.n_blocks
        return self.sizes.slots < blank and bool((outcome.switches[..., -2] != blank).any())

    def advance(
        self, prior: SwitchPrior, cells: np.ndarray, places: np.ndarray, steps: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        """`prior` and `steps` are every target's. `places` (chain,) are the chains' shapes, counted in knots."""
        dtype, (*shape, slots, size) = self.state.weights.dtype, self.state.weights.shape
        prior = SwitchPrior._make(each[self.lanes].astype(bool if each.dtype == bool else dtype) for each in prior)
        places, counts = np.broadcast_to(places, shape).astype(dtype), np.array([self.leaps, self.jumps], np.int32)
        program = quickly_compiled(iterate, 1)
        for _ in range(self.repeats):
            room = (*shape, _JUMPS_A_SLOT * slots)
            noise = Noise(np.zeros(room, np.int32), np.zeros((*room, size), dtype), np.zeros((*room, 4 + size), dtype))
            uniforms = rng.uniform(1e-7, 1 - 1e-7, (*shape, self.jumps, 4 + size))
            noise.uniforms[:, :, : self.jumps] = uniforms
            births = np.nonzero(noise.uniforms[:, :, : self.jumps, 0] < BIRTHS)
            noise.born[births], noise.newborn[births] = self.births.draw(births[0], rng)
            momentum = rng.standard_normal((*shape, self.columns.n_always_on + slots * size), dtype)
            # Now and then a step is short, which frees a chain from a stiff corner.
            step = (steps[self.lanes, None] * 1.3 * 0.2 ** (rng.random(shape) ** 3)).astype(dtype)
            more = None
            if self.tables[1].patterns is not None:
                more, own = np.zeros((*shape, room[-1] // 8, 2 + PATTERNS + self.columns.n_basis), dtype), (*shape, self.jumps // 8)
                parts = rng.uniform(1e-7, 1 - 1e-7, (*own, 2)), rng.gumbel(size=(*own, PATTERNS)), rng.normal(size=(*own, self.columns.n_basis))
                more[:, :, : own[-1]] = np.concatenate(parts, axis=-1)
            chains = self.state, prior, places, momentum, step, rng.random(shape, dtype), noise, more
            self.state, outcome = program(self.columns, self.link, self.tables, cells.astype(dtype), counts, chains)
        return Outcome._make(np.asarray(each)[: self.targets.size] for each in outcome)


def planned(
    link: Link, columns: Columns, members: list[Member], compiled: tuple[Sizes, ...], moves: float
) -> list[Sizes]:
    """Each target's sizes. A further program is compiled only if that saves time over so many `moves` of a chain."""
    needs, wishes = (np.array([each.sizes(columns, margin) for each in members]) for margin in (1.5, 4.0))
    leaps, jumps, repeats = np.array([each[3:6] for each in members]).T

    def costs(sizes: Sizes) -> np.ndarray:
        return np.where((needs <= sizes).all(axis=1), moves * repeats * sizes.cost(link, columns, leaps, jumps), np.inf)

    options, best = [*compiled], np.min([np.full(len(needs), np.inf), *map(costs, compiled)], axis=0)
    tried = [
        Sizes(*rows, slots) for rows in np.unique(needs[:, :2], axis=0).tolist() for slots in set(wishes[:, 2].tolist())
    ]
    if np.isinf(best).any():
        options.append(Sizes(*wishes[np.isinf(best)].max(axis=0).tolist()))
    while True:
        best = np.min([costs(each) for each in options], axis=0)
        savings = [np.maximum(best - costs(each), 0).sum() for each in tried]
        if max(savings) < _COMPILATION:
            return [options[place] for place in np.argmin([costs(each) for each in options], axis=0)]
        options.append(tried[np.argmax(savings)])


def group_width(sizes: Sizes, n_targets: int, workers: Workers) -> int:
    """An accelerator takes as many as it can. On a CPU the rule does not ask the machine, so that results repeat."""
    if workers.batches:
        return min(-(-n_targets // len(workers.devices or [None])), 2**18 // sizes.exact)
    return int(np.clip(max(_ROWS_TOGETHER, 40 * n_targets) // sizes.exact, 1, min(n_targets, 32)))
