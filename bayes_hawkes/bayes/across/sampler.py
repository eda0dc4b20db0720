"""The run: a start, burn-in in stages, and draws until what is reported has mixed."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes._memory import require_memory
from bayes_hawkes.bayes.across import edges as moves
from bayes_hawkes.bayes.across.backgrounds import Background
from bayes_hawkes.bayes.across.edges import Chains, Edges, Tie
from bayes_hawkes.bayes.across.models import Models
from bayes_hawkes.bayes.across.prior import SPREAD, EdgePrior
from bayes_hawkes.bayes.across.stack import Levels, Position, Stack, Weights
from bayes_hawkes.bayes.priors.base import typical_weight
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Named, by_kind
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.scales import weight_unit
from bayes_hawkes.shapes.profile import POINTS

_STAGES = np.array([0.1, 0.3, 0.5, 0.7, 1.0])  # the shares of burn-in after which the moves are tuned
_SPARE_VISITS = 2.5  # to a target's edges that seem settled, in each iteration


class Draw(NamedTuple):
    """Every field is led by the chain. The sparse ones have all further axes laid end to end."""

    levels: Levels
    weights: scipy.sparse.csr_array  # (target, source, recording, basis)
    typical: scipy.sparse.csr_array  # (target, source, basis)
    prevalence: scipy.sparse.csr_array  # (target, source)
    log_likelihood: Float[np.ndarray, "chain target recording"]
    hyperparameters: Named
    backgrounds: list[Named]  # each recording's own
    sizes_used: int  # the most of any edge


class Sampler:
    def __init__(
        self, models: Models, nodes: list[np.ndarray], tie: type[Tie], schedule: Schedule, workers: Workers
    ) -> None:
        self.refinements = 1
        self.models, self.schedule, self.workers, whole = models, schedule, workers, models.learned.problem
        problems, n_nodes, rng = models.problems, whole.events.n_nodes, schedule.generator()
        size = (
            3 * np.dtype(workers.precision).itemsize * sum(sum(map(p.size_of, range(len(p.sizes)))) for p in problems)
        )
        require_memory(size, "The features of all recordings", "Use fewer nodes, recordings or basis functions.")
        self.backgrounds = [
            Background.of(problems[k], k, nodes[k], schedule.chains, workers)
            for k in workers.bar(range(len(problems)), "Fitting each recording", "recording")
        ]
        self.n_basis = whole.columns.n_channels * whole.columns.n_basis
        shape = n_nodes, len(problems), max(each.lead for each in self.backgrounds)
        self.free, self.rest, levels = np.zeros(shape, bool), np.zeros(shape), np.zeros(shape)
        present, pilots = np.zeros((n_nodes, *shape[:2]), bool), np.zeros((n_nodes, *shape[:2], self.n_basis))
        for each in self.backgrounds:
            for array, own in ((self.free, each.targets.free), (self.rest, each.rest), (levels, each.pilot)):
                array[each.own] = own[:, : each.lead]
            present[each.pairs] = whole.allowed[each.pairs[:2]]
            pilots[each.pairs] = each.pilot[:, each.lead :].reshape(each.nodes.size, each.nodes.size, -1)
        self.tie = tie(present, schedule.chains)
        guess, floor = typical_weight(whole.columns, weight_unit(whole)), whole.model.min_scale or 0.0
        prior = EdgePrior.start(schedule.chains, self.n_basis, whole.link.signed, guess, floor, tie.spread or SPREAD)
        edges, stack = self._first_edges(pilots, prior, rng), self._stack(levels[None], pilots[None])
        levels = levels + stack.given_way(edges.weights - pilots)
        levels = levels if stack.signed else np.maximum(levels, 0.01 * self.rest)
        self.chains = Chains(edges, prior, self._position(stack, levels, edges.weights), rng)
        self.tie.learn(edges, rng)
        self._tune(np.ones(present.shape[:2]))

    def burn_in(self, done: Callable[[], object]) -> None:
        """After each stage, the visits and the steps follow the draws, and so do any learned shapes."""
        for stage, length in enumerate(np.diff(np.ceil(_STAGES * self.schedule.warmup).astype(int), prepend=0)):
            if not length:
                continue
            kept, seen = np.linspace(length // 2, length - 1, -(-POINTS // self.schedule.chains)).astype(int), 0
            probes = []
            for step in range(length):
                self.iterate()
                done()
                picks = self.chains.edges.picks
                seen = seen + np.concatenate([picks > 0, np.diff(picks) != 0], axis=3).mean(axis=0)
                probes += [(self.chains.position.levels, self.chains.edges.weights)] * int((kept == step).sum())
            levels, weights = (np.concatenate(each)[-POINTS:] for each in zip(*probes, strict=True))
            self._tune((3 * np.sqrt(seen / length * (1 - seen / length)).max(axis=2)).clip(max=1.0))
            if stage == _STAGES.size - 1:
                break
            refines = bool(stage) and self.models.refines
            if refines:
                self.models = self.models.refined([x.points(levels, weights) for x in self.backgrounds], self.workers)
                for each, problem in zip(self.backgrounds, self.models.problems, strict=True):
                    each.problem = problem
            if refines or stage in (0, _STAGES.size - 2):
                stack = self._stack(levels, weights)
                self.chains.position = self._position(stack, self.chains.position.levels, self.chains.edges.weights)

    def attend(self, in_doubt: Mapping[int, list[int]]) -> None:
        """From now on, these targets' edges from these sources get the most visits, and all that are on get moves."""
        doubt, refinements = self.interest.copy(), self.refinements
        for target, sources in in_doubt.items():
            doubt[target, sources] = 2.0
        self._tune(doubt)
        counts = self.chains.edges.on.sum(axis=2).mean(axis=0)[list(in_doubt)]
        self.refinements = max(refinements, min(round(counts.max(initial=0)), 2 * refinements))

    def iterate(self) -> None:
        chains, tie, rng = self.chains, self.tie, self.chains.rng
        shape = chains.edges.picks.shape[:3]
        for sources in np.argsort(rng.exponential(size=shape) / self.interest).transpose(2, 0, 1)[: self.switches]:
            tie.switch(chains.visit(sources))
        # These moves switch no edge, so the choice among those that are on stays valid throughout.
        on = chains.edges.on
        order, counts = np.argsort(rng.random(shape) - on), np.maximum(on.sum(axis=2, keepdims=True), 1)
        for step in range(self.refinements):
            sources = np.take_along_axis(order, step % counts, axis=2)[..., 0]
            for move in tie.moves(self.n_basis):
                move(chains.visit(sources))
        for level in range(self.free.shape[2]):
            moves.move_levels(chains, level)
        chains.learn(tie.members, spread=tie.spread is None)
        tie.learn(chains.edges, rng)
        weights = moves.stretch_sizes(chains) if tie.spread is None else chains.edges.weights
        for each in self.backgrounds:
            each.learn(chains.position.levels, rng)
        # Made anew, so that rounding errors do not add up.
        chains.position = Position(chains.position.stack, chains.position.levels, weights, *self._level_prior())

    def draw(self) -> Draw:
        edges, position, prior = self.chains.edges, self.chains.position, self.chains.prior
        dtype = self.workers.precision
        weights, typical, shares = (_sparse(x.astype(dtype)) for x in (edges.weights, *self.tie.population(edges)))
        values = self.tie.variables() | prior.variables()
        values = by_kind(values, dict.fromkeys(values, self.tie.members.sum(axis=(0, 1)) > 0))
        return Draw(
            position.levels.astype(dtype),
            weights,
            typical,
            shares,
            position.log_likelihood(),
            values | ({} if self.tie.spread else {"spread": prior.spread}),
            [each.variables() for each in self.backgrounds],
            edges.in_use.sum(axis=3).max(),
        )

    def _first_edges(self, pilots: np.ndarray, prior: EdgePrior, rng: np.random.Generator) -> Edges:
        """Chains start apart: from each recording's own fit, to every edge of any fit in all recordings."""
        chains, found = self.schedule.chains, pilots.any(axis=3) & self.tie.present
        shape = chains, *found.shape[:2]
        spread = rng.random(shape) < np.linspace(0, 1, chains)[:, None, None]
        picks = self.tie.picks(found | (spread & found.any(axis=2))[..., None])
        kernels = pilots[*np.indices(shape[1:]), (found * rng.random(picks.shape)).argmax(axis=3)]
        kinds = np.broadcast_to(np.eye(shape[1], dtype=int), shape)
        kernels = np.where(kernels.any(axis=3, keepdims=True), kernels, prior.draw_kernels(kinds, rng))
        edges = Edges(kernels, np.ones((*shape, self.tie.n_sizes)), picks)
        ratios = (pilots * kernels[:, :, :, None]).sum(axis=4) / (kernels**2).sum(axis=3, keepdims=True)
        members = edges.members & (ratios > 0.1)[..., None]
        totals, counts = (members * ratios[..., None]).sum(axis=3), members.sum(axis=3)
        return edges._replace(sizes=np.divide(totals, counts, out=edges.sizes, where=counts > 0))

    def _tune(self, doubt: Float[np.ndarray, "target source"]) -> None:
        """Visits go to the edges that are in doubt. Any rates leave the posterior invariant."""
        allowed = self.tie.present.any(axis=2)
        self.interest = np.maximum(doubt, min(_SPARE_VISITS / len(doubt), 1.0)) * allowed + 1e-12
        self.switches = int(np.ceil(np.quantile(self.interest.sum(axis=1), 0.75) - 1e-6))
        self.refinements = int(np.ceil(np.quantile(self.chains.edges.on.sum(axis=2).mean(axis=0), 0.75))) or 1

    def _stack(self, levels: Levels, weights: Weights) -> Stack:
        levels, weights = (np.resize(each, (POINTS, *each.shape[1:])) for each in (levels, weights))
        pieces = [one for each in self.backgrounds for one in each.pieces(each.points(levels, weights), self.workers)]
        return Stack.of(pieces, self.free, self.n_basis)

    def _level_prior(self) -> tuple[Levels, Levels]:
        centre, spread = (np.full((self.schedule.chains, *self.free.shape), each) for each in (0.0, 1.0))
        for each in self.backgrounds:
            centre[each.own], spread[each.own] = (values.swapaxes(0, 1) for values in each.prior()[:2])
        return centre, spread

    def _position(self, stack: Stack, levels: Levels, weights: Weights) -> Position:
        """Under the ReLU, a start or new shapes can make an event impossible. The baseline then rises until none is."""
        for rise in 0.05 * 2.0 ** np.arange(40):
            position = Position(stack, levels, weights, *self._level_prior())
            if not (impossible := ~np.isfinite(position.log_likelihood())).any():
                break
            levels = levels + rise * self.rest * impossible[..., None]
        return position


def _sparse(values: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(values.reshape(len(values), -1))
