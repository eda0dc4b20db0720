"""The chains of all recordings together. Each recording also has `Chains` of its own, which only make its summaries."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes.bayes.across.iteration import JUMPS_A_VISIT, Uniforms, iterate_jointly
from bayes_hawkes.bayes.across.joint import JointSummary, Places, joint_proposals, paths_of
from bayes_hawkes.bayes.across.models import Models
from bayes_hawkes.bayes.across.paths import REACH
from bayes_hawkes.bayes.across.population import Population
from bayes_hawkes.bayes.gibbs.chains import Chains, Position, Trace
from bayes_hawkes.bayes.gibbs.groups import Group, Member, Sizes
from bayes_hawkes.bayes.gibbs.iteration import Inputs, Outcome
from bayes_hawkes.bayes.gibbs.review import Tuning
from bayes_hawkes.bayes.gibbs.sampler import start_chains
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared import initial_hyperparameters
from bayes_hawkes.bayes.shared.base import Conditional, Hyperparameter, Named, Points, Targets
from bayes_hawkes.bayes.shared.nuisance import NuisancePrior
from bayes_hawkes.bayes.shared.slab import Slab
from bayes_hawkes.bayes.shared.time_scales import TimeScales
from bayes_hawkes.bayes.summaries.reduction import SIZES
from bayes_hawkes.bayes.summaries.rows import Pilot, inside
from bayes_hawkes.bayes.summaries.verdicts import Verdict
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.model.links import Link
from bayes_hawkes.results.diagnostics import Mixing, hyperparameter_mixing, mixing, reported_mixing
from bayes_hawkes.results.monte_carlo import probability_errors
from bayes_hawkes.shapes.search import Learned


class _Whole(NamedTuple):
    """All that the chains ask of their problem."""

    link: Link
    columns: Columns


class _JointGroup(Group):
    def __init__(self, link: Link, columns: Columns, sizes: Sizes, width: int, members: dict[int, Member]) -> None:
        super().__init__(link, columns, sizes, width, members)
        self.paths = np.array([members[k].points[:, columns.size :] for k in self.lanes], self.state.weights.dtype)

    def _iterate(self, counts: np.ndarray, inputs: Inputs, rng: np.random.Generator) -> Outcome:
        (*lead, size), blocks = self.paths.shape, self.columns.n_blocks
        visits, each = inputs.for_jumps.shape[2] // JUMPS_A_VISIT + 1, (3, size // blocks + 1)
        noise = (rng.uniform(1e-7, 1 - 1e-7, (*lead, *own)) for own in ((blocks, *each), (blocks,), (visits, *each)))
        given = self.tables, self.state, self.paths, inputs, Uniforms._make(x.astype(self.paths.dtype) for x in noise)
        self.state, outcome, self.stretches = quickly_compiled(iterate_jointly, 1)(
            self.columns, self.link, counts, *given
        )
        self.paths = outcome.further  # type: ignore[assignment]
        return outcome


@dataclass(frozen=True)
class _Background(Hyperparameter):
    """The prior of one recording's nuisance weights. The names of its values end with the recording's place."""

    inner: Hyperparameter
    places: Places
    own: Targets

    @classmethod
    def start(cls, inner: Hyperparameter, places: Places, own: Targets) -> Self:  # type: ignore[override]
        return cls({f"{name} {places.recording}": each for name, each in inner.values.items()}, inner, places, own)

    @property
    def present(self) -> Hyperparameter:
        return replace(self.inner, values=dict(zip(self.inner.values, self.values.values(), strict=True)))

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        own = self.present.give(self.own, self.own.always_on)
        centre, spread = (each.repeat(own.centre.shape[1] // each.shape[1], axis=1) for each in prior[:2])
        centre[self.places.nodes, :, self.places.always_on], spread[self.places.nodes, :, self.places.always_on] = own[
            :2
        ]
        return prior._replace(centre=centre, spread=spread)

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        drawn = self.present.draw(self.own, points[self.places.nodes, :, self.places.always_on], rng)
        return dict(zip(self.values, drawn.values(), strict=True))

    def variables(self) -> Named:
        return {f"{name} {self.places.recording}": each for name, each in self.present.variables().items()}


@dataclass
class JointChains(Chains):
    """Its points are joint ones, and its first hyperparameter is the population."""

    recordings: list[tuple[Places, Chains]] = field(default_factory=list)
    powers: Float[np.ndarray, "chain power"] = field(default_factory=lambda: np.empty(0))  # of the present iteration

    group = _JointGroup

    @classmethod
    def start(
        cls,
        models: Models,
        nodes: Sequence[np.ndarray],
        kind: type[Population],
        schedule: Schedule,
        workers: Workers,
        on_iteration: Callable[[], Any],
    ) -> Self:
        whole, count, prior = models.learned.problem, len(nodes), SpikeSlab()
        width, n_nodes = max(each.columns.n_always_on for each in models.problems), whole.events.n_nodes
        columns = whole.columns._replace(n_baseline=count * width, n_nuisance=0, n_pools=0)
        recordings, shape = [], (n_nodes, 1, count * width)
        free, always_on = np.zeros(shape[::2], bool), Conditional(np.zeros(shape), np.ones(shape))
        for k in workers.bar(range(count), "Fitting each recording", "recording"):
            problem, learned = models.problems[k], Learned(models.problems[k], {}, {}, True)
            at, own = (
                Places(columns, problem.columns, k, count, nodes[k]),
                start_chains(learned, prior, schedule, workers, int, recordings=count),
            )
            free[at.nodes, at.always_on] = own.targets.free[:, : at.own.n_always_on]
            always_on.centre[at.nodes, :, at.always_on], always_on.spread[at.nodes, :, at.always_on] = (
                own.targets.always_on[:2]
            )
            recordings.append((at, own))
        targets = Targets.of(whole, prior, range(n_nodes))
        free = np.hstack([free, targets.free[:, whole.columns.n_always_on :]])
        targets = targets._replace(columns=columns, free=free, always_on=always_on)
        hyperparameters: list[Hyperparameter] = [kind.start(targets, count, schedule.chains)]
        shared = initial_hyperparameters(whole, prior, schedule.chains)
        hyperparameters += [each for each in shared if isinstance(each, Slab | TimeScales)]
        for at, own in recordings:
            nuisances = (each for each in own.now.hyperparameters if isinstance(each, NuisancePrior))
            hyperparameters += [_Background.start(each, at, own.targets) for each in nuisances]
        now = Position(
            _first_points(targets, recordings), hyperparameters, recordings[0][1].now.cells, np.full(n_nodes, 0.3)
        )
        joint: Any = _Whole(whole.link, columns)
        tunings, efforts, restarts = (
            list[Any]([None] * n_nodes),
            np.ones(n_nodes),
            np.zeros((n_nodes, schedule.chains), int),
        )
        chains = cls(joint, targets, schedule, workers, None, now, tunings, efforts, restarts, on_iteration)
        chains.recordings = recordings
        chains._join(range(n_nodes))
        return chains

    def of_target(self, target: int) -> list[tuple[Places, Chains, int]]:
        """The recordings that have it, and its place among the nodes of each."""
        return [(at, own, int(np.searchsorted(at.nodes, target))) for at, own in self.recordings if target in at.nodes]

    def floors(self, target: int) -> Float[np.ndarray, "block basis"] | None:
        """The model's `min_z`, in standard errors of all recordings together. Each one's own would undo the pooling."""
        information = np.full((self.problem.columns.n_blocks, self.problem.columns.n_basis), 1e-300)
        for at, own, node in self.of_target(target):
            if (floors := own.tunings[node].floors) is None:
                return None
            information[at.blocks] += at.own.blocks(floors) ** -2.0
        return information**-0.5

    def review(
        self, trace: Trace, iterations: np.ndarray, due: Iterable[int], measure: bool = True, most_rows: int = SIZES[-1]
    ) -> dict[int, Verdict]:
        """Each recording's summary is judged by itself. The shared kernel can leave out a time scale that one wants."""
        due, count = list(due), len(self.recordings)
        found = {target: Verdict(0.0, np.zeros(count)) for target in due}  # type: ignore[arg-type]
        for (at, own), part in zip(self.recordings, self._parts(trace, iterations, due), strict=True):
            own.now = own.now._replace(points=at.of(self.now.points[at.nodes]), iterations=self.now.iterations)
            own._draw_hyperparameters(3, self.schedule.generator(at.recording, self.now.iterations, 2))
            nodes = np.flatnonzero(np.isin(at.nodes, due))
            for node, verdict in own.review(part, np.arange(iterations.size), nodes, measure, most_rows).items():
                target, used = int(at.nodes[node]), at.own.by_edge(abs(part.draws[node]).sum(axis=0)).any(axis=(1, 2))
                missed = {*found[target].missed, *(int(at.nodes[k]) for k in verdict.missed if not used[k])}
                found[target].constant[at.recording] = verdict.constant  # type: ignore[index]
                found[target] = found[target]._replace(error=max(found[target].error, verdict.error), missed=(*missed,))
        self._join(due if most_rows else ())
        return found

    def refine_quadrature(self, trace: Trace, iterations: np.ndarray) -> bool:
        parts = zip(self.recordings, self._parts(trace, iterations, range(len(self.tunings))), strict=True)
        return sum(own.refine_quadrature(part, np.arange(iterations.size)) for (_, own), part in parts) > 0

    def quadrature_error(self) -> float:
        return max(own.quadrature_error() for _, own in self.recordings)

    def mixing(self, trace: Trace, kept: np.ndarray, target: int) -> tuple[Mixing, float, tuple[int, ...]]:
        """The worst of any recording, of the sure edges' kernels, and of the probabilities that a weight stays."""
        columns, chains, floors = self.problem.columns, self.schedule.chains, self.floors(target)
        points, found = trace.of_target(target, kept).toarray(), []
        for at, _, node in self.of_target(target):
            least = None if floors is None else at.own.join(1.0, 1.0, floors[at.blocks])
            dead_time = (at.own.nuisance_kinds(node) > 0) & self.problem.link.signed
            *own, sources = reported_mixing(
                at.own, scipy.sparse.csr_array(at.of(points)), chains, least, None, dead_time
            )
            found.append((*own[0], own[1], at.nodes[list(sources)]))  # type: ignore[misc]
        kernels, paths = columns.blocks(points).sum(axis=2), paths_of(columns, points)
        sure = np.abs(kernels if floors is None else (columns.blocks(points) / floors).sum(axis=2)) > (
            floors is not None
        )
        sure = sure.mean(axis=0) > 0.5
        stays = ((np.diff(paths) == 0) & (paths[..., 1:] != 0))[:, sure].reshape(len(paths), -1)
        if sure.any():
            errors = np.nan_to_num(probability_errors(stays, chains))
            found.append((*mixing(kernels[:, sure].reshape(chains, kept.size, -1)), errors.max(), []))
        r_hat, ess, error, sources = zip(*found, strict=True)
        return (
            Mixing(np.max(r_hat), min(ess)),
            max(error),
            tuple(np.unique(np.concatenate(sources)).astype(int).tolist()),
        )

    def shared_mixing(self, variables: Named) -> list[Mixing]:
        return [judged for *_, judged in judged_hyperparameters(variables)]

    def _given(self) -> Any:
        population: Any = self.now.hyperparameters[0]
        self.powers = population.powers(self.schedule.generator(0, self.now.iterations, 4))
        return population.priors(self.targets), np.broadcast_to(self.powers, (len(self.tunings), *self.powers.shape))

    def _take_up(self, groups: list[Any], outcomes: list[Outcome], adaptation: float, with_points: bool) -> None:
        """The sizes are then stretched, along with their spread."""
        super()._take_up(groups, outcomes, adaptation, with_points)
        if not (with_points and self.powers.size):
            return
        (points, hyperparameters), columns = self.now[:2], self.problem.columns
        found = [
            jax.tree.map(lambda x, count=each.targets.size: np.asarray(x)[:count], each.stretches) for each in groups
        ]
        heights = np.sum([x.heights.sum(axis=0, dtype=float) for x in found], axis=0)
        rng = self.schedule.generator(0, self.now.iterations, 5)
        population, picks = cast(Population, hyperparameters[0]).stretched(
            paths_of(columns, points), self.powers, heights, rng
        )
        chosen = np.arange(picks.size), picks
        for group, own in zip(groups, found, strict=True):
            paths = np.asarray(group.paths)
            group.paths = (np.sign(paths) * np.abs(paths) ** self.powers[chosen][:, None]).astype(paths.dtype)
            points[group.targets, :, columns.size :] = group.paths[: group.targets.size]
            points[group.targets, :, : columns.n_always_on] = own.always_on[:, *chosen]
        self.now = self.now._replace(hyperparameters=[population, *hyperparameters[1:]])

    def _parts(self, trace: Trace, iterations: np.ndarray, due: Iterable[int]) -> list[Trace]:
        """Each recording's own trace of these iterations, for the targets that are `due`."""
        rows = (iterations[:, None] * self.schedule.chains + np.arange(self.schedule.chains)).ravel()
        draws: list[list[Any]] = [[None] * at.nodes.size for at, _ in self.recordings]
        for target in due:
            points = trace.draws[target][rows].toarray()
            for at, _, node in self.of_target(target):
                draws[at.recording][node] = scipy.sparse.csr_array(at.of(points))
        stats, history = trace.stats[iterations], {"cells": trace.history["cells"][iterations]}
        return [
            Trace(draws[at.recording], stats[..., 3 + at.recording, None][:, at.nodes], history)
            for at, _ in self.recordings
        ]

    def _join(self, targets: Iterable[int]) -> None:
        """Take up the recordings' present tunings."""
        places = [at for at, _ in self.recordings]
        for target in targets:
            own: dict[int, Any] = {at.recording: each.tunings[node] for at, each, node in self.of_target(target)}
            summaries, proposals = ([own[k][part] if k in own else None for k in range(len(places))] for part in (0, 1))
            summary: Any = JointSummary(places, summaries)
            error, first = max(each.error for each in own.values()), own[min(own)]
            self.tunings[target] = Tuning(summary, joint_proposals(places, proposals), first.level, error, None, 0)
            if self.problem.link.has_corner:
                self._make_possible(target)

    def _make_possible(self, target: int) -> None:
        """Shrink each chain towards the fit without edges, until the ReLU leaves no event impossible."""
        points, shares, rests = self.now.points[target], np.ones((self.schedule.chains, 1)), list[Any]()
        for at, own, node in self.of_target(target):
            mine, rest = at.of(points), target_scales(own.problem, node).rest
            moved = inside(own.problem, node, PoissonRows.of(own.problem, node), Pilot(mine, np.ones_like(shares)))
            before, after = (np.abs(each - rest).sum(axis=1, keepdims=True) + 1e-300 for each in (mine, moved))
            shares, rests = np.minimum(shares, after / before), [*rests, (at, rest[: at.own.n_always_on])]
        points[:, : self.problem.columns.size] *= shares
        for at, rest in rests:
            points[:, at.always_on] += (1 - shares) * rest


