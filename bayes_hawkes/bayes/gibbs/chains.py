"""The chains of all targets. An iteration moves every target's weights, and then draws each chain's hyperparameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes.bayes.gibbs.groups import Group, Member, Sizes, grouped
from bayes_hawkes.bayes.gibbs.iteration import Outcome
from bayes_hawkes.bayes.gibbs.review import Request, Tuning, review
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.knots import Knots
from bayes_hawkes.bayes.summaries.reduction import SIZES, Limits
from bayes_hawkes.bayes.summaries.rows import PILOT_DRAWS, Pilot
from bayes_hawkes.bayes.summaries.verdicts import Evidence, Verdict
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.refinement import corrections
from bayes_hawkes.results.diagnostics import Mixing, hyperparameter_mixing, reported_mixing

_ACCEPTANCE, _LONGEST_STEP = 0.75, 0.8  # of the Hamiltonian move
_COEFFICIENTS_A_DRAW = 2**18  # of all chains. With more, up to eight iterations share a draw of the hyperparameters


class Position(NamedTuple):
    """What iterations change."""

    points: Float[np.ndarray, "target chain column"]
    hyperparameters: list[Hyperparameter]
    cells: Int[np.ndarray, "chain owner"]  # of the sampled shapes
    steps: Float[np.ndarray, " target"]  # of the Hamiltonian move
    compiled: tuple[Sizes, ...] = ()
    iterations: int = 0


class Trace(NamedTuple):
    draws: list[scipy.sparse.csr_array]  # of each target: (iteration · chain, column)
    stats: Float[np.ndarray, "iteration target chain 3"]  # those of an `Outcome`
    history: Named  # of the hyperparameters and the "cells": each (iteration, chain, ...)

    @classmethod
    def join(cls, traces: list["Trace"]) -> "Trace":
        draws = [scipy.sparse.vstack(own, format="csr") for own in zip(*(each.draws for each in traces), strict=True)]
        history = {name: np.concatenate([each.history[name] for each in traces]) for name in traces[0].history}
        return cls(draws, np.concatenate([each.stats for each in traces]), history)

    @classmethod
    def of(cls, groups: list[Group], outcomes: list[list[Outcome]], history: list[Named], size: int) -> "Trace":
        """From each iteration's outcome of each group. A target has `size` columns."""
        own: dict[int, Outcome] = {}
        for group, each in zip(groups, zip(*outcomes, strict=True), strict=True):
            stacked = [np.stack(field, axis=1) for field in zip(*each, strict=True)]
            own |= dict(zip(group.targets, map(Outcome, *stacked), strict=True))
        ordered = [own[target] for target in range(len(own))]
        stats = np.stack([each.stats for each in ordered], axis=1, dtype=np.float32)
        by_name = {name: np.stack([each[name] for each in history]) for name in history[0]}
        return cls([each.sparse(size) for each in ordered], stats, by_name)

    def of_target(self, target: int, iterations: Int[np.ndarray, " draw"]) -> scipy.sparse.csr_array:
        """(chain · draw, column), with the chains laid end to end."""
        chains = self.stats.shape[2]
        return self.draws[target][(iterations * chains + np.arange(chains)[:, None]).ravel()]


