"""The chains of all targets. An iteration moves every target's weights, and then draws each chain's hyperparameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes.bayes.gibbs.groups import Member, Sizes, grouped
from bayes_hawkes.bayes.gibbs.iteration import Outcome
from bayes_hawkes.bayes.gibbs.prior import SwitchPrior
from bayes_hawkes.bayes.gibbs.review import Evidence, Order, Tuning, Verdict, review
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Hyperparameter, Named, Targets
from bayes_hawkes.bayes.shared.shapes import ShapeGrid
from bayes_hawkes.bayes.summaries.reduction import SIZES, Limits
from bayes_hawkes.bayes.summaries.rows import PILOT_DRAWS, Pilot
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

    def shares(self, shape: np.ndarray) -> Float[np.ndarray, "... knot"]:
        return np.ones((*shape.shape, 1)) if self.grid is None else self.grid.shares()[self.grid.nearest(shape)]

    def members(self) -> list[Member]:
        own = zip(self.tunings, self.now.points, self.now.steps, self.efforts, strict=True)
        return [Member.of(self.problem.columns, *tuning[:2], *rest, self.is_early) for tuning, *rest in own]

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
                now, steps = self.now, self.now.steps.copy()
                given = prior, cells, self.shares(now.shape) @ np.arange(cells.shape[1]), now.steps
                outcomes.append(run([partial(k.advance, *given, own) for k, own in zip(groups, streams, strict=True)]))
                values = {
                    name: own for each in now.hyperparameters if each.sampled for name, own in each.values.items()
                }
                history.append(values | {"shape": now.shape})
                last = now.iterations + 1 == end or (any(each.crowded for each in groups) and not self.is_early)
                for group, outcome in zip(groups, outcomes[-1], strict=True):
                    if adaptation:
                        steps[group.targets] *= np.exp(adaptation * (outcome.stats[..., 1].mean(axis=1) - _ACCEPTANCE))
                self.now = now._replace(steps=np.minimum(steps, _LONGEST_STEP), iterations=now.iterations + 1)
                if last or len(history) % every == 0:
                    points = np.empty(now.points.shape)
                    for group, outcome in zip(groups, outcomes[-1], strict=True):
                        points[group.targets] = outcome.dense(points.shape[2])
                    self.now = self.now._replace(points=points)
                # The first few iterations only leave the starts behind.
                if now.iterations >= self.schedule.warmup // 24:
                    self._draw_shape(outcomes[-1], rng)
                    if values and (last or len(history) % every == 0):
                        prior = self._draw_hyperparameters(rng)
                self.on_iteration()
        draws, stats = {}, np.zeros((len(history), *now.points.shape[:2], 3), np.float32)
        for group, own in zip(groups, zip(*outcomes, strict=True), strict=True):
            stacked = Outcome._make(map(np.stack, zip(*own, strict=True)))
            stats[:, group.targets] = stacked.stats
            for lane, target in enumerate(group.targets):
                draws[target] = Outcome._make(each[:, lane] for each in stacked).sparse(now.points.shape[2])
        by_name = {name: np.stack([each[name] for each in history]) for name in history[0]}
        return Trace([draws[target] for target in range(len(draws))], stats, by_name)

    def _draw_shape(self, outcomes: list[Outcome], rng: np.random.Generator) -> None:
        if self.grid is not None:
            heights = np.nan_to_num(sum(each.fits.sum(axis=0, dtype=float) for each in outcomes), nan=-np.inf)
            self.now = self.now._replace(
                shape=self.grid.logs[(heights + rng.gumbel(size=heights.shape)).argmax(axis=1)]
            )

    def _draw_hyperparameters(self, rng: np.random.Generator) -> SwitchPrior:
        now = self.now
        drawn = [
            replace(k, values=k.draw(self.targets, now.points, rng)) if k.sampled else k for k in now.hyperparameters
        ]
        self.now = now._replace(hyperparameters=drawn)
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
        return Pilot(draws, self.shares(trace.history["shape"][when, chain])), evidence

    def review(
        self,
        trace: Trace,
        iterations: np.ndarray,
        due: Iterable[int],
        *,
        measure: bool = True,
        most_rows: int = SIZES[-1],
    ) -> dict[int, Verdict]:
        """Of the targets that are `due`. They get new summaries, unless `most_rows` is zero.

        A summary cannot be measured once its shape or its grid has changed.
        """
        prior, given = self.prior(), list[dict[int, Any]]([{}, {}, {}, {}])
        for target in map(int, due):
            pilot, evidence = self.pilot(trace, target, iterations)
            limits = Limits(self.tunings[target].least_rows, most_rows, self.tunings[target].summary.counts.size)
            correction = None if self.corrections is None else self.corrections[target]
            order = Order(
                self.now.points[target], limits, correction, self.schedule.generator(target, self.now.iterations)
            )
            for each, own in zip(
                given,
                (prior.typical(target), pilot, evidence if measure else None, order if most_rows else None),
                strict=True,
            ):
                each[target] = own
        found = self.workers.map(
            partial(review, grid=self.grid), self.problem, *given, targets=given[0], label="Summarizing"
        )
        for target, (_, tuning, points) in zip(given[0], found, strict=True):
            if tuning is not None:
                self.tunings[target], self.now.points[target] = tuning, points
        return {target: each[0] for target, each in zip(given[0], found, strict=True)}
