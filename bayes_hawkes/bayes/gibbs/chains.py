"""The chains of all targets. An iteration moves every target's weights, and then draws each chain's hyperparameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes.bayes.gibbs.groups import Group, Member, Sizes, grouped
from bayes_hawkes.bayes.gibbs.iteration import Outcome
from bayes_hawkes.bayes.gibbs.review import Request, Tuning, review
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid, knot_shares
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.reduction import SIZES, Limits
from bayes_hawkes.bayes.summaries.rows import PILOT_DRAWS, Pilot
from bayes_hawkes.bayes.summaries.verdicts import Evidence, Verdict
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem

_ACCEPTANCE, _LONGEST_STEP = 0.75, 0.8  # of the Hamiltonian move
_COEFFICIENTS_A_DRAW = 2**18  # of all chains. With more, up to eight iterations share a draw of the hyperparameters


class Position(NamedTuple):
    """What iterations change."""

    points: Float[np.ndarray, "target chain column"]
    hyperparameters: list[Hyperparameter]
    shape: Float[np.ndarray, " chain"]  # the log of one that is sampled
    steps: Float[np.ndarray, " target"]  # of the Hamiltonian move
    compiled: tuple[Sizes, ...] = ()
    iterations: int = 0


class Trace(NamedTuple):
    draws: list[scipy.sparse.csr_array]  # of each target: (iteration · chain, column)
    stats: Float[np.ndarray, "iteration target chain 3"]  # those of an `Outcome`
    history: Named  # of the hyperparameters and the "shape": each (iteration, chain, ...)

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
    grid: ShapeGrid | None  # if a shape is sampled
    now: Position
    tunings: list[Tuning]
    efforts: Float[np.ndarray, " target"]  # its jumps in an iteration, as a multiple of the usual number
    restarts: Int[np.ndarray, "target chain"]
    on_iteration: Callable[[], Any]
    corrections: np.ndarray | None = None  # of each target's quadrature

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
        groups = grouped(self.problem.link, self.problem.columns, self.members(), now.compiled, work, self.workers)
        self.now = now._replace(compiled=tuple(dict.fromkeys([*now.compiled, *(each.sizes for each in groups)])))
        rng, *streams = self.schedule.generator(len(self.tunings), now.iterations).spawn(1 + len(groups))
        cells = np.ones((1, 1)) if self.grid is None else self.grid.shares()
        every = np.clip(now.points.size // _COEFFICIENTS_A_DRAW, 1, 8)
        prior, outcomes, history, last = self.prior(), list[list[Outcome]](), [], False
        with self.workers.repeatedly(len(groups)) as run:
            while not last:
                now = self.now
                given = prior, cells, knot_shares(self.grid, now.shape) @ np.arange(cells.shape[1]), now.steps
                outcomes.append(run([partial(k.advance, *given, own) for k, own in zip(groups, streams, strict=True)]))
                values = {name: k.values[name] for k in now.hyperparameters if k.sampled for name in k.values}
                history.append(values | {"shape": now.shape})
                last = now.iterations + 1 == end or (any(each.crowded for each in groups) and not self.is_early)
                due = last or len(history) % every == 0
                self._take_up(groups, outcomes[-1], adaptation, with_points=due)
                # The first few iterations only leave the starts behind.
                if now.iterations >= self.schedule.warmup // 24:
                    self._draw_shape(outcomes[-1], rng)
                    prior = self._draw_hyperparameters(every | 1, rng) if values and due else prior
                self.on_iteration()
        return Trace.of(groups, outcomes, history, self.problem.columns.size)

    def _take_up(self, groups: list[Group], outcomes: list[Outcome], adaptation: float, with_points: bool) -> None:
        steps, points = self.now.steps.copy(), np.empty(self.now.points.shape) if with_points else self.now.points
        for group, outcome in zip(groups, outcomes, strict=True):
            if adaptation:
                steps[group.targets] *= np.exp(adaptation * (outcome.stats[..., 1].mean(axis=1) - _ACCEPTANCE))
            if with_points:
                points[group.targets] = outcome.dense(points.shape[2])
        steps = np.minimum(steps, _LONGEST_STEP)
        self.now = self.now._replace(points=points, steps=steps, iterations=self.now.iterations + 1)

    def _draw_shape(self, outcomes: list[Outcome], rng: np.random.Generator) -> None:
        if self.grid is not None:
            heights = np.nan_to_num(sum(each.fits.sum(axis=0, dtype=float) for each in outcomes), nan=-np.inf)
            cells = (heights + rng.gumbel(size=heights.shape)).argmax(axis=1)
            self.now = self.now._replace(shape=self.grid.logs[cells])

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
        return Pilot(draws, knot_shares(self.grid, trace.history["shape"][when, chain])), evidence

    def review(
        self, trace: Trace, iterations: np.ndarray, due: Iterable[int], measure: bool = True, most_rows: int = SIZES[-1]
    ) -> dict[int, Verdict]:
        """Of the targets that are `due`. They get new summaries, unless `most_rows` is zero.

        A summary cannot be measured once its shape or its grid has changed.
        """
        prior, requests = self.prior(), {}
        for target in map(int, due):
            (pilot, evidence), tuning = self.pilot(trace, target, iterations), self.tunings[target]
            limits = Limits(tuning.least_rows, most_rows, tuning.summary.counts.size) if most_rows else None
            correction = None if self.corrections is None else self.corrections[target]
            rest = limits, self.now.points[target], correction, self.schedule.generator(target, self.now.iterations)
            requests[target] = Request(prior.typical(target), pilot, evidence if measure else None, *rest)
        task = partial(review, grid=self.grid)
        found = self.workers.map(task, self.problem, requests, targets=requests, label="Summarizing")
        for target, (_, tuning, points) in zip(requests, found, strict=True):
            if tuning is not None:
                self.tunings[target], self.now.points[target] = tuning, points
        return {target: each[0] for target, each in zip(requests, found, strict=True)}