def judged_hyperparameters(variables: Named) -> list[tuple[str, Mixing, Mixing]]:
    """They matter through the edges, which are judged by themselves. So an R-hat of 1.1 and an ESS of 40 will do."""
    public = {k: x[:, :, :1] if k.startswith("nuisance") else x for k, x in variables.items() if k[0] != "_"}
    return [(name, own, Mixing((1 + own.r_hat) / 2, 2.5 * own.ess)) for name, own, _ in hyperparameter_mixing(public)]


def _first_points(targets: Targets, recordings: Sequence[tuple[Places, Chains]]) -> Points:
    """An edge's kernel has the shape of the recording in which it is largest, and each recording its own size."""
    columns, shape = targets.columns, (targets.nodes.size, len(recordings[0][1].now.cells))
    always_on = np.zeros((*shape, columns.n_always_on))
    weights = np.zeros((*shape, columns.n_blocks, len(recordings), columns.n_basis))
    for at, own in recordings:
        always_on[at.nodes, :, at.always_on] = own.now.points[..., : at.own.n_always_on]
        weights[at.nodes[:, None], :, at.blocks, at.recording] = at.own.blocks(own.now.points).swapaxes(1, 2)
    sizes = weights.sum(axis=4) * columns.blocks(targets.free)[:, None, :, :1]
    largest = np.abs(sizes).argmax(axis=3)[..., None]
    most, count = np.take_along_axis(sizes, largest, 3), np.maximum((sizes != 0).sum(axis=3, keepdims=True), 1)
    typical = np.abs(sizes).sum(axis=3, keepdims=True) / count * np.sign(most)
    kernels = np.take_along_axis(weights, largest[..., None], 3)[..., 0, :] * typical / (most + (most == 0))
    paths = sizes / (typical + (typical == 0))
    paths = np.sign(paths) * np.clip(np.abs(paths), *np.exp([0.1 - REACH, REACH - 0.1]))
    return np.concatenate([always_on, kernels.reshape(*shape, -1), paths.reshape(*shape, -1)], axis=2)
