"""Which targets share a program, and their calls of it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import bucket
from bayes_hawkes.bayes.gibbs.density import State
from bayes_hawkes.bayes.gibbs.iteration import JUMPS_A_PATTERN, Inputs, Outcome, iterate
from bayes_hawkes.bayes.gibbs.jumps import JumpNoise
from bayes_hawkes.bayes.gibbs.patterns import pattern_noise
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.bayes.gibbs.review import Tuning
from bayes_hawkes.bayes.gibbs.shape_move import Alternatives, alternatives
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.model.links import Link

_JUMPS_A_SLOT = 6  # at most, in one call
_COMPILATION = 4e9  # in the units of `Sizes.cost`


class Sizes(NamedTuple):
    """What a program is compiled for."""

    exact: int  # rows
    normal: int
    slots: int

    def cost(self, link: Link, columns: Columns, leaps: float, jumps: float) -> float:
        """Of one chain's moves, in about nanoseconds of one core."""
        rows, each = self.exact + self.normal, 2 if link.is_identity else 4
        weights = columns.n_always_on / 3 + self.slots * columns.switches.n_basis
        return jumps * (1000 + each * rows) + (leaps + 8) * rows * (each + 0.2 * weights)


class Member(NamedTuple):
    """What a group needs of each of its targets."""

    summary: Summary
    proposals: Proposals
    points: Float[np.ndarray, "chain column"]
    moves: tuple[int, int, int]  # the repeats of both moves in an iteration, and the jumps and the leaps of each
    needs: Sizes
    wishes: Sizes  # of a program that is compiled for it

    @classmethod
    def of(
        cls, columns: Columns, tuning: Tuning, points: np.ndarray, step: float, effort: float, early: bool
    ) -> "Member":
        """Jumps grow with the switches that are on. Beside many always-on weights they cost little, so more are made.

        `early` in burn-in, chains have yet to take up their weak edges and so wish for more slots, but can do with few.
        """
        on, repeats = columns.switches.blocks(points).any(axis=2).sum(axis=1), int(np.ceil(effort / 2))
        jumps, leaps = 4 * (on.mean() + 3) + columns.n_always_on / 3, np.clip(1.8 / step, 4, 12) + on.mean() / 10
        wished = (3 if columns.selects_basis else 1.5) * on.max() + 6 if early else on.max() + 3.5 * on.max() ** 0.5 + 2
        slots = on.max() + (not early) * (1.5 * on.max() ** 0.5 + 3), bucket(int(wished), smallest=16, steps=2)
        (summary, proposals), moves = tuning[:2], (repeats, int(jumps * effort / repeats), int(leaps))
        sizes = (Sizes(*summary.sizes, min(int(each), columns.switches.n_blocks)) for each in slots)
        return cls(summary, proposals, points, moves, *sizes)

    def cost(self, link: Link, columns: Columns) -> float:
        return self.moves[0] * self.wishes.cost(link, columns, self.moves[2], self.moves[1])

    def state(self, columns: Columns, slots: int) -> State:
        weights, dtype = columns.switches.blocks(self.points), self.summary.origin.dtype
        order = np.argsort(~weights.any(axis=2), axis=1, kind="stable")[:, :slots]
        weights, blank = np.take_along_axis(weights, order[..., None], axis=1), weights.shape[1]
        switches = np.where(weights.any(axis=2), order, blank).astype(np.int32)
        return State(self.summary.coordinates(self.points).astype(dtype), switches, weights.astype(dtype))