@dataclass
class Chains:
    """They share only their tuning, which changes finitely often. Given it, they are independent."""

    problem: Problem
    targets: Targets
    schedule: Schedule
    workers: Workers
    knots: Knots | None  # if shapes are sampled
    now: Position
    tunings: list[Tuning]
    efforts: Float[np.ndarray, " target"]  # its jumps in an iteration, as a multiple of the usual number
    restarts: Int[np.ndarray, "target chain"]
    on_iteration: Callable[[], Any]
    corrections: np.ndarray | None = None  # of each target's quadrature
    rough: np.ndarray | float = 0.0  # the error of each target's fine quadrature
    verdicts: dict[int, Verdict] = field(default_factory=dict)  # each target's latest

    group: ClassVar[type[Group]] = Group

    @property
    def is_early(self) -> bool:
        return self.now.iterations < self.schedule.warmup / 2

    def prior(self) -> SwitchPrior:
        return SwitchPrior.of(self.targets, self.now.hyperparameters, self.schedule.chains)

    def members(self) -> list[Member]:
        own = zip(self.tunings, self.now.points, self.now.steps, self.efforts, strict=True)
        columns, early = self.problem.columns, self.is_early
        return [Member.of(columns, tuning, points, step, effort, early) for tuning, points, step, effort in own]

    def run(self, length: int, ahead: float, adaptation: float = 0.0) -> Trace:
        """So many iterations, of about `ahead` that are expected. The steps adapt at the rate `adaptation`."""

        def work() -> tuple[Position, Trace]:
            end, traces = self.now.iterations + length, []
            while self.now.iterations < end:
                traces.append(self._until_crowded(end, ahead, adaptation))
            return self.now, Trace.join(traces)

        self.now, trace = work() if self.workers.checkpoint is None else self.workers.checkpoint.whole(work)
        return trace

    def _until_crowded(self, end: int, ahead: float, adaptation: float) -> Trace:
        """It stops before the `end` if a chain is about to run out of slots."""
        now, work = self.now, ahead * self.schedule.chains
        groups = grouped(
            self.problem.link, self.problem.columns, self.members(), now.compiled, work, self.workers, self.group
        )
        self.now = now._replace(compiled=tuple(dict.fromkeys([*now.compiled, *(each.sizes for each in groups)])))
        rng, *streams = self.schedule.generator(len(self.tunings), now.iterations).spawn(1 + len(groups))
        every = np.clip(now.points.size // _COEFFICIENTS_A_DRAW, 1, 8)
        # A draw of one shape is nearly independent of the last, and in a large network costs a third of an iteration.
        period = 3 if self.knots and self.knots.grid.centre.shape[1] == 1 and len(self.tunings) > 32 else 1
        prior, outcomes, history, last = self.prior(), list[list[Outcome]](), [], False
        with self.workers.repeatedly(len(groups)) as run:
            while not last:
                now = self.now
                given = prior, self._given(), now.steps
                outcomes.append(run([partial(k.advance, *given, own) for k, own in zip(groups, streams, strict=True)]))
                settled = now.iterations >= self.schedule.warmup // 24  # the first few only leave the starts behind
                if settled and self.knots and (self.is_early or now.iterations % period == 0):
                    outcomes[-1] = self._draw_shapes(groups, outcomes[-1], prior, run, rng)
                values = {name: own for k in now.hyperparameters if k.sampled for name, own in k.values.items()}
                history.append(values | {"cells": self.now.cells})
                last = now.iterations + 1 == end or (any(each.crowded for each in groups) and not self.is_early)
                due = last or len(history) % every == 0
                self._take_up(groups, outcomes[-1], adaptation, with_points=due)
                if settled and values and due:
                    prior = self._draw_hyperparameters(every | 1, rng)
                self.on_iteration()
        return Trace.of(groups, outcomes, history, self.now.points.shape[2])

    def _take_up(self, groups: list[Group], outcomes: list[Outcome], adaptation: float, with_points: bool) -> None:
        steps, points = self.now.steps.copy(), np.empty(self.now.points.shape) if with_points else self.now.points
        for group, outcome in zip(groups, outcomes, strict=True):
            if adaptation:
                steps[group.targets] *= np.exp(adaptation * (outcome.stats[..., 1].mean(axis=1) - _ACCEPTANCE))
            if with_points:
                points[group.targets] = outcome.dense(points.shape[2])
        steps = np.minimum(steps, _LONGEST_STEP)
        self.now = self.now._replace(points=points, steps=steps, iterations=self.now.iterations + 1)

    def _given(self) -> Any:
        """What the targets' programs need besides the prior, led by the target and the chain."""
        return self._shares(np.arange(len(self.tunings)), self.now.cells).swapaxes(0, 1)

    def _shares(self, target: Any, cells: np.ndarray) -> Float[np.ndarray, "... knot"]:
        if self.knots is None:
            return np.ones((*cells.shape[:-1], *np.shape(target), 1))
        return self.knots.of_target(target, cells)

    def _draw_shapes(
        self, groups: list[Group], outcomes: list[Outcome], prior: SwitchPrior, run: Callable, rng: np.random.Generator
    ) -> list[Outcome]:
        assert self.knots is not None
        grid, everyone = self.knots.grid, np.arange(len(self.tunings))
        cells, owners = grid.candidates(self.now.cells, rng), everyone % grid.owners.size
        shares = self._shares(everyone, cells.swapaxes(1, 2)).transpose(2, 0, 1, 3)
        found, heights = run([partial(k.alternatives, prior, shares) for k in groups]), np.zeros(shares.shape[:3])
        for group, own in zip(groups, found, strict=True):
            heights[group.targets] = np.where(np.isfinite(own.heights), own.heights, -np.inf)[: group.targets.size]
        heights = heights if grid.space.per_target else heights.sum(axis=0, keepdims=True)
        heights = heights.swapaxes(0, 1) + grid.log_masses[grid.owners[:, None], cells]
        picks = (heights + rng.gumbel(size=heights.shape)).argmax(axis=2, keepdims=True)
        self.now = self.now._replace(cells=np.take_along_axis(cells, picks, axis=2)[..., 0])
        return [k.choose(x, picks[:, owners, 0].T, own) for k, x, own in zip(groups, found, outcomes, strict=True)]

    def refit_shapes(self, trace: Trace, iterations: np.ndarray) -> Trace:
        """If the shapes' cells do not suit these draws, make new ones. Gives the trace in the cells that now hold."""
        if self.knots is None:
            return trace
        old, cells = self.knots.grid, trace.history["cells"]
        if (grid := old.refitted(cells[iterations])) is old:
            return trace
        draws = [self.pilot(trace, target, iterations)[0].draws for target in range(len(self.tunings))]
        nearest = grid.nearest(old.positions.swapaxes(0, 1))
        self.knots = Knots.of(self.problem, grid, draws, self.workers)
        self.now = self.now._replace(cells=nearest[self.now.cells, old.owners])
        return trace._replace(history=trace.history | {"cells": nearest[cells, old.owners]})

    def refine_quadrature(self, trace: Trace, iterations: np.ndarray) -> bool:
        """Correct the fine rules by still finer ones, at the mean of these draws. Says whether that was needed."""
        if not self.problem.exact:
            means = [trace.of_target(target, iterations).mean(axis=0) for target in range(len(self.tunings))]
            in_errors = [each.in_errors for each in self.tunings]
            self.corrections, self.rough = corrections(self.problem, self.workers, np.array(means, float), in_errors)
        return not self.problem.exact

    def quadrature_error(self) -> float:
        """As of the last review."""
        verdicts = dict(sorted(self.verdicts.items()))
        drifts = [self.tunings[k].in_errors(each.drift) if each.drift.any() else 0.0 for k, each in verdicts.items()]
        return float(np.hypot(self.rough, drifts).max())

    def mixing(self, trace: Trace, kept: np.ndarray, target: int) -> tuple[Mixing, float, tuple[int, ...]]:
        """As `reported_mixing`. Where edges pick their time scales, the log-likelihood mostly follows those picks."""
        columns, fits = self.problem.columns, trace.stats[kept, target, :, 0].T
        dead_time = (columns.nuisance_kinds(target) > 0) & self.problem.link.signed
        watched = self.tunings[target].floors, None if columns.selects_basis else fits, dead_time
        mixing, error, in_doubt = reported_mixing(columns, trace.of_target(target, kept), len(fits), *watched)
        return mixing, error, tuple(self.problem.sources(target)[list(in_doubt)].tolist())

    def shared_mixing(self, variables: Named) -> list[Mixing]:
        """Of the hyperparameters and shapes, as it is judged."""
        return [judged for *_, judged in hyperparameter_mixing(variables)]

    def _draw_hyperparameters(self, steps: int, rng: np.random.Generator) -> SwitchPrior:
        """The number of `steps` is odd, since an overrelaxed step lands on the other side of the median."""
        drawn, given = self.now.hyperparameters, (self.targets, self.now.points, rng)
        for _ in range(steps):
            drawn = [replace(each, values=each.draw(*given)) if each.sampled else each for each in drawn]
        self.now = self.now._replace(hyperparameters=drawn)
        return self.prior()

    def pilot(self, trace: Trace, target: int, iterations: np.ndarray) -> tuple[Pilot, Evidence]:
        """Of evenly spaced draws of each chain, from the last of these iterations back."""
        turn, chain = np.divmod(np.arange(PILOT_DRAWS), self.schedule.chains)
        when = iterations[::-1][turn * iterations.size // (turn.max() + 1)]
        draws = trace.draws[target][when * self.schedule.chains + chain].toarray()
        used = np.bincount(trace.of_target(target, iterations).indices, minlength=draws.shape[1])
        lacked, fits = ~self.problem.columns.switches.blocks(used).any(axis=1), trace.stats[when, target, chain, 0]
        tuning, switches = self.tunings[target], self.problem.columns.switches
        likeliest = np.isin(np.arange(lacked.size), np.argsort(-tuning.proposals.births[:-1].sum(axis=1) * lacked)[:6])
        evidence = Evidence(tuning.level, fits, lacked, switches.join(False, False, likeliest[:, None]))
        return Pilot(draws, self._shares(target, trace.history["cells"][when, chain])), evidence

    def review(
        self, trace: Trace, iterations: np.ndarray, due: Iterable[int], measure: bool = True, most_rows: int = SIZES[-1]
    ) -> dict[int, Verdict]:
        """Of the targets that are `due`. They get new summaries, unless `most_rows` is zero.

        A summary cannot be measured once the shapes' cells have changed.
        """
        prior, requests = self.prior(), {}
        for target in map(int, due):
            (pilot, evidence), tuning = self.pilot(trace, target, iterations), self.tunings[target]
            limits = Limits(tuning.least_rows, most_rows, tuning.summary.counts.size) if most_rows else None
            correction = None if self.corrections is None else self.corrections[target]
            rest = limits, self.now.points[target], correction, self.schedule.generator(target, self.now.iterations)
            requests[target] = Request(prior.typical(target), pilot, evidence if measure else None, *rest)
        task = partial(review, knots=self.knots)
        found = self.workers.map(task, self.problem, requests, targets=requests, label="Summarizing")
        for target, (_, tuning, points) in zip(requests, found, strict=True):
            if tuning is not None:
                self.tunings[target], self.now.points[target] = tuning, points
        self.verdicts |= (verdicts := {target: each[0] for target, each in zip(requests, found, strict=True)})
        return verdicts