class Group:
    """Targets that share a program, repeated up to its `width`. Their summaries and states stay on the device."""

    def __init__(self, link: Link, columns: Columns, sizes: Sizes, width: int, members: dict[int, Member]) -> None:
        self.link, self.columns, self.sizes, self.crowded = jax.device_put(link), columns, sizes, False
        self.targets, self.lanes = np.array(list(members)), np.resize(list(members), width)
        self.repeats, jumps, self.leaps = np.max([each.moves for each in members.values()], axis=0).tolist()
        self.jumps = min(jumps, _JUMPS_A_SLOT * sizes.slots)
        own = [(k.summary.padded(*sizes[:2]), k.proposals, k.state(columns, sizes.slots)) for k in members.values()]
        *tables, state = jax.tree.map(lambda *leaves: np.stack((leaves * width)[:width]), *own)
        self.noise, (self.tables, self.state) = JumpNoise(link, tables[1]), jax.device_put((tuple(tables), state))

    def advance(self, prior: SwitchPrior, given: Any, steps: np.ndarray, rng: np.random.Generator) -> Outcome:
        """One iteration. The arguments but the last are every target's, and `given` is as in `Inputs`."""
        dtype, (width, chains, slots, size) = self.state.weights.dtype, self.state.weights.shape
        (prior, given), counts = self._own((prior, given)), np.array([self.leaps, self.jumps], np.int32)

        def filled(noise: np.ndarray, room: int) -> np.ndarray:
            whole = np.zeros((width, chains, room, noise.shape[3]), dtype)
            whole[:, :, : noise.shape[2]] = noise
            return whole

        for _ in range(self.repeats):
            for_leaps = rng.standard_normal((width, chains, 2 + self.columns.n_always_on + slots * size), dtype)
            for_leaps[..., :2] = rng.random((width, chains, 2))
            # Now and then a step is short, which frees a chain from a stiff corner.
            for_leaps[..., 0] = steps[self.lanes, None] * 1.3 * 0.2 ** (for_leaps[..., 0] ** 3)
            for_jumps, for_patterns = filled(self.noise.draw(chains, self.jumps, rng), _JUMPS_A_SLOT * slots), None
            if self.tables[1].patterns is not None:
                noise = pattern_noise((width, chains, self.jumps // JUMPS_A_PATTERN), self.columns.n_basis, rng)
                for_patterns = filled(noise, _JUMPS_A_SLOT * slots // JUMPS_A_PATTERN)
            outcome = self._iterate(counts, Inputs(prior, given, for_leaps, for_jumps, for_patterns), rng)
        outcome = Outcome._make(np.asarray(each)[: self.targets.size] for each in outcome)
        blank = self.columns.switches.n_blocks
        self.crowded = slots < blank and bool((outcome.switches[..., -2] != blank).any())
        return outcome

    def alternatives(self, prior: SwitchPrior, shares: Float[np.ndarray, "target chain candidate knot"]) -> Any:
        found = quickly_compiled(alternatives)(self.link, self.tables, self.state, *self._own((prior, shares)))
        return jax.device_get(found)

    def choose(self, found: Alternatives, picks: Int[np.ndarray, "target chain"], outcome: Outcome) -> Outcome:
        """Go on from these of the alternatives, and give the iteration's outcome there."""
        at, count = (*np.indices(found.fits.shape[:2]), picks[self.lanes]), self.targets.size
        _, fits, always_on, coordinates, weights = (each[at] for each in found)
        self.state, stats = State(coordinates, self.state.switches, weights), outcome.stats.copy()
        stats[..., 0] = fits[:count]
        return outcome._replace(always_on=always_on[:count], weights=weights[:count], stats=stats)

    def _own(self, tree: Any) -> Any:
        dtype = self.state.weights.dtype
        return jax.tree.map(lambda each: each[self.lanes].astype(bool if each.dtype == bool else dtype), tree)

    def _iterate(self, counts: np.ndarray, inputs: Inputs, rng: np.random.Generator) -> Outcome:
        program = quickly_compiled(iterate, 1)
        self.state, outcome = program(self.columns, self.link, counts, self.tables, self.state, inputs)
        return outcome


def grouped(
    link: Link,
    columns: Columns,
    members: list[Member],
    compiled: tuple[Sizes, ...],
    ahead: float,
    workers: Workers,
    kind: type[Group] = Group,
) -> list[Group]:
    """Groups of targets with the same sizes and about as many moves, the costliest first.

    On a CPU a group has enough rows to hide the cost of starting each operation. The rule does not ask the machine, so
    results repeat.
    """
    options, plan = _programs(link, columns, members, compiled, ahead)
    groups = list[Group]()
    for sizes, place in sorted(((options[place], place) for place in set(plan.tolist())), reverse=True):
        own = sorted(np.flatnonzero(plan == place).tolist(), key=lambda target: members[target].moves, reverse=True)
        width = int(np.clip(max(1024, 40 * plan.size) // max(sizes.exact, 128), 1, min(plan.size, 32)))
        width = -(-plan.size // -(-plan.size // width))  # so that all targets would fill their groups evenly
        if workers.accelerated:
            width = min(-(-plan.size // len(workers.devices or [None])), 2**18 // sizes.exact)
        for first in range(0, len(own), width):
            with workers.context(len(groups)):
                groups.append(kind(link, columns, sizes, width, {k: members[k] for k in own[first : first + width]}))
    return groups


def _programs(
    link: Link, columns: Columns, members: list[Member], compiled: tuple[Sizes, ...], ahead: float
) -> tuple[list[Sizes], Int[np.ndarray, " target"]]:
    """Programs, and which is each target's. One is compiled only if that saves time over the iterations `ahead`."""
    needs, wishes, moves = np.array([(each.needs, each.wishes, each.moves) for each in members]).swapaxes(0, 1)
    (repeats, jumps, leaps), options = moves.T, [*compiled]

    def costs(sizes: Sizes) -> np.ndarray:
        fits = (needs <= np.array(sizes)).all(axis=1)
        return np.where(fits, ahead * repeats * sizes.cost(link, columns, leaps, jumps), np.inf)

    if (unserved := np.isinf([*map(costs, options), np.full(len(members), np.inf)]).all(axis=0)).any():
        options.append(Sizes(*np.maximum(needs, wishes)[unserved].max(axis=0).tolist()))
    rows, slots = {each.needs[:2] for each in members}, {each.wishes.slots for each in members}
    tried = sorted(Sizes(*pair, count) for pair in rows for count in slots)
    while True:
        present = np.array([*map(costs, options)])
        savings = [np.maximum(present.min(axis=0) - costs(each), 0).sum() for each in tried]
        if max(savings) <= _COMPILATION:
            return options, present.argmin(axis=0)
        options.append(tried[np.argmax(savings)])
